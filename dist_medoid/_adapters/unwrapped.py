"""The front door for a model that is not wrapped, because its script runs in one process."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import Variable
from torch.nn.parallel.distributed import _find_tensors

from .._config import Options
from .._kernels.arithmetic import flat_view
from .._monitor.hooks import uncompiled
from .._monitor.output_errors import OutputErrors
from .._reducers.buffers import Buffers
from .._reducers.context import Backward
from .._reducers.reducer import Bucket
from .._reducers.stepper import Stepper
from .accumulation import Accumulation
from .refusals import check_one_device, sharded_roots
from .replays import Model, Replays
from .replicated import replicated_stepper


def open_plain(model: nn.Module, options: Options) -> Stepper:
    parameters = list(model.parameters())
    check_model = partial(check_one_device, parameters)
    stepper = replicated_stepper(None, options, model, parameters, check_model, alone=True)
    replays = Replays(stepper, Model.plain(model))
    replays.hook([model])
    door = _Door(stepper, parameters, replays)
    for entry in dict.fromkeys([model, *sharded_roots(model)]):
        for key, hook in list(entry._forward_hooks.items()):
            if isinstance(hook, _Door):
                del entry._forward_hooks[key]
        entry.register_forward_hook(door)
    return stepper


class _Door:
    """A forward hook that makes each backward a step. A copy of the model gets an idle one."""

    def __init__(
        self,
        stepper: Stepper | None = None,
        parameters: Sequence[Tensor] = (),
        replays: Replays | None = None,
    ) -> None:
        self._stepper, self._parameters, self._replays = stepper, parameters, replays
        self._backward = -1  # the one that is known to end in a step
        if stepper is not None:
            self._accumulation = Accumulation(parameters, stepper, measures=False)
            self._errors = OutputErrors(stepper)
            self._no_buffers = Buffers(nn.Module(), stepper.wire.device)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Door, ()

    def __call__(self, _model: nn.Module, _inputs: object, outputs: object) -> None:
        if self._stepper is not None and torch.is_grad_enabled():
            self._after_forward(outputs)

    @uncompiled
    def _after_forward(self, outputs: object) -> None:
        if self._replays is not None and self._replays.is_running:
            return
        self._accumulation.before_forward()
        self._accumulation.after_forward(outputs)
        for output in _find_tensors(outputs):
            if output.grad_fn is not None:
                output.register_hook(self._before_backward)

    @uncompiled
    def _before_backward(self, _gradient: Tensor) -> None:
        if self._backward != (backward := torch._C._current_graph_task_id()):
            self._backward = backward
            Variable._execution_engine.queue_callback(self._after_backward)

    @uncompiled
    @torch.no_grad()
    def _after_backward(self) -> None:
        assert self._stepper is not None
        gradients = [p.grad for p in self._parameters if p.grad is not None]
        if not gradients:  # torch.autograd.grad, or a frozen model
            return
        self._stepper.begin(Backward(self._errors.square))
        for index, gradient in enumerate(gradients):
            self._stepper.submit(Bucket(index, (), flat_view(gradient)[None]))
        self._stepper.finish(self._no_buffers, None)
        self._accumulation.after_backward()
