"""A short summary of a gradient.

A count sketch gives every value a random sign and adds value i to cell i mod `CELLS`. It is
linear, so the distance between two sketches estimates the distance between their gradients.
Every value lands in a cell, so a NaN, an Inf or one huge coordinate always shows.
"""

import random

import torch
from torch import Tensor

from . import native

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
        draw = random.Random(seed)
        shifts = [draw.randrange(_SHIFTS) for _ in range(max(-(-len(flat) // self._block), 1))]
        if native.takes(flat):
            return native.sketch(flat, self._signs, shifts, self._block, CELLS)
        total = flat.new_zeros(
            min(self._block, len(flat) + -len(flat) % CELLS), dtype=torch.float64
        )
        for block, shift in zip(flat.split(self._block), shifts, strict=True):
            total[: len(block)].addcmul_(block, self._signs.narrow(0, shift, len(block)))
        return total.view(-1, CELLS).sum(0)
