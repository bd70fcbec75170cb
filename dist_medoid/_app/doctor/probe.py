"""A model whose gradient is known exactly, and whose backward is as busy as a real one.

On a GPU, a collective reads its input long after the host has moved on. A mistake in a tensor's
lifetime shows only if that collective is kept waiting while backward writes to new memory.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from .timing import interleave

# A parameter and a bucket each. None is a multiple of 16 bytes, and 5 leaves some ranks no slice.
SIZES = (503, 5, 6007, 1001, 2003)
STATISTICS = 7  # the gradient's first values, which also become a buffer


class BusyWork:
    """Keeps the device busy during backward. On a GPU the work is queued, so the host runs on."""

    def __init__(self, device: torch.device, *, is_late: bool, is_quick: bool = False) -> None:
        width, delay = (2048, 0.03) if is_quick else (64, 0.002)
        self._factor = torch.ones(width, width, device=device)
        self._late_products = 0
        if is_late:
            seconds = interleave({"one": self._multiply}, 3, device, together=False)["one"]
            self._late_products = math.ceil(delay / seconds)

    def fall_behind(self) -> None:
        for _ in range(self._late_products):
            self._multiply()

    def work(self, like: Tensor) -> None:
        """Take whatever bucket-sized memory has been freed, and overwrite it."""
        sizes = (sum(SIZES), *SIZES)  # `chunked` has one bucket
        held = [like.new_full((size,), math.nan) for size in sizes for _ in range(3)]
        self._multiply()
        del held  # only now, or each would have taken the same block

    def _multiply(self) -> Tensor:
        return self._factor @ self._factor


class KnownGradientModel(nn.Module):
    """A model for which the gradient of the output's sum is the input."""

    def __init__(self, load: BusyWork) -> None:
        super().__init__()
        self._load = load
        self.layers = nn.ModuleList(_Layer(size, load) for size in SIZES)
        self.norm = nn.BatchNorm1d(STATISTICS, momentum=1, affine=False)

    def forward(self, gradient: Tensor) -> Tensor:
        self.norm(gradient[:STATISTICS].float().expand(2, -1))
        signal = torch.ones(2, device=gradient.device)
        for layer, piece in zip(self.layers, gradient.split(SIZES), strict=True):
            signal = layer(signal, piece)
        signal.register_hook(lambda _: self._load.fall_behind())
        return signal


class _Layer(nn.Module):
    def __init__(self, size: int, load: BusyWork) -> None:
        super().__init__()
        self._load, self.weight = load, nn.Parameter(torch.zeros(size))

    def forward(self, signal: Tensor, gradient: Tensor) -> Tensor:
        passed_on: Tensor = _FixedGradient.apply(signal, self.weight, gradient, self._load)
        return passed_on


class _FixedGradient(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, signal: Tensor, _: Tensor, gradient: Tensor, load: BusyWork
    ) -> Tensor:
        context.gradient, context.load = gradient, load
        return signal.clone()

    @staticmethod
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor, Tensor, None, None]:
        context.load.work(like=context.gradient)
        loss_scale = upstream[0]
        return upstream, context.gradient * loss_scale, None, None
