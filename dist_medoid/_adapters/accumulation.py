"""Noticing a backward that adds to gradients which have been reduced already.

That is accumulation without `no_sync`. It shows only once backward starts, since many loops clear
their gradients between forward and backward.
"""

import weakref
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from .._kernels.arithmetic import flat_view, scale_, squared_norm
from .._model.hooks import uncompiled
from .._model.tensors import tensors_in
from .._reducers.stepper import Stepper


class LastResult:
    """Tells whether the gradients are still as the last step left them, by checking one."""

    def __init__(self, parameters: Callable[[], Iterable[Tensor]]) -> None:
        self._parameters = parameters  # asked for each time, since FSDP may swap them
        self._left: tuple[weakref.ref[Tensor], int] | None = None

    def __bool__(self) -> bool:
        return self._left is not None

    def note(self) -> None:
        gradient = self._first_gradient()
        self._left = None if gradient is None else (weakref.ref(gradient), gradient._version)

    def forget(self) -> None:
        self._left = None

    def is_untouched(self) -> bool:
        if self._left is None or (gradient := self._left[0]()) is None:
            return False
        return gradient is self._first_gradient() and gradient._version == self._left[1]

    def _first_gradient(self) -> Tensor | None:
        return next((p.grad for p in self._parameters() if p.grad is not None), None)


class Accumulation:
    """Detects accumulation without `no_sync`, and measures what each such backward adds."""

    def __init__(
        self, parameters: Sequence[Tensor], stepper: Stepper, *, measures: bool = True
    ) -> None:
        self._parameters, self._stepper, self._measures = parameters, stepper, measures
        self._result = LastResult(parameters.__iter__)
        self._hooks: list[RemovableHandle] = []
        self._added: list[Tensor] = []

    @property
    def added_square(self) -> Callable[[], Tensor] | None:
        """A reader of the squared norm that this backward added; None if it adds to no result."""
        if not self._hooks:
            return None
        nothing = torch.zeros(1, dtype=torch.float64, device=self._stepper.wire.device)
        return lambda: torch.cat([nothing, *self._added]).sum(0, keepdim=True)

    def before_forward(self) -> None:
        if not self._result.is_untouched():
            self._result.forget()

    def after_forward(self, outputs: object) -> None:
        if not self._result:
            return
        self._result.note()  # again, since DDP moves the gradients when it rebuilds its buckets
        for output in tensors_in(outputs):
            if output.grad_fn is not None:
                output.register_hook(self._before_backward)

    def after_backward(self) -> None:
        self._result.note()
        for hook in self._hooks:
            hook.remove()
        self._hooks, self._added = [], []

    @uncompiled
    @torch.no_grad()
    def _before_backward(self, _gradient: Tensor) -> None:
        adds = self._result.is_untouched()
        self._result.forget()
        if not adds:
            return
        # Nothing tells the last backward from the others. So each clips the sum so far, and the
        # next undoes that.
        if (factor := self._stepper.clip_factor) is not None:
            scale_([flat_view(p.grad) for p in self._parameters if p.grad is not None], 1 / factor)
        if self._measures:
            self._hooks += [
                p.register_hook(self._measure) for p in self._parameters if p.requires_grad
            ]

    @uncompiled
    def _measure(self, gradient: Tensor | None) -> None:
        if gradient is not None:
            self._added.append(squared_norm([flat_view(gradient.detach().contiguous())]))
