"""The dispatch mode that a replay runs under. It sees each operator before it runs."""

import re
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .._compat import HigherOrderOperator, TorchDispatchMode, group_named, no_subclass_functions
from .._exchanges.coordinator import CheckError, EchoError
from .._exchanges.wire import Wire
from .._model.tensors import is_wrapper
from .operators import Arguments, OpTraits, traits_of
from .sandbox import Sandbox, UnsafeReplay
from .tensor_journal import TensorJournal, storage_of
from .tracer import Tracer

_DONE, _FAILED = -1, -2
_MOST_SCORE_BYTES = 256 << 20
_ALONG_A_DIMENSION = re.compile(r"index_(select|add|copy|fill|reduce)|gather|scatter")


class Lockstep:
    """The ranks meet before each of the model's collectives, so a failure leaves none waiting."""

    def __init__(self, wire: Wire) -> None:
        self._wire, self._divergence = wire, ""

    @contextmanager
    def around_replay(self) -> Iterator[None]:
        """Meet once more at the replay's end, whether or not it failed."""
        try:
            yield
        except Exception:
            self._meet(_FAILED)
            raise
        self._meet(_DONE)
        self._check()

    def before(self, traits: OpTraits, arguments: Arguments) -> None:
        ours = {*dist.get_process_group_ranks(self._wire.group)} if self._wire.group else set()
        if (group := _group_of(traits, arguments)) is None:
            return  # it waits for one that has begun
        if not ours.issuperset(dist.get_process_group_ranks(group)):
            raise UnsafeReplay("its forward has collectives with ranks that hold another model")
        if "send" in traits.name or "recv" in traits.name:
            raise UnsafeReplay("its forward sends to other ranks, one by one")
        sizes = [tensor.nbytes for _, tensor in traits.tensors(arguments)]
        may_differ = any(kind in traits.name for kind in ("alltoall", "to_all", ".gather", ".scat"))
        self._meet(zlib.crc32(f"{traits.name} {[] if may_differ else sizes}".encode()))
        self._check()

    def _meet(self, place: int) -> None:
        if not self._divergence and self._wire.size > 1:
            own = torch.full((1,), place, device=self._wire.device)
            places = set(self._wire.gather_everywhere(own).flatten().tolist())
            self._divergence = (
                "failed" if _FAILED in places else "paths" if places - {place} else ""
            )

    def _check(self) -> None:
        if self._divergence:
            kind = EchoError if self._divergence == "failed" else CheckError
            raise kind("the ranks took different paths through it")


class ReplayMode(TorchDispatchMode):
    """Checks and traces each operator, and saves the older tensors that it writes to."""

    supports_higher_order_operators = True

    def __init__(
        self,
        journal: TensorJournal,
        sandbox: Sandbox,
        lockstep: Lockstep,
        tracer: Tracer,
        reshaped: Mapping[str, Tensor],
    ) -> None:
        """`reshaped` are tensors, by name, that are not as the real forward found them."""
        super().__init__()
        self._reshaped = {storage_of(tensor): (name, tensor) for name, tensor in reshaped.items()}
        self._journal, self._sandbox = journal, sandbox
        self._lockstep, self._tracer = lockstep, tracer

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # a replay compiles nothing, and the wrapper would cost each operator time

    def __torch_dispatch__(
        self,
        operator: Any,
        types: Sequence[type],
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        self._sandbox.pause(True)
        try:
            with no_subclass_functions():  # which has had its turn
                return self._run(operator, types, (args, kwargs or {}))
        finally:
            self._sandbox.pause(False)

    def _run(self, operator: Any, types: Sequence[type], arguments: Arguments) -> Any:
        args, kwargs = arguments
        if isinstance(operator, HigherOrderOperator):
            _check_fits(operator, args)
            return operator(*args, **kwargs)
        if any(map(is_wrapper, types)):
            return NotImplemented  # a DTensor comes back as its local part
        traits, journal = traits_of(operator), self._journal
        if traits.is_view and not traits.written:
            return operator(*args, **kwargs)
        if traits.is_collective:
            self._lockstep.before(traits, arguments)
        given = list(traits.tensors(arguments))
        for name, tensor in given:
            if (stale := self._reshaped.get(storage_of(tensor))) and name not in traits.unread:
                raise UnsafeReplay(
                    f"its forward reads {stale[0]}, which had another shape in the real forward, "
                    "and can't be kept or sent along"
                )
            if name in traits.written and (traits.name[:5] != "c10d." or "input" not in name):
                journal.save_values(tensor)
        if has_bad_index(traits.name, traits.named(arguments)):
            raise UnsafeReplay(f"{traits.name} would be given an index that is out of range")
        known = {storage_of(tensor) for _, tensor in given}
        returned = self._tracer.run(operator, traits, arguments, given)
        journal.new.update({*map(storage_of, traits.results(arguments, returned))} - known)
        return returned


def _group_of(traits: OpTraits, arguments: Arguments) -> dist.ProcessGroup | None:
    named = traits.named(arguments)
    if "process_group" in named:
        return dist.ProcessGroup.unbox(named["process_group"])
    if isinstance(group := named.get("group_name"), str):
        return group_named(group)  # type: ignore[arg-type]
    return dist.ProcessGroup.unbox(group) if isinstance(group, torch.ScriptObject) else group


def _check_fits(operator: Any, args: Sequence[Any]) -> None:
    if operator.name() == "flex_attention":
        query, key = args[:2]
        if 4 * query.numel() // query.shape[-1] * key.shape[-2] > _MOST_SCORE_BYTES:
            raise UnsafeReplay("uncompiled, flex_attention would build its whole matrix of scores")


def has_bad_index(operator: str, arguments: Mapping[str, Any]) -> bool:
    """Whether an ATen operator would read or write out of bounds. It waits for the device.

    Ask before the kernel gets its indices. On CUDA, a bad one would end the job.
    """
    return any(
        index.numel() and bool(((index < low) | (index >= high)).any())
        for index, low, high in _indices(operator.removeprefix("aten."), arguments)
    )


def _indices(name: str, given: Mapping[str, Any]) -> Iterator[tuple[Tensor, int, int]]:
    """Each tensor of indices, with the range that they must lie in."""
    if name.rstrip("_") in ("index", "index_put", "_index_put_impl"):
        dimension = 0
        for index in given["indices"]:
            is_mask = index is not None and index.dtype in (torch.bool, torch.uint8)
            if index is not None and not is_mask:
                size = given["self"].shape[dimension]
                yield index, -size, size
            dimension += index.dim() if is_mask else 1
    elif name in ("embedding", "_embedding_bag", "_embedding_bag_forward_only"):
        yield given["indices"], 0, len(given["weight"])
    elif name in ("take", "put", "put_"):
        yield given["index"], -given["self"].numel(), given["self"].numel()
    elif name in ("nll_loss_forward", "nll_loss2d_forward"):
        targets, scores = given["target"], given["self"]
        classes = scores.shape[min(scores.dim() - 1, 1)]
        yield targets.where(targets != given["ignore_index"], 0), 0, classes
    elif _ALONG_A_DIMENSION.match(name) and "index" in given and given["self"].dim():
        size = given["self"].shape[given["dim"]]
        yield given["index"], -size if name.startswith("index_fill") else 0, size
