"""Which samples make each step's batch, whatever holds them."""

from typing import Any

import torch
from torch import Tensor

from .seeds import generator
from .settings import Settings

Batch = tuple[Any, Any]  # inputs and targets


class Order:
    """Shuffles the samples anew each epoch, from the seed and the epoch alone."""

    def __init__(self, samples: int, settings: Settings) -> None:
        self.samples, self._size, self._seed = samples, settings.batch_size, settings.seed
        self._epoch, self._permutation = -1, torch.empty(0)

    def at(self, step: int, positions: Tensor) -> Tensor:
        """The samples at `positions` in the batch of `step`, which counts from 1."""
        epoch, batch = divmod(step - 1, self.samples // self._size)
        if epoch != self._epoch:
            source = generator("order", self._seed, epoch)
            self._epoch, self._permutation = epoch, torch.randperm(self.samples, generator=source)
        return self._permutation[batch * self._size + positions]


def evenly(available: int, count: int) -> Tensor:
    """Pick `count` indices that are spread out, since samples are often sorted by class."""
    count = min(count, available)
    return torch.arange(count) * available // count
