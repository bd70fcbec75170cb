"""Work that all ranks do together, and that a failure on one rank ends on all."""

import secrets
import signal
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import torch.distributed as dist

from .._kernels.gpu import on_device
from .wire import Wire, gather_objects

T = TypeVar("T")


class CheckError(Exception):
    """Why a check can't run now. A `Coordinator` raises it on every rank."""


class EchoError(CheckError):
    """This rank gave up because another had, which knows the reason."""


@dataclass(frozen=True)
class _Failure:
    reason: str
    is_echo: bool


class Coordinator:
    """Each method is a collective, and waits for the device."""

    def __init__(self, wire: Wire) -> None:
        self.wire = wire

    def gather(self, work: Callable[[], T]) -> list[T]:
        """Every rank's result."""
        results = gather_objects(self.wire.group, self._attempt(work), self.wire.device)
        if failures := [result for result in results if isinstance(result, _Failure)]:
            raise CheckError(min(failures, key=lambda failure: failure.is_echo).reason)
        return [result for result in results if not isinstance(result, _Failure)]

    def share(self, source: int, work: Callable[[], T]) -> T:
        """The result of `work`, which only rank `source` does."""
        box = [self._attempt(work) if self.wire.rank == source else None]
        if self.wire.size > 1:
            with on_device(self.wire.device):
                dist.broadcast_object_list(box, group=self.wire.group, group_src=source)
        if isinstance(result := box.pop(), _Failure):
            raise CheckError(result.reason)
        return result  # type: ignore[return-value]

    def draw_name(self) -> str:
        """The same on all ranks, for keys in a store that outlasts a restart."""
        return self.share(0, lambda: secrets.token_hex(8))

    def _attempt(self, work: Callable[[], T]) -> T | _Failure:
        try:
            return work()
        except Exception as error:  # the user's code may raise anything
            if is_from_a_handler(error):
                raise
            return _Failure(reason_for(error, self.wire.rank), isinstance(error, EchoError))


def reason_for(error: BaseException, rank: int) -> str:
    """Only text is kept, since a traceback would pin its frames' tensors."""
    if isinstance(error, CheckError):
        return str(error)
    cause = next(iter(str(error).splitlines()), "").rstrip(".")
    return f"on rank {rank}, {type(error).__name__}: {cause[:300]}"


def is_from_a_handler(error: Exception) -> bool:
    """Whether a signal handler of the job's has raised it, while our code happened to run."""
    handlers = map(signal.getsignal, signal.valid_signals())
    codes = {getattr(getattr(each, "func", each), "__code__", None) for each in handlers}
    return any(frame.f_code in codes for frame, _ in traceback.walk_tb(error.__traceback__))


def is_lost_rank(error: Exception) -> bool:
    """The job can't go on after this, so it is not ours to hide."""
    is_gloos = isinstance(error, RuntimeError) and "gloo/transport" in str(error)
    return not isinstance(error, CheckError) and (is_gloos or isinstance(error, dist.DistError))
