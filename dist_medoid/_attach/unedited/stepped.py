"""From an optimizer to the model that it trains, and whether all ranks train that together."""

import gc
import hashlib
import os
import weakref
from collections import Counter
from collections.abc import Sequence, Set
from contextlib import ExitStack, suppress

import torch.distributed as dist
from torch import Tensor, nn

from ..._adapters.fsdp.internals import gradient_leaves
from ..._exchanges.wire import count_collectives
from ..._monitor.hooks import Hook
from ..choice import count_processes

_MOST_STEPS = 20
_seen: Counter[str] = Counter()


class Stepped:
    """Made at an optimizer's first step. No rank ever waits for another here."""

    def __init__(self, holders: Sequence[nn.Module]) -> None:
        """`holders` all hold the weights, the outermost first."""
        self._holders = list(map(weakref.ref, holders))
        self._called: set[int] = set()
        self._listening = ExitStack()
        for holder in holders:
            hook = Hook(lambda module, *_: self._called.add(id(module)), essential=False)
            self._listening.enter_context(holder.register_forward_pre_hook(hook))
        self.steps, self.is_first = 1, True
        self._key, self._collectives = "", _count_collectives()
        if dist.is_initialized() and count_processes() > 1:
            self._key = _key_for(holders[0])
            self.is_first = _store().add(self._key, 1) == 1

    def model(self) -> nn.Module:
        """The outermost that the job calls. One further out may also hold a teacher."""
        self._listening.close()
        holders = [holder for ref in self._holders if (holder := ref()) is not None]
        callable_ones = [each for each in holders if type(each).forward is not nn.Module.forward]
        return next(
            (each for each in holders if id(each) in self._called), [*callable_ones, *holders][0]
        )

    def is_shared(self) -> bool | None:
        """At each later step. All ranks get the same answer, or None if it is too soon to say."""
        self.steps += 1
        if not self._key:
            return count_processes() == 1
        # Ranks that each train a model of their own have no collective between their steps.
        has_met = _count_collectives() > self._collectives
        is_shared = has_met and _store().add(self._key, 0) == count_processes()
        # The first rank to get here answers for all.
        answer = _store().compare_set(f"{self._key}/{self.steps}", "", str(is_shared)) == b"True"
        return answer or (None if self.steps < _MOST_STEPS else False)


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


def _key_for(model: nn.Module) -> str:
    """The same on the ranks that have the same model."""
    shapes = [(n, w.numel()) for n, w in gradient_leaves(model).items() if w.requires_grad]
    digest = hashlib.sha256(repr(shapes).encode()).hexdigest()[:16]
    _seen[digest] += 1
    return f"dist_medoid/{os.getenv('TORCHELASTIC_RESTART_COUNT')}/{digest}/{_seen[digest]}"


def _store() -> dist.Store:
    return dist.distributed_c10d._get_default_store()


def _count_collectives() -> int:
    return sum(map(count_collectives, dist.distributed_c10d._world.pg_map))
