"""How heavy the tail of the gradient noise is, from the chunks' norms.

Each norm is divided by the usual one of its time, and Hill's estimate is taken on the largest of
those ratios. Coordinates are never pooled, since Gaussian ones of uneven scales would look heavy.
"""

import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from .._kernels.windows import Floats

_AROUND = 10  # steps on each side, whose median is the usual norm
_SHARE, _FEWEST, _MOST = 0.02, 20, 400  # of the ratios, that make the tail
_MOST_CHUNKS = 10  # so that the fewest ratios still span 100 steps


class TailIndex(NamedTuple):
    """P(norm > x) falls as x ** -estimate. Below 2, the noise has no variance."""

    estimate: float
    interval: tuple[float, float]  # of 95%

    def __str__(self) -> str:
        return "{:.2f} ({:.2f} to {:.2f})".format(self.estimate, *self.interval)

    def advice(self) -> str:
        low, high = self.interval
        if high < 2:
            return (
                "The noise has infinite variance, which is the paper's regime: don't take the "
                "plain mean, but clip it, or use guard or the medoid."
            )
        if low > 2:
            return (
                "So far the noise shows a finite variance, so the mean or guard, which use every "
                "chunk, should learn faster than the medoid."
            )
        return "The noise may have no variance: use guard or a clip, and measure for longer."


class Tails:
    """It keeps the last few steps and the largest ratios, so a long job's tail is further out."""

    def __init__(self) -> None:
        self._steps: deque[tuple[float, list[float]]] = deque(maxlen=2 * _AROUND + 1)
        self._largest: list[float] = []  # in falling order
        self._count = 0

    def add(self, norms: Floats) -> list[float]:
        """One step's. Gives the ratios of the step that now has enough steps after it."""
        values = norms.tolist() if len(norms) < 100 else norms[:: len(norms) // 50].tolist()
        values = [norm for norm in values if 0 < norm < math.inf]
        if values:
            self._steps.append((sorted(values)[(len(values) - 1) // 2], values[:_MOST_CHUNKS]))
        if not values or len(self._steps) <= 2 * _AROUND:
            return []
        own_median, values = self._steps[_AROUND]
        usual = sorted(median for median, _ in self._steps)[_AROUND]
        if len(values) > 1:  # what raises all chunks at once comes from the weights, not the noise
            usual = max(usual, own_median)
        ratios = [norm / usual for norm in values]
        self._count += len(ratios)
        if len(self._largest) <= _MOST or max(ratios) > self._largest[-1]:
            self._largest = sorted(self._largest + ratios, reverse=True)[: _MOST + 1]
        return ratios

    def index(self) -> TailIndex | None:
        """None on too few steps, or if the norms have no spread."""
        size = min(int(_SHARE * self._count), _MOST)
        if size < _FEWEST:
            return None
        excess = float(np.log(self._largest[:size]).mean()) - math.log(self._largest[size])
        if not 1e-9 < excess < math.inf:
            return None
        reach = math.exp(1.96 / math.sqrt(size))
        return TailIndex(1 / excess, (1 / excess / reach, reach / excess))

    def save(self) -> list[Any]:
        return [self._count, self._largest, [[median, *values] for median, values in self._steps]]

    def load(self, saved: list[Any] | None) -> None:
        self._count, largest, steps = saved or (0, [], [])
        self._largest = list(largest)
        self._steps.clear()
        self._steps.extend((median, values) for median, *values in steps)
