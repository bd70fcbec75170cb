"""The adapter for DistributedDataParallel: a communication hook.

No `from __future__ import annotations` here: DDP compares the hook's annotations with classes.
"""

import weakref
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.futures import Future
from torch.nn.parallel import DistributedDataParallel

from .._compat import after_this_backward, is_in_backward, move_inputs
from .._config import Config
from .._kernels.arithmetic import flat_view
from .._model.hooks import Hook, uncompiled
from .._notices import warn
from .._reducers.buffers import Buffers
from .._reducers.context import Backward
from .._reducers.reducer import Bucket
from .._reducers.stepper import Stepper
from .._rules.guard import Guard
from .._rules.names import resolve_rule
from .accumulation import Accumulation
from .assembly import replicated_stepper
from .refusals import IdleHook, check_chunks, check_ddp, check_forward, idle_hook


def open_ddp(ddp: DistributedDataParallel, config: Config) -> Stepper:
    group, chunks, parameters = ddp.process_group, config.chunks, _reduced_parameters(ddp)

    def check_model() -> None:
        check_ddp(ddp)
        check_chunks(chunks, group.size())

    # A guard could go by its own past, but one process should step as stock DDP does.
    alone = group.size() == 1 and isinstance(resolve_rule(config.rule, 1), Guard)
    ignored = {p for name, p in ddp.module.named_parameters() if name in ddp.parameters_to_ignore}
    proxy: Any = weakref.proxy(ddp)  # its reducer holds all this
    stepper = replicated_stepper(
        group,
        config,
        ddp.module,
        parameters,
        check_model,
        alone=alone,
        unshared=ignored,
        # Until its second step, a static graph counts each gradient that it sees.
        is_ready=lambda: not proxy.static_graph or weak_adapter.steps > 1,
        move=partial(_move, proxy),
    )
    if any(isinstance(module, nn.SyncBatchNorm) for module in ddp.modules()) and config.measures:
        warn(
            "SyncBatchNorm mixes all ranks' activations, so one bad batch reaches every chunk; "
            "only faults outside the layers that it feeds can be rejected",
            stacklevel=3,
        )
    stepper.monitor.calls.hook([ddp])
    weak_adapter: Any = weakref.proxy(adapter := _DdpAdapter(proxy, stepper, parameters))
    if (hook := idle_hook(ddp)) is None:
        ddp.register_comm_hook(hook := Hook(), _medoid_hook)
    hook.action = adapter.on_bucket
    # DDP can't give a hook back.
    stepper.monitor.undo.callback(setattr, weakref.proxy(hook), "action", IdleHook(group))
    in_a_copy = None if config.watch_only else _refuse_a_copy
    ddp.register_forward_pre_hook(Hook(adapter.before_forward, in_a_copy))
    ddp.register_forward_hook(Hook(adapter.after_forward))
    return stepper


def hand_over_hook(ddp: DistributedDataParallel, state: object, hook: Callable[..., Any]) -> None:
    """In place of `register_comm_hook`, once ours is idle."""
    ddp._check_comm_hook(hook)
    ours = idle_hook(ddp)
    assert ours is not None
    ours.action = partial(hook, state)


def _move(ddp: Any, inputs: tuple[Any, Any]) -> tuple[Any, Any]:
    if not ddp.device_ids:
        return inputs
    device = torch.device(ddp.device_type, ddp.device_ids[0])
    (args,), (kwargs,) = move_inputs(*inputs, device, use_side_stream_for_tensor_copies=False)
    return args, kwargs


def _reduced_parameters(ddp: DistributedDataParallel) -> list[Tensor]:
    """Those that needed a gradient when DDP was built, whether or not they are frozen now."""
    parameters: list[Tensor] = list(ddp._module_parameters)
    if all(parameter.requires_grad for parameter in parameters) or not hasattr(ddp, "reducer"):
        return parameters
    buckets = ddp.reducer._get_zeros_like_grad_buckets()
    reduced = {parameter for bucket in buckets for parameter in bucket.parameters()}
    return [parameter for parameter in parameters if parameter in reduced]


class _DdpAdapter:
    """Turns DDP's forwards and buckets into steps."""

    def __init__(self, ddp: Any, stepper: Stepper, parameters: Sequence[Tensor]) -> None:
        self._ddp, self._stepper, self.steps = ddp, stepper, 0
        self._indices = {parameter: index for index, parameter in enumerate(parameters)}
        self._accumulation = Accumulation(parameters, weakref.proxy(stepper))
        self._held: list[tuple[Future[Tensor], Tensor]] = []
        # The attribute was renamed in torch 2.14.
        syncs_buffers = vars(ddp).get("forward_sync_buffers", vars(ddp).get("broadcast_buffers"))
        stepper.buffers = Buffers(
            ddp.module,
            stepper.wire.device,
            ignored=ddp.parameters_to_ignore,
            norms_only=not syncs_buffers,
        )

    def before_forward(self, *_: object) -> None:
        stepper, config = self._stepper, self._stepper.config
        check_forward(self._ddp, protects=stepper.protects, pools=stepper.layout.pooled > 1)
        self._accumulation.before_forward()
        stepper.before_forward(syncs_buffers=self._ddp.will_sync_module_buffers())
        kind = stepper.wire.device.type
        in_float16 = (
            torch.is_autocast_enabled(kind) and torch.get_autocast_dtype(kind) == torch.half
        )
        if in_float16 and config.scaler is None and not config.watch_only:
            warn(
                "float16 autocast without attach(..., scaler=...): if you use a GradScaler, pass "
                "it, or clipping acts on scaled gradients and overflows stay hidden from it",
            )

    def after_forward(self, _ddp: object, _inputs: object, outputs: object) -> None:
        self._accumulation.after_forward(outputs)

    @torch.no_grad()
    def on_bucket(self, bucket: dist.GradBucket) -> Future[Tensor]:
        flat = bucket.buffer()
        in_backward = is_in_backward()
        if bucket.index() == 0:
            self._held = []
            joinable = self._ddp._join_config.enable
            self._stepper.begin(
                Backward(
                    self._stepper.monitor.errors.square,
                    added_square=self._accumulation.added_square,
                    joinable=joinable,
                    # Such a rank runs the hook on zeros. Lightning, too, runs it outside backward.
                    absent=joinable and not in_backward,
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
        self._stepper.finish()
        for future, flat in self._held:
            future.set_result(flat)
        self._held, self.steps = [], self.steps + 1
        if in_backward:
            # Queued twice to run after DDP's own callback, so that an error leaves DDP usable.
            queue = after_this_backward
            queue(partial(queue, self._after_backward))
        else:
            self._stepper.report()

    @uncompiled
    def _after_backward(self) -> None:
        self._accumulation.after_backward()
        self._stepper.report()


def _refuse_a_copy(ddp: nn.Module, *_: object) -> None:
    """A pickled or deep-copied DDP model must not train on the mean unnoticed."""
    if ddp.training and any(parameter.requires_grad for parameter in ddp.parameters()):
        raise RuntimeError(
            "this DDP model is a copy, and copies lose their communication hook: it would "
            "average gradients. Call dist_medoid.attach on the copy."
        )


def hook_of_a_copy() -> Hook:
    """What the pickles of earlier releases build."""
    return Hook(_refuse_a_copy, _refuse_a_copy)


@uncompiled
def _medoid_hook(state: Hook, bucket: dist.GradBucket) -> Future[Tensor]:
    assert state.action is not None
    return state.action(bucket)  # type: ignore[no-any-return]
