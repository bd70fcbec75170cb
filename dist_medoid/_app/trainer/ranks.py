"""The processes of one run: joining them, and acting as one."""

import gc
import importlib
import json
import logging
import os
import re
import time
import traceback
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from ..._exchanges.store import NoStoreError, StoreClient
from ..errors import (
    AlreadyShownError,
    LostRankError,
    StoppedError,
    UserCodeError,
    UserError,
    brief,
    is_about_ranks,
)
from .gpu_sharing import as_its_own_host, backend_for_sharing
from .placement import RankPlacement, count_devices, find_problem

log = logging.getLogger(__name__)
T = TypeVar("T")
FIRST_GPU = "DIST_MEDOID_FIRST_GPU"  # for a run that has others beside it
_SECONDS_FOR_THE_STORE = 5
_LOST_CONTACT = "ncclRemoteError|remote p(eer|rocess)|connection (reset|closed)|time(d )?out"


@dataclass(frozen=True)
class Ranks:
    rank: int
    size: int

    @classmethod
    def from_environment(cls) -> "Ranks":
        size = int(os.environ.get("WORLD_SIZE", 1))
        if size == 1:
            return cls(0, 1)
        missing = [key for key in ("RANK", "MASTER_ADDR", "MASTER_PORT") if key not in os.environ]
        if missing:
            raise UserError(f"WORLD_SIZE is set, but not {', '.join(missing)}; start with torchrun")
        return cls(int(os.environ["RANK"]), size)

    @contextmanager
    def joined(
        self,
        device: torch.device,
        timeout: float,
        extra_wait: float,
        problem: str | None = None,
        *,
        even_alone: bool = False,
        may_share: bool = False,
    ) -> Iterator[dist.Store | None]:
        """Hold the process group, and give its store.

        Ranks may arrive up to `extra_wait` later than `timeout`. Any rank's `problem`, which may be
        its node's alone, is raised on all.
        """
        if self.size == 1 and not even_alone:
            if problem is not None:
                raise UserError(problem)
            yield None
            return
        # DDP would import this later, and its default arguments would then hold the group for ever.
        importlib.import_module("torch.distributed.nn")
        try:
            patience = timedelta(seconds=timeout + extra_wait)
            store: dist.Store = dist.HashStore()
            if self.size > 1:
                store, _, _ = next(dist.rendezvous("env://", timeout=patience))
            store = dist.PrefixStore(self._name_this_attempt(store, patience), store)
            # Through the store: ranks that start different backends would wait for each other.
            store.set(f"placement/{self.rank}", json.dumps(RankPlacement.of(device, problem)))
            keys = [f"placement/{rank}" for rank in range(self.size)]
            placements = [RankPlacement(*json.loads(text)) for text in store.multi_get(keys)]
            problem, backend = find_problem(placements, may_share=may_share), backend_for(device)
            if problem is None and count_devices(placements) < self.size:
                backend = self._agree_to_share(store, device, placements)
            # Gloo beside NCCL, so that control messages never wait for the device.
            both = f"cpu:gloo,{device.type}:{backend}"
            dist.init_process_group(
                "gloo" if device.type == "cpu" or problem else both,
                store=store,
                rank=self.rank,
                world_size=self.size,
                timeout=timedelta(seconds=timeout),
            )
            # A barrier over gloo. A rank can be connected while others still need its sockets or
            # its store, and if it left now they would report lost contact, and not the cause.
            self.sum(torch.zeros(1))
            if problem is not None:
                raise UserError(problem)
            yield store
        except RuntimeError as error:
            if not is_about_ranks(error):
                raise
            raise LostRankError(explain(error, self.rank, timeout)) from None
        except AlreadyShownError:  # the ranks may be out of step, so the group can't be ended
            raise
        except (StoppedError, UserError) as error:  # raised on all ranks together
            for raised in filter(None, (error, error.__context__)):
                traceback.clear_frames(raised.__traceback__)
            _end_group()
            raise
        _end_group()

    @contextmanager
    def sharing_failures(self, store: dist.Store | None) -> Iterator[None]:
        """Tell once of an error in the user's code, which may fail on some ranks only.

        It is then the cause that all report. This needs no other rank to be listening.
        """
        try:
            yield
        except (UserCodeError, RuntimeError) as error:
            if store is not None and (isinstance(error, UserCodeError) or is_about_ranks(error)):
                client, ask = StoreClient(lambda: store), partial(self._first_failure, error)
                with suppress(NoStoreError):
                    if cause := client.ask(ask, _SECONDS_FOR_THE_STORE):
                        raise AlreadyShownError(cause) from None
            raise

    def on_first(self, action: Callable[[], T]) -> T:
        """Run `action` on rank 0, and give every rank its result or its UserError."""
        outcome: list[Any] = [None]
        if self.rank == 0:
            try:
                outcome[0] = action()
            except UserError as error:
                outcome[0] = error
        if self.size > 1:
            dist.broadcast_object_list(outcome, src=0)
        if isinstance(outcome[0], UserError):
            raise outcome[0]
        return outcome[0]  # type: ignore[no-any-return]

    def gather(self, value: T) -> list[T]:
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value)
        return values

    def sum(self, values: Tensor) -> Tensor:
        values = values.cpu()
        if self.size > 1:
            dist.all_reduce(values)
        return values

    def _first_failure(self, error: Exception, store: dist.Store) -> str | None:
        if isinstance(error, UserCodeError) and store.add("failure/claims", 1) == 1:
            log.error("error: rank %d: %s", self.rank, error)
            store.set("failure/cause", f"rank {self.rank}: {brief(error)}")
        return store.get("failure/cause").decode() if store.add("failure/claims", 0) else None

    def _agree_to_share(
        self, store: dist.Store, device: torch.device, placements: list[RankPlacement]
    ) -> str:
        """The backend, for ranks of which some share a GPU."""
        if self.rank == 0:
            store.set("backend", backend_for_sharing(device, backend_for(device)))
        backend, hosts = store.get("backend").decode(), {placement.host for placement in placements}
        os.environ.update(as_its_own_host(self.rank, on_one_machine=len(hosts) == 1))
        log.info("%d ranks share %d GPU(s), over %s", self.size, count_devices(placements), backend)
        return backend

    def _name_this_attempt(self, store: dist.Store, patience: timedelta) -> str:
        """A key prefix that no earlier attempt has used.

        torchrun keeps its store over a restart, with the dead ranks' addresses in it, and its
        restart count may differ between nodes. So each rank asks rank 0 under a fresh name.
        """
        name = uuid.uuid4().hex
        if self.rank != 0:
            store.set(f"asks/{self.rank}", name)
            attempt = store.get(f"answers/{name}").decode()
            store.set(f"{attempt}/heard/{self.rank}", "")
            return attempt
        deadline = time.monotonic() + patience.total_seconds()
        for rank in range(1, self.size):
            while not store.check([f"{name}/heard/{rank}"]):
                if time.monotonic() > deadline:
                    raise dist.DistStoreError(f"rank {rank} never arrived")
                store.set(f"answers/{store.get(f'asks/{rank}').decode()}", name)
                time.sleep(0.002)
        return name


