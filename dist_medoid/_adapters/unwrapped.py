"""The adapter for a model that is not wrapped, because its script runs in one process."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor, nn
from torch.autograd import Variable
from torch.nn.parallel.distributed import _find_tensors

from .._config import Config
from .._kernels.arithmetic import flat_view
from .._monitor.hooks import Hook, remove_hooks, uncompiled
from .._reducers.buffers import Buffers
from .._reducers.context import Backward
from .._reducers.reducer import Bucket
from .._reducers.stepper import Stepper
from .accumulation import Accumulation
from .assembly import replicated_stepper
from .refusals import check_one_device, sharded_roots


def open_unwrapped(model: nn.Module, config: Config) -> Stepper:
    parameters = list(model.parameters())
    check_model = partial(check_one_device, parameters)
    stepper = replicated_stepper(None, config, model, parameters, check_model, alone=True)
    roots = dict.fromkeys([model, *sharded_roots(model)])
    for root in roots:
        remove_hooks(root)
    essential = not config.watch_only or config.clip is not None
    stepper.monitor.calls.hook([model], essential=essential)
    hook = Hook(_Adapter(stepper, parameters).after_forward, essential=essential)
    for root in roots:
        root.register_forward_hook(hook)
    return stepper


class _Adapter:
    """Makes each backward a step."""

    def __init__(self, stepper: Stepper, parameters: Sequence[Tensor]) -> None:
        self._stepper, self._parameters = stepper, parameters
        self._backward = -1  # the one that is known to end in a step
        self._accumulation = Accumulation(parameters, stepper, measures=False)
        self._no_buffers = Buffers(nn.Module(), stepper.wire.device)

    def after_forward(self, _model: nn.Module, _inputs: object, outputs: object) -> None:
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
        gradients = [p.grad for p in self._parameters if p.grad is not None]
        if not gradients:  # torch.autograd.grad, or a frozen model
            return
        self._stepper.begin(Backward(self._stepper.monitor.errors.square))
        for index, gradient in enumerate(gradients):
            self._stepper.submit(Bucket(index, (), flat_view(gradient)[None]))
        self._stepper.finish(self._no_buffers, None)
        self._accumulation.after_backward()
        self._stepper.report()
