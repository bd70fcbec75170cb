"""From an optimizer to the model that it trains."""

import gc
import time
import weakref
from collections.abc import Sequence, Set
from contextlib import ExitStack, suppress

from torch import Tensor, nn

from ..._model.hooks import Hook

_FREE_SCANS, _SHARE = 4, 0.005  # of the job's time, that later scans of the heap may take


class Holders:
    """The modules that hold an optimizer's weights, of which the next step shows the right one."""

    def __init__(self, holders: Sequence[nn.Module]) -> None:
        """`holders` all hold the weights, the outermost first."""
        self._holders = list(map(weakref.ref, holders))
        self._called: set[int] = set()
        self._listening = ExitStack()
        for holder in holders:
            hook = Hook(lambda module, *_: self._called.add(id(module)), essential=False)
            self._listening.enter_context(holder.register_forward_pre_hook(hook))

    def model(self) -> nn.Module:
        """The outermost that the job calls. One further out may also hold a teacher."""
        self._listening.close()
        holders = [holder for ref in self._holders if (holder := ref()) is not None]
        callable_ones = [each for each in holders if type(each).forward is not nn.Module.forward]
        return next(
            (each for each in holders if id(each) in self._called), [*callable_ones, *holders][0]
        )


class _Scans:
    count, next_at = 0, 0.0


def find_holders(weights: Set[Tensor]) -> list[nn.Module] | None:
    """The modules that hold the most of them, the outermost first. None if it is too soon to look.

    That lists the whole heap, and some jobs make an optimizer for each batch.
    """
    if not any(isinstance(weight, nn.Parameter) for weight in weights):
        return []
    if _Scans.count >= _FREE_SCANS and (time.monotonic() < _Scans.next_at):
        return None
    start, holders = time.monotonic(), _holders_of(weights)
    if not holders and gc.get_freeze_count():  # the collector does not list what is frozen
        gc.unfreeze()
        holders = _holders_of(weights)
        gc.freeze()
    _Scans.count += not holders
    _Scans.next_at = start + (time.monotonic() - start) / _SHARE
    return holders


def _holders_of(weights: Set[Tensor]) -> list[nn.Module]:
    # By their type alone: asking a proxy for its class may run the user's code.
    modules = [thing for thing in gc.get_objects() if issubclass(type(thing), nn.Module)]
    counts = [_count_held(module, weights) for module in modules]
    most = max(counts, default=0)
    holders = [module for module, count in zip(modules, counts, strict=True) if count == most > 0]
    return sorted(holders, key=lambda holder: -sum(1 for _ in holder.modules()))


def _count_held(module: nn.Module, weights: Set[Tensor]) -> int:
    with suppress(Exception):  # it may be half built, or torn down
        return sum(weight in weights for weight in module.parameters())
    return 0
