"""From an optimizer to the model that it trains, and whether all ranks train that together."""

import gc
import hashlib
import weakref
from collections.abc import Sequence, Set
from contextlib import ExitStack, suppress
from functools import partial

import torch.distributed as dist
from torch import Tensor, nn

from ..._adapters.fsdp.internals import gradient_leaves
from ..._adapters.observed import LEAST_WAIT
from ..._compat import store_of
from ..._exchanges.rendezvous import Rendezvous, next_name
from ..._exchanges.wire import count_all_collectives
from ..._model.hooks import Hook
from ..._model.info import device_of
from ..choice import count_processes

_MOST_STEPS = 20


class Stepped:
    """Made at an optimizer's first step."""

    def __init__(self, holders: Sequence[nn.Module]) -> None:
        """`holders` all hold the weights, the outermost first."""
        self._holders = list(map(weakref.ref, holders))
        self._called: set[int] = set()
        self._listening = ExitStack()
        for holder in holders:
            hook = Hook(lambda module, *_: self._called.add(id(module)), essential=False)
            self._listening.enter_context(holder.register_forward_pre_hook(hook))
        self._steps, self._collectives, self.is_first = 1, count_all_collectives(), True
        self._rendezvous: Rendezvous | None = None
        if (group := dist.group.WORLD) is not None and group.size() > 1:
            name = next_name(_digest_of(holders[0]))
            self._rendezvous = Rendezvous(group, device_of(holders[0]), name)
            self._count = partial(store_of(group).add, f"dist_medoid/{name}")
            self.is_first = self._count(1) == 1

    def model(self) -> nn.Module:
        """The outermost that the job calls. One further out may also hold a teacher."""
        self._listening.close()
        holders = [holder for ref in self._holders if (holder := ref()) is not None]
        callable_ones = [each for each in holders if type(each).forward is not nn.Module.forward]
        return next(
            (each for each in holders if id(each) in self._called), [*callable_ones, *holders][0]
        )

    def is_shared(self) -> bool | None:
        """At each later step. True on all ranks at once, or None if it is too soon to say."""
        self._steps += 1
        if self._rendezvous is None:
            return count_processes() == 1
        # Ranks that each train a model of their own have no collective between their steps.
        may_be = count_all_collectives() > self._collectives and self._count(0) >= count_processes()
        if may_be and self._rendezvous.all_are_here(LEAST_WAIT):
            return True
        return None if self._steps < _MOST_STEPS and not self._rendezvous.has_ended else False


def find_holders(weights: Set[Tensor]) -> list[nn.Module]:
    """The modules that hold the most of them, the outermost first."""
    holders = _holders_of(weights)
    if not holders and gc.get_freeze_count():  # the collector does not list what is frozen
        gc.unfreeze()
        holders = _holders_of(weights)
        gc.freeze()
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


def _digest_of(model: nn.Module) -> str:
    """The same on the ranks that have the same model."""
    shapes = [(n, w.numel()) for n, w in gradient_leaves(model).items() if w.requires_grad]
    return hashlib.sha256(repr(shapes).encode()).hexdigest()[:16]
