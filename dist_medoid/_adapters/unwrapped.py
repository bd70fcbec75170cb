"""The adapter for a model that is not wrapped, because its script runs in one process."""

from collections import Counter
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from .._compat import after_this_backward, backward_id
from .._config import Config
from .._kernels.arithmetic import flat_view
from .._model.hooks import Hook, remove_hooks, uncompiled
from .._model.tensors import tensors_in
from .._reducers.reducer import Bucket
from .._reducers.stepper import Stepper
from .accumulation import Accumulation
from .assembly import replicated_stepper
from .optimizer_steps import listen, weights_of
from .refusals import check_one_device, sharded_roots

_PATIENCE = 10  # steps of an optimizer
_UNSEEN = (
    "these steps are not watched: in one process, the checks follow the model's own forward, "
    "and the job calls only its parts or another method, or calls it inside a "
    "compiled function."
)


def open_unwrapped(model: nn.Module, config: Config) -> Stepper:
    parameters = list(model.parameters())
    check_model = partial(check_one_device, parameters)
    stepper = replicated_stepper(None, config, model, parameters, check_model, alone=True)
    roots = dict.fromkeys([model, *sharded_roots(model)])
    for root in roots:
        remove_hooks(root)
    essential = not config.watch_only or config.clip is not None
    stepper.monitor.calls.hook([model], essential=essential)
    adapter = _UnwrappedAdapter(stepper, parameters)
    for root in roots:
        root.register_forward_hook(Hook(adapter.after_forward, essential=essential))
    if not essential:
        stepper.monitor.undo.callback(listen(adapter))
    return stepper


class _UnwrappedAdapter:
    """Makes each backward a step."""

    def __init__(self, stepper: Stepper, parameters: Sequence[Tensor]) -> None:
        self._stepper, self._parameters = stepper, parameters
        self._backward = -1  # the one that is known to end in a step
        self._accumulation = Accumulation(parameters, stepper, measures=False)
        self._unseen: Counter[int] = Counter()  # each optimizer's steps since the last forward

    def before_step(self, optimizer: Optimizer) -> None:
        self._unseen[id(optimizer)] += 1
        is_due = self._unseen[id(optimizer)] == _PATIENCE
        if is_due and not weights_of(optimizer).isdisjoint(self._parameters):
            self._stepper.monitor.notice("unseen", _UNSEEN)

    def after_forward(self, _model: nn.Module, _inputs: object, outputs: object) -> None:
        self._unseen.clear()
        self._accumulation.before_forward()
        self._accumulation.after_forward(outputs)
        for output in tensors_in(outputs):
            if output.grad_fn is not None:
                output.register_hook(self._before_backward)

    @uncompiled
    def _before_backward(self, _gradient: Tensor) -> None:
        if self._backward != (backward := backward_id()):
            self._backward = backward
            after_this_backward(self._after_backward)

    @uncompiled
    @torch.no_grad()
    def _after_backward(self) -> None:
        gradients = [p.grad for p in self._parameters if p.grad is not None]
        if not gradients:  # torch.autograd.grad, or a frozen model
            return
        self._stepper.begin()
        for index, gradient in enumerate(gradients):
            self._stepper.submit(Bucket(index, (), flat_view(gradient)[None]))
        self._stepper.finish()
        self._accumulation.after_backward()
        self._stepper.report()
