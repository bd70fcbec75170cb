"""Whether all ranks train the model that an optimizer has led to together."""

import hashlib
from collections.abc import Sequence
from functools import partial

import torch.distributed as dist
from torch import nn

from ..._adapters.fsdp.internals import gradient_leaves
from ..._adapters.observed import LEAST_WAIT
from ..._compat import store_of
from ..._exchanges.rendezvous import Rendezvous, next_name
from ..._exchanges.wire import count_all_collectives
from ..._model.info import device_of
from ..choice import count_processes
from .holders import Holders

_MOST_STEPS = 20


class Stepped(Holders):
    """Made at an optimizer's first step."""

    def __init__(self, holders: Sequence[nn.Module]) -> None:
        super().__init__(holders)
        self._steps, self._collectives, self.is_first = 1, count_all_collectives(), True
        self._rendezvous: Rendezvous | None = None
        if (group := dist.group.WORLD) is not None and group.size() > 1:
            name = next_name(_digest_of(holders[0]))
            self._rendezvous = Rendezvous(group, device_of(holders[0]), name)
            self._count = partial(store_of(group).add, f"dist_medoid/{name}")
            self.is_first = self._count(1) == 1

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


def _digest_of(model: nn.Module) -> str:
    """The same on the ranks that have the same model."""
    shapes = [(n, w.numel()) for n, w in gradient_leaves(model).items() if w.requires_grad]
    return hashlib.sha256(repr(shapes).encode()).hexdigest()[:16]
