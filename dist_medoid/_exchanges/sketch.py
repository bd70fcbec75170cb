"""The sketch exchange: choose from short summaries, then move only what was chosen.

A count sketch gives every value a random sign and adds value i to cell i mod `CELLS`. It is
linear, so the distance between two sketches estimates the distance between their gradients.
Every value lands in a cell, so a NaN, an Inf or one huge coordinate always shows.
"""

import random
from collections.abc import Sequence

import torch
from torch import Tensor

from .._arithmetic import working_dtype
from .._distances import squared_distances
from .._rules import Rule
from .base import Exchange, Layout
from .mean import weighted_all_reduce
from .wire import Wire

CELLS = 4096
_SHIFTS = 1 << 16  # each block reads its signs from a fresh place in one fixed random table


class CountSketch:
    def __init__(self, device: torch.device) -> None:
        self._block = CELLS * (16 if device.type == "cpu" else 256)
        # Drawn on the CPU, whose generator gives the same numbers on all hardware.
        generator = torch.Generator().manual_seed(0)
        bits = torch.randint(2, (self._block + _SHIFTS,), generator=generator, device="cpu")
        self._signs = (2 * bits - 1).to(device, torch.float32)

    def __call__(self, flat: Tensor, seed: str) -> Tensor:
        """`CELLS` float64 values. The signs depend on `seed` and the position alone."""
        if flat.is_cpu:  # where looking at the result is free, try the faster dtype first
            cells = self._accumulate(flat, seed, working_dtype(flat))
            if cells.isfinite().all():
                return cells
        return self._accumulate(flat, seed, torch.float64)

    def _accumulate(self, flat: Tensor, seed: str, dtype: torch.dtype) -> Tensor:
        shifts = random.Random(seed)
        total = flat.new_zeros(min(self._block, len(flat) + -len(flat) % CELLS), dtype=dtype)
        for block in flat.split(self._block):
            signs = self._signs.narrow(0, shifts.randrange(_SHIFTS), len(block))
            (total if len(block) == len(total) else total[: len(block)]).addcmul_(block, signs)
        return total.view(-1, CELLS).sum(0, dtype=torch.float64)


class Sketch(Exchange):
    def __init__(self, wire: Wire, layout: Layout) -> None:
        super().__init__(wire, layout)
        self._sketch = CountSketch(wire.device)
        self._cells = torch.zeros(layout.turns, CELLS, dtype=torch.float64, device=wire.device)
        self._seed = 0
        self._filled = [0] * layout.turns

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
            weighted_all_reduce(self.wire, buckets, by_source[self.wire.rank :: self.wire.size])
            return
        turn, rank = source
        if rank == self.wire.rank:
            for bucket in buckets:
                bucket[0].copy_(bucket[turn])
        self.wire.broadcast([bucket[0] for bucket in buckets], rank)
