"""Noticing a backward that adds to gradients which have been reduced already.

That is accumulation without `no_sync`. It shows only once backward starts, since many loops clear
their gradients between forward and backward.
"""

import weakref
from collections.abc import Sequence

from torch import Tensor
from torch.nn.parallel.distributed import _find_tensors


class Accumulation:
    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self._parameters = parameters
        self._result: tuple[weakref.ref[Tensor], int] | None = None  # one gradient, as we left it
        self.is_under_way = False

    def before_forward(self) -> None:
        if not self._result_is_untouched():
            self._result = None

    def after_forward(self, outputs: object) -> None:
        if self._result is None:
            return
        self._note_result()  # again, since DDP moves the gradients when it rebuilds its buckets
        for output in _find_tensors(outputs):
            if output.grad_fn is not None:
                output.register_hook(self._before_backward)

    def after_backward(self) -> None:
        self._note_result()
        self.is_under_way = False

    def _before_backward(self, _gradient: Tensor) -> None:
        self.is_under_way |= self._result_is_untouched()
        self._result = None

    def _note_result(self) -> None:
        gradient = self._first_gradient()
        self._result = None if gradient is None else (weakref.ref(gradient), gradient._version)

    def _result_is_untouched(self) -> bool:
        if self._result is None or (gradient := self._result[0]()) is None:
            return False
        return gradient is self._first_gradient() and gradient._version == self._result[1]

    def _first_gradient(self) -> Tensor | None:
        return next((p.grad for p in self._parameters if p.grad is not None), None)
