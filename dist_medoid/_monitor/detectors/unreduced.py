"""Noticing an optimizer that steps on gradients which were never reduced.

With the wrapper bypassed, none of our hooks runs, so this goes by torch's hook on all optimizers.
It starts no collective, since other ranks may not be stepping.
"""

import weakref
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch._dynamo.eval_frame import skip_code
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_post_hook

from ..replicas.repair import local
from ..subject import Subject

USUAL_CAUSES = (
    "Nothing protects such a step, and the ranks' weights drift apart. The usual causes: the "
    "forward called the inner model or its layers, and not the wrapper; the step's last backward "
    "ran under no_sync(); the model was moved or cast after it was wrapped; or, under chunked, "
    "the backward ran outside handle.split."
)
_WATCHING: "weakref.WeakSet[Optimizers]" = weakref.WeakSet()


class _LastStep(NamedTuple):
    reductions: int = 0
    gradient: Callable[[], Tensor | None] = lambda: None  # one of those that it stepped on
    version: int = 0


class Optimizers:
    def __init__(self, subject: Subject, on_unreduced: Callable[[], None]) -> None:
        """`on_unreduced` is a bound method, which is held weakly."""
        self._weights, self._on_unreduced = subject.weights, weakref.WeakMethod(on_unreduced)
        self._last: weakref.WeakKeyDictionary[Optimizer, _LastStep] = weakref.WeakKeyDictionary()
        self.reductions = 0
        _WATCHING.add(self)
        _hook_all_optimizers()

    @property
    def seen(self) -> list[Optimizer]:
        """All that have stepped, whichever model they train."""
        return list(self._last)

    def after_step(self, optimizer: Optimizer) -> None:
        last = self._last.get(optimizer, _LastStep())
        if (first := next((gradient for _, gradient in _gradients(optimizer)), None)) is None:
            return
        self._last[optimizer] = _LastStep(self.reductions, weakref.ref(first), first._version)
        is_repeat = last.gradient() is first and last.version == first._version
        if last.reductions != self.reductions or is_repeat:
            return
        ours = set(self._weights().values())
        # Zeros are what an idle model holds, when it shares its optimizer with another.
        moved = [local(gradient).any() for p, gradient in _gradients(optimizer) if p in ours]
        if any(moved) and (report := self._on_unreduced()):
            report()


def _gradients(optimizer: Optimizer) -> Iterator[tuple[Tensor, Tensor]]:
    parameters = (p for group in optimizer.param_groups for p in group["params"])
    return ((p, p.grad) for p in parameters if p.grad is not None)


@cache
def _hook_all_optimizers() -> None:
    register_optimizer_step_post_hook(_after_any_step)


def _after_any_step(optimizer: Optimizer, _args: object, _kwargs: object) -> None:
    if not torch.compiler.is_compiling():  # where it would break a compiled optimizer's graph
        _tell_the_watchers(optimizer)


@torch.compiler.disable  # type: ignore[untyped-decorator]
def _tell_the_watchers(optimizer: Optimizer) -> None:
    for watcher in list(_WATCHING):
        watcher.after_step(optimizer)


skip_code(_after_any_step.__code__)
