"""The adapter for several chunks a process, computed in turn."""

import os
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from functools import partial

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.amp import GradScaler

from .._config import Config, OnDrift, OnSuspect
from .._exchanges.wire import aligned_rows
from .._kernels.arithmetic import copy_all_
from .._model.hooks import uncompiled
from .._reducers.buffers import Buffers
from .._reducers.reducer import Bucket
from .._reducers.stepper import Stepper
from .._rules import Rule
from .._rules.names import warn_if_unprotected
from .assembly import replicated_stepper
from .handle import Handle
from .precedence import make_way
from .refusals import check_plain_model


def chunked(
    model: nn.Module,
    chunks: int,
    rule: str | Rule = "medoid",
    exchange: str = "auto",
    clip: float | None = None,
    *,
    group: dist.ProcessGroup | None = None,
    scaler: GradScaler | None = None,
    watch_only: bool = False,
    on_suspect: OnSuspect = "warn",
    seed: int = 0,
    on_drift: OnDrift | None = None,
    audit_every: int | None = None,
    incidents: str | os.PathLike[str] | None = None,
    skip_checks: Collection[str] = (),
) -> "ChunkedHandle":
    """Train a plain `model` on `chunks` chunks a step, in one process or shared over ranks.

    Args:
        model: A module that is neither wrapped nor sharded.
        chunks: How many, over all ranks. Rank r of W computes chunks r, r + W, and so on.
        group: The ranks that share them; by default all, if torch.distributed is initialized.
            Each must call this, and all start from the first one's weights.

    The other arguments are those of `attach`.

    Example:
        >>> handle = dist_medoid.chunked(model, chunks=4)
        >>> for x, y in handle.split(inputs, targets):
        ...     loss_fn(model(x), y).backward()
        >>> optimizer.step()
    """
    config = Config.among(locals())
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, not {type(model).__name__}")
    make_way()
    if group is None and dist.is_initialized():
        group = dist.group.WORLD
    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
    check_model = partial(check_plain_model, model, parameters)
    stepper = replicated_stepper(group, config, model, parameters, check_model)
    warn_if_unprotected(rule, chunks)
    return ChunkedHandle(model, parameters, stepper)


class ChunkedHandle(Handle):
    """What `chunked` returns: a `Handle` with `split`."""

    __module__ = "dist_medoid"

    def __init__(self, model: nn.Module, parameters: Sequence[Tensor], stepper: Stepper) -> None:
        super().__init__(stepper.monitor)
        self._model, self._parameters, self._stepper = model, parameters, stepper
        wire, self._turns = stepper.wire, stepper.layout.turns
        stepper.buffers = Buffers(model, wire.device)
        by_dtype = defaultdict(list)
        for index, parameter in enumerate(parameters):
            by_dtype[parameter.dtype].append(index)
        self._buckets: list[Bucket] = []  # one a dtype
        self._slots: list[tuple[Tensor, Sequence[Tensor]]] = []  # a parameter, and its gradients
        for members in by_dtype.values():
            alike = [parameters[index] for index in members]
            sizes = [parameter.numel() for parameter in alike]
            like = torch.empty(1, dtype=alike[0].dtype, device=wire.device).expand(sum(sizes))
            rows = aligned_rows(self._turns, like)
            self._buckets.append(Bucket(len(self._buckets), tuple(members), rows))
            for parameter, columns in zip(alike, rows.split(sizes, 1), strict=True):
                # Laid out like the parameter, which fused optimizers require.
                strides = (columns.stride(0), *torch.empty_like(parameter, device="meta").stride())
                shape = (len(columns), *parameter.shape)
                self._slots.append((parameter, columns.as_strided(shape, strides).unbind()))

        if wire.size > 1:
            for parameter in model.parameters():
                values = parameter.data.contiguous()
                wire.broadcast([values.view(-1)], 0)
                parameter.data.copy_(values)
            stepper.buffers.broadcast(wire, 0)

    @uncompiled
    def split(self, *batch: Tensor) -> Iterator[tuple[Tensor, ...]]:
        """Yield this rank's `batch` one chunk at a time. Run backward on each.

        When the loop ends, each `.grad` holds the rule's result in place of what it held, with
        zeros for a parameter that was not used. Leaving the loop early abandons the step.
        """
        turns = self._turns
        sizes = {len(tensor) for tensor in batch}
        if len(sizes) != 1 or min(sizes) < turns:
            raise ValueError(
                f"split needs tensors of one length, at least {turns}; got {sorted(sizes)}"
            )
        trainable = [id(p) for p in self._model.parameters() if p.requires_grad]
        if not set(map(id, self._parameters)).issuperset(trainable):
            raise RuntimeError("parameters were added or unfrozen: call chunked again")
        step = self._step(zip(*(tensor.tensor_split(turns) for tensor in batch), strict=True))
        return _resumed_uncompiled(step)

    def _step(self, pieces: Iterator[tuple[Tensor, ...]]) -> Iterator[tuple[Tensor, ...]]:
        monitor, buffers = self._monitor, self._stepper.buffers
        monitor.recorder.abandon_step()
        self._stepper.begin()
        buffers.begin_step()
        before = buffers.before  # a loop that was left early may be closed in a later step
        for parameter in self._parameters:
            parameter.grad = None
        for turn, piece in enumerate(pieces):
            monitor.errors.reset()
            try:
                with monitor.calls.during(turn):
                    yield piece
                buffers.after.append(buffers.snapshot())
            finally:
                buffers.restore(before)
            with torch.no_grad():
                self._take_gradients(turn)
                for bucket in self._buckets:
                    self._stepper.submit(bucket, turn)

        self._stepper.finish()
        for parameter, by_turn in self._slots:
            # Under MPS the gradients were kept on the CPU.
            parameter.grad = by_turn[0].to(parameter.device) if parameter.requires_grad else None
        self._stepper.report()

    def _take_gradients(self, turn: int) -> None:
        if all(parameter.grad is None for parameter in self._parameters):
            raise RuntimeError("no gradient was computed for this chunk: call backward in the loop")
        targets, sources = [], []
        for parameter, by_turn in self._slots:
            if parameter.grad is None:
                by_turn[turn].zero_()
            else:
                targets.append(by_turn[turn])
                sources.append(parameter.grad)
            parameter.grad = None
        copy_all_(targets, sources)


def _resumed_uncompiled(generator: Iterator[tuple[Tensor, ...]]) -> Iterator[tuple[Tensor, ...]]:
    """`uncompiled` covers only a generator's creation, and not its body."""
    while (piece := _next(generator)) is not None:
        yield piece


@uncompiled
def _next(generator: Iterator[tuple[Tensor, ...]]) -> tuple[Tensor, ...] | None:
    return next(generator, None)
