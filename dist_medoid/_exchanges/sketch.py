"""The sketch exchange: choose from short summaries, then move only what was chosen."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._kernels.distances import squared_distances
from .._kernels.sketch import CELLS, CountSketch
from .._rules import Rule
from .base import Exchange, Layout
from .wire import Wire


class SketchExchange(Exchange):
    def __init__(self, wire: Wire, layout: Layout) -> None:
        super().__init__(wire, layout)
        self._sketch = CountSketch(wire.device)
        self._cells = torch.zeros(layout.turns, CELLS, dtype=torch.float64, device=wire.device)

    def begin(self, seed: int) -> None:
        self._seed = seed
        self._filled = [0] * self.layout.turns
        self._cells.zero_()

    def submit(self, index: int, bucket: Tensor, turn: int) -> None:
        cells = self._sketch(bucket[turn], f"{self._seed}/{index}")
        # Carry on from the last bucket's cell, or short buckets would crowd the first ones.
        self._cells[turn] += cells.roll(self._filled[turn] % CELLS)
        self._filled[turn] += bucket.shape[1]

    def collect(self) -> Tensor:
        by_rank = self.wire.gather_on_root(self._cells)
        if self.wire.rank != 0:
            return by_rank
        return squared_distances(self.layout.pool_(by_rank.transpose(0, 1).flatten(0, 1)))

    def deliver(self, buckets: Sequence[Tensor], rule: Rule, weights: Sequence[float]) -> None:
        if (source := self.layout.sole_source(weights)) is None:
            pooled = self.layout.pooled
            by_source = [weight / pooled for weight in weights for _ in range(pooled)]
            self.wire.weighted_all_reduce(buckets, by_source[self.wire.rank :: self.wire.size])
            return
        turn, rank = source
        if rank == self.wire.rank:
            for bucket in buckets:
                bucket[0].copy_(bucket[turn])
        self.wire.broadcast([bucket[0] for bucket in buckets], rank)
