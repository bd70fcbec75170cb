"""The front door for DistributedDataParallel: a communication hook.

No `from __future__ import annotations` here: DDP compares the hook's annotations with classes.
"""

import warnings
import weakref
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.autograd import Variable
from torch.distributed.utils import _to_kwargs
from torch.futures import Future
from torch.nn.parallel import DistributedDataParallel

from .._config import Options
from .._kernels.arithmetic import flat_view
from .._monitor.hooks import uncompiled
from .._monitor.output_errors import OutputErrors
from .._reducers.buffers import Buffers, Snapshot
from .._reducers.context import Backward
from .._reducers.reducer import Bucket
from .._reducers.stepper import Stepper
from .._rules.guard import Guard
from .._rules.names import resolve_rule
from .accumulation import Accumulation
from .refusals import check_ddp, check_forward, check_gradients_are_dense
from .replays import Model, Replays
from .replicated import replicated_stepper


def open_ddp(ddp: DistributedDataParallel, options: Options) -> Stepper:
    group, chunks, parameters = ddp.process_group, options.chunks, _reduced_parameters(ddp)

    def check_model() -> None:
        check_ddp(ddp)
        check_gradients_are_dense(ddp.module)
        if chunks > group.size():
            raise ValueError(
                f"DDP computes one gradient a rank, so {group.size()} ranks can't make {chunks} "
                "chunks; use dist_medoid.chunked on the plain model"
            )

    # A guard could go by its own past, but one process should step as stock DDP does.
    alone = group.size() == 1 and isinstance(resolve_rule(options.rule, 1), Guard)
    ignored = {p for name, p in ddp.module.named_parameters() if name in ddp.parameters_to_ignore}
    stepper = replicated_stepper(
        group, options, ddp.module, parameters, check_model, alone=alone, unshared=ignored
    )
    if (
        any(isinstance(module, nn.SyncBatchNorm) for module in ddp.modules())
        and options.rule != "mean"
    ):
        warnings.warn(
            "SyncBatchNorm mixes all ranks' activations, so one bad batch reaches every chunk; "
            "only faults outside the layers that it feeds can be rejected",
            stacklevel=3,
        )
    for hooks in (ddp._forward_pre_hooks, ddp._forward_hooks):
        for key, hook in list(hooks.items()):
            if isinstance(hook, _Link):  # left by the model that this one is a copy of
                del hooks[key]
    Replays(stepper, _replayable(ddp)).hook([ddp])
    link = _Link(_Door(ddp, stepper, parameters))
    ddp.register_comm_hook(link, _medoid_hook)
    ddp.register_forward_pre_hook(link)
    ddp.register_forward_hook(link)
    return stepper


def _replayable(wrapper: DistributedDataParallel) -> Model:
    ddp: Any = weakref.proxy(wrapper)  # its reducer holds all this

    def move(inputs: tuple[Any, Any]) -> tuple[Any, Any]:
        if not ddp.device_ids:
            return inputs
        device = torch.device(ddp.device_type, ddp.device_ids[0])
        (args,), (kwargs,) = _to_kwargs(*inputs, device, use_side_stream_for_tensor_copies=False)
        return args, kwargs

    return replace(
        Model.plain(wrapper.module),
        obstacle=lambda: "under Join, a rank may have no forward" * ddp._join_config.enable,
        # Until then, a static graph counts each gradient that it sees.
        is_ready=lambda: not ddp.static_graph or ddp._has_rebuilt_buckets,
        move=move,
    )


def _reduced_parameters(ddp: DistributedDataParallel) -> list[Tensor]:
    """Those that needed a gradient when DDP was built, whether or not they are frozen now."""
    parameters: list[Tensor] = list(ddp._module_parameters)
    if all(parameter.requires_grad for parameter in parameters) or not hasattr(ddp, "reducer"):
        return parameters
    buckets = ddp.reducer._get_zeros_like_grad_buckets()
    reduced = {parameter for bucket in buckets for parameter in bucket.parameters()}
    return [parameter for parameter in parameters if parameter in reduced]