def explain(error: Exception, rank: int, timeout: float) -> str:
    """NCCL gives the cause last, and most of its errors are not about another rank."""
    first, *_ = str(error).splitlines() or [repr(error)]
    _, is_nccl, cause = str(error).rpartition("Last error:")
    cause = f"{first} {' '.join(cause.split())}" if is_nccl else first
    if "nccl" in cause.lower() and not re.search(_LOST_CONTACT, str(error), re.IGNORECASE):
        return f"NCCL failed on rank {rank}: {cause}"
    return (
        f"rank {rank} lost contact with another rank, which has died or been silent for "
        f"{timeout:g} s (see --timeout): {cause}"
    )


def _end_group() -> None:
    """Gloo's threads last until the group is freed, and can abort a Python that is exiting."""
    gc.collect()
    dist.destroy_process_group()


def backend_for(device: torch.device) -> str:
    """The library of collectives, such as NCCL, that torch has for it."""
    return dist.Backend.default_device_backend_map.get(device.type, "gloo")


def _gpu_kind(wanted: str) -> str | None:
    """Apple's doesn't count: it has neither collectives of its own nor float64."""
    if wanted == "cuda":
        return wanted
    found = torch.accelerator.current_accelerator(check_available=True)
    return None if found is None or backend_for(found) == "gloo" else found.type


def uses_gpu(wanted: str) -> bool:
    return _gpu_kind(wanted) is not None if wanted == "auto" else wanted != "cpu"


def choose_device(wanted: str, *, may_share: bool = False) -> torch.device:
    if not uses_gpu(wanted):
        return torch.device("cpu")
    gpus = count_gpus(wanted, int(os.environ.get("LOCAL_WORLD_SIZE", 1)), may_share=may_share)
    # SLURM may show each task only its own GPU, whatever its local rank.
    index = sum(int(os.environ.get(name, 0)) for name in (FIRST_GPU, "LOCAL_RANK"))
    device = torch.device(f"{_gpu_kind(wanted)}:{index % gpus}")
    torch.get_device_module(device).set_device(device)
    return device


def count_gpus(wanted: str, ranks: int = 1, *, may_share: bool = False) -> int:
    """Raises if they are too few for so many ranks."""
    kind, needed = _gpu_kind(wanted), 1 if may_share else ranks
    gpus: int = torch.get_device_module(kind).device_count() if kind else 0
    if gpus < needed:
        remedy = "use fewer ranks, --share-gpus, or" if gpus else "use"
        raise UserError(
            f"this machine has {gpus} GPUs, and the run needs {needed}: {remedy} --device cpu"
        )
    return gpus
