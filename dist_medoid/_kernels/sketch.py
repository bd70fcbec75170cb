"""A short summary of a gradient.

A count sketch gives every value a random sign and adds value i to cell i mod `CELLS`. It is
linear, so the distance between two sketches estimates the distance between their gradients.
Every value lands in a cell, so a NaN, an Inf or one huge coordinate always shows.
"""

import random

import torch
from torch import Tensor

from .arithmetic import working_dtype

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