class _Door:
    """Turns DDP's forwards and buckets into steps."""

    def __init__(
        self, ddp: DistributedDataParallel, stepper: Stepper, parameters: Sequence[Tensor]
    ) -> None:
        self._ddp: Any = weakref.proxy(ddp)  # its reducer holds this door
        self._stepper = stepper
        self._indices = {parameter: index for index, parameter in enumerate(parameters)}
        self._accumulation = Accumulation(parameters, stepper)
        self._errors = OutputErrors(stepper)
        self._held: list[tuple[Future[Tensor], Tensor]] = []
        # The attribute was renamed in torch 2.14.
        syncs_buffers = vars(ddp).get("forward_sync_buffers", vars(ddp).get("broadcast_buffers"))
        self._buffers = Buffers(
            ddp.module,
            stepper.wire.device,
            ignored=ddp.parameters_to_ignore,
            norms_only=not syncs_buffers,
        )
        self._buffers_before: Snapshot = None

    @uncompiled
    def before_forward(self) -> None:
        stepper, options = self._stepper, self._stepper.options
        check_forward(self._ddp, protects=stepper.protects, pools=stepper.layout.pooled > 1)
        self._accumulation.before_forward()
        if stepper.protects and not self._buffers_before:
            synced = self._ddp.will_sync_module_buffers()
            self._buffers_before = self._buffers.begin_step(about_to_be_synced=synced)
        kind = stepper.wire.device.type
        in_float16 = (
            torch.is_autocast_enabled(kind) and torch.get_autocast_dtype(kind) == torch.half
        )
        if in_float16 and options.scaler is None and not options.watch_only:
            warnings.warn(
                "float16 autocast without attach(..., scaler=...): if you use a GradScaler, pass "
                "it, or clipping acts on scaled gradients and overflows stay hidden from it",
                stacklevel=1,
            )

    @uncompiled
    def after_forward(self, outputs: object) -> None:
        self._accumulation.after_forward(outputs)
        self._errors.watch(outputs)

    @torch.no_grad()
    def on_bucket(self, bucket: dist.GradBucket) -> Future[Tensor]:
        flat = bucket.buffer()
        # Under Join, a rank with no data left runs the hook on zeros, outside any backward.
        in_backward = torch._C._current_graph_task_id() != -1
        if bucket.index() == 0:
            self._held = []
            joinable = self._ddp._join_config.enable
            self._stepper.begin(
                Backward(
                    self._errors.square,
                    added_square=self._accumulation.added_square,
                    joinable=joinable,
                    absent=not in_backward,
                    absent_count=joinable and self._ddp._divide_by_initial_world_size,
                )
            )
        members = tuple(self._indices[parameter] for parameter in bucket.parameters())
        rows = flat_view(flat)[None]  # torch 2.9's buckets may be complex
        self._stepper.submit(Bucket(bucket.index(), members, rows))
        # Held until the last bucket. A callback on the transfer would run on gloo's thread, which
        # aborts the process if the interpreter has begun to exit.
        future: Future[Tensor] = Future(
            devices=None if flat.device.type == "cpu" else [flat.device]
        )
        self._held.append((future, flat))
        if bucket.is_last():
            self._finish(in_backward=in_backward)
        return future

    def _finish(self, *, in_backward: bool) -> None:
        self._stepper.finish(self._buffers, self._buffers_before)
        for future, flat in self._held:
            future.set_result(flat)
        self._held, self._buffers_before = [], None
        if in_backward:
            # Queued twice to run after DDP's own callback, so that an error leaves DDP usable.
            queue = Variable._execution_engine.queue_callback
            queue(partial(queue, self._after_backward))
        else:
            self._stepper.report()

    @uncompiled
    def _after_backward(self) -> None:
        self._accumulation.after_backward()
        self._errors.reset()
        self._stepper.report()


class _Link:
    """The model's hold on its door, and its hook before and after each forward.

    A pickled or deep-copied DDP model loses its communication hook. It gets an empty link, which
    keeps it from training on the mean unnoticed.
    """

    def __init__(self, door: _Door | None = None) -> None:
        self.door = door

    def __reduce__(self) -> tuple[Any, ...]:
        return _Link, ()

    def __call__(self, ddp: Any, _inputs: object, *outputs: object) -> None:
        if not torch.is_grad_enabled():
            return
        if self.door is not None and outputs:
            self.door.after_forward(outputs)
        elif self.door is not None:
            self.door.before_forward()
        elif ddp.training and any(parameter.requires_grad for parameter in ddp.parameters()):
            raise RuntimeError(
                "this DDP model is a copy, and copies lose their communication hook: it would "
                "average gradients. Call dist_medoid.attach on the copy."
            )


@uncompiled
def _medoid_hook(link: _Link, bucket: dist.GradBucket) -> Future[Tensor]:
    assert link.door is not None
    return link.door.on_bucket(bucket)
