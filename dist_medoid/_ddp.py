"""The front door for DistributedDataParallel: a communication hook.

No `from __future__ import annotations` here: DDP compares the hook's annotations with classes.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.amp import GradScaler
from torch.autograd import Variable
from torch.futures import Future
from torch.nn.parallel import DistributedDataParallel

from ._rules import Rule
from ._rules.names import warn_if_unprotected
from ._step.buffers import Buffers
from ._step.handle import Handle
from ._step.options import OnSuspect, Options, agree
from ._step.refusals import check_ddp, check_forward, check_gradients_are_dense, unwrap_ddp


def attach(
    ddp_model: nn.Module,
    rule: str | Rule = "medoid",
    exchange: str = "auto",
    clip: float | None = None,
    *,
    chunks: int | None = None,
    scaler: GradScaler | None = None,
    watch_only: bool = False,
    on_suspect: OnSuspect = "warn",
    seed: int = 0,
) -> Handle:
    """Make `ddp_model` reduce its gradients with `rule` instead of averaging them.

    Call it once, on every rank, before training. After each backward, all ranks hold the same
    gradient, chosen for the whole model, and the chosen rank's BatchNorm statistics.

    Args:
        ddp_model: A `DistributedDataParallel` model, compiled or not.
        rule: A name such as "medoid" or "krum:faulty=2", or a rule of your own.
        exchange: "allgather" or "sharded", which are exact; "auto", which picks one of those by
            the model's size; or "sketch", which sends half the bytes and finds a near-medoid.
        clip: Scale the result down to at most this norm.
        chunks: Average neighbouring ranks into this many chunks, and choose among those.
            By default each rank is a chunk.
        scaler: Your `GradScaler`, if you use one. `clip` then applies to the unscaled gradient,
            and the scaler sees an overflow when half the chunks or more have one.
        watch_only: Measure and report, but step with DDP's mean and leave the buffers alone.
        on_suspect: What to do when one rank keeps standing out: "warn", "raise" or "ignore".
        seed: For the sketch's signs and the `random` rule.

    Example:
        >>> model = DistributedDataParallel(model)
        >>> handle = dist_medoid.attach(model, clip=5.0)
        >>> loss_fn(model(inputs), targets).backward()
        >>> handle.last.selected
        2
    """
    ddp = unwrap_ddp(ddp_model)
    group = ddp.process_group
    chunks = group.size() if chunks is None else chunks
    options = Options(rule, exchange, clip, chunks, scaler, watch_only, on_suspect, seed)
    parameters = [parameter for parameter in ddp._module_parameters if parameter.requires_grad]

    def check_model() -> None:
        check_ddp(ddp)
        check_gradients_are_dense(ddp.module)
        if chunks > group.size():
            raise ValueError(
                f"DDP computes one gradient a rank, so {group.size()} ranks can't make {chunks} "
                "chunks; use dist_medoid.chunked on the plain model"
            )

    hosts = agree(group, options, parameters, check_model)
    warn_if_unprotected(rule, chunks)
    if any(isinstance(module, nn.SyncBatchNorm) for module in ddp.modules()) and rule != "mean":
        warnings.warn(
            "SyncBatchNorm mixes all ranks' activations, so one bad batch reaches every chunk; "
            "only faults outside the layers that it feeds can be rejected",
            stacklevel=2,
        )
    return _HookHandle(ddp, options, parameters, hosts)


class _HookHandle(Handle):
    def __init__(
        self,
        ddp: DistributedDataParallel,
        options: Options,
        parameters: Sequence[Tensor],
        hosts: Sequence[str],
    ) -> None:
        super().__init__(ddp.process_group, options, parameters, hosts)
        self._pending: list[tuple[Future[Tensor], Tensor]] = []
        # The attribute was renamed in torch 2.14.
        syncs_buffers = vars(ddp).get("forward_sync_buffers", vars(ddp).get("broadcast_buffers"))
        self._buffers = Buffers(
            ddp.module, ignored=ddp.parameters_to_ignore, norms_only=not syncs_buffers
        )
        self._buffers_before: list[Tensor] | None = None
        self._joinable = False

        for key, hook in list(ddp._forward_pre_hooks.items()):
            if isinstance(hook, _Link):  # left by the model that this one is a copy of
                del ddp._forward_pre_hooks[key]
        link = _Link(self)
        ddp.register_comm_hook(link, _medoid_hook)
        ddp.register_forward_pre_hook(link)

    def _before_forward(self, ddp: DistributedDataParallel) -> None:
        check_forward(ddp, chooses=self._chooses, pools=self._layout.pooled > 1)
        self._joinable = ddp._join_config.enable
        if self._chooses and self._buffers_before is None:
            self._buffers_before = self._buffers.snapshot()
        kind = self._wire.device.type
        in_float16 = (
            torch.is_autocast_enabled(kind) and torch.get_autocast_dtype(kind) == torch.half
        )
        if in_float16 and self._options.scaler is None and not self._options.watch_only:
            warnings.warn(
                "float16 autocast without attach(..., scaler=...): if you use a GradScaler, pass "
                "it, or clipping acts on scaled gradients and overflows stay hidden from it",
                stacklevel=1,
            )

    def _on_bucket(self, bucket: dist.GradBucket) -> Future[Tensor]:
        """Hold every bucket's future until the last: a choice per bucket would mix ranks."""
        flat = bucket.buffer()
        if bucket.index() == 0:
            self._begin()
            self._pending = []
        future: Future[Tensor] = Future(devices=None if flat.is_cpu else [flat.device])
        self._pending.append((future, flat))
        with torch.no_grad():
            self._submit(bucket.index(), flat[None])
            if bucket.is_last():
                self._complete()
        return future

    def _complete(self) -> None:
        # Under Join, a rank with no data left runs the hook on zeros, outside any backward.
        in_backward = torch._C._current_graph_task_id() != -1
        absent = []
        if self._joinable or not in_backward:
            flags = torch.zeros(self._wire.size, device=self._wire.device)
            flags[self._wire.rank] = not in_backward
            absent = self._wire.sum_everywhere(flags).nonzero().flatten().tolist()

        step = self._finish(absent)
        if self._chooses and step.selected is not None:
            self._buffers.broadcast(self._wire, self._layout.ranks_of(step.selected)[0])
        elif self._buffers_before is not None:
            self._buffers.restore(self._buffers_before)
        self._buffers_before = None
        for future, flat in self._pending:
            future.set_result(flat)
        self._pending = []

        if in_backward:
            # Queued twice to run after DDP's own callback, so that an error leaves DDP usable.
            queue = Variable._execution_engine.queue_callback
            queue(lambda: queue(self._report_suspects))
        else:
            self._report_suspects()


class _Link:
    """The model's hold on its handle, and its forward pre-hook.

    A pickled or deep-copied DDP model loses its communication hook. It gets an empty link, which
    keeps it from training on the mean unnoticed.
    """

    def __init__(self, handle: _HookHandle | None = None) -> None:
        self.handle = handle
        self._before_forward = torch.compiler.disable(handle._before_forward) if handle else None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Link, ()

    def __call__(self, ddp: Any, _inputs: object) -> None:
        if not torch.is_grad_enabled():
            return
        if self._before_forward is not None:
            self._before_forward(ddp)
        elif ddp.training:
            raise RuntimeError(
                "this DDP model is a copy, and copies lose their communication hook: it would "
                "average gradients. Call dist_medoid.attach on the copy."
            )


def _medoid_hook(link: _Link, bucket: dist.GradBucket) -> Future[Tensor]:
    assert link.handle is not None
    return link.handle._on_bucket(bucket)
