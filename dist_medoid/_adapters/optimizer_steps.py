"""Hearing that an optimizer is about to step, or that a GradScaler may skip its step."""

import weakref
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.amp import GradScaler
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_pre_hook

from .._compat import is_in_backward, skip_code
from .._model.hooks import is_replaying, uncompiled


class Listener(Protocol):
    def before_step(self, optimizer: Optimizer) -> None: ...


# In order, since they start collectives.
_LISTENERS: "weakref.WeakKeyDictionary[Listener, None]" = weakref.WeakKeyDictionary()
_UNDER_A_SCALER: list[Optimizer] = []
BEING_TOLD_OF: list[Optimizer] = []  # which a listener that has only just begun will miss


def listen(listener: Listener) -> Callable[[], object]:
    """Gives the function that ends it."""
    _hook_torch()
    _LISTENERS[listener] = None
    own = weakref.ref(listener)
    return lambda: (alive := own()) and _LISTENERS.pop(alive, None)


def weights_of(optimizer: Optimizer) -> set[Tensor]:
    return {weight for group in optimizer.param_groups for weight in group["params"]}


@cache
def _hook_torch() -> None:
    register_optimizer_step_pre_hook(_before_any_step)
    stock = GradScaler.step

    def step(self: GradScaler, optimizer: Optimizer, *args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_compiling():
            return stock(self, optimizer, *args, **kwargs)
        _tell(optimizer)
        _UNDER_A_SCALER.append(optimizer)
        try:
            return stock(self, optimizer, *args, **kwargs)
        finally:
            _UNDER_A_SCALER.pop()

    skip_code(step.__code__)
    GradScaler.step = wraps(stock)(step)  # type: ignore[method-assign]


def _before_any_step(optimizer: Optimizer, _args: object, _kwargs: object) -> None:
    if not torch.compiler.is_compiling():  # where it would break a compiled optimizer's graph
        _tell(optimizer)


@uncompiled
def _tell(optimizer: Optimizer) -> None:
    """Not of a step inside backward, where the gradient is not yet whole."""
    if _UNDER_A_SCALER or is_replaying() or is_in_backward():
        return
    BEING_TOLD_OF.append(optimizer)
    try:
        for listener in list(_LISTENERS):
            listener.before_step(optimizer)
    finally:
        BEING_TOLD_OF.pop()


skip_code(_before_any_step.__code__)
