"""Each chunk's norm against the step's median, over a whole run, in a grid of bounded size."""

from typing import Any

import numpy as np

from ..._kernels.windows import Floats, median

_COLUMNS = 256
NOT_FINITE = 1e9  # JSON has no Inf


class HeatGrid:
    """A cell holds the largest ratio of its steps. The columns widen as the run goes on."""

    def __init__(self, chunks: int) -> None:
        self._grid = np.zeros((_COLUMNS, chunks))
        self._first, self.last, self._width = 0, 0, 1

    def add(self, step: int, norms: Floats) -> None:
        if not 0 < self._first <= step:  # at the start, or after going back to a checkpoint
            self._grid[:], self._first, self._width = 0, step, 1
        while (column := (step - self._first) // self._width) >= _COLUMNS:
            halved = np.maximum(self._grid[::2], self._grid[1::2])
            self._grid, self._width = np.concatenate([halved, 0 * halved]), 2 * self._width
        usable = norms[(norms > 0) & (norms < np.inf)]
        ratios = np.fmin(norms / (median(usable) if len(usable) else 1), NOT_FINITE)
        self._grid[column], self.last = np.maximum(self._grid[column], ratios), step

    def save(self) -> dict[str, Any]:
        used = self._grid[: (self.last - self._first) // self._width + 1]
        return {
            "first_step": self._first,
            "last_step": self.last,
            "steps_a_column": self._width,
            "ratios": used.T.round(2).tolist(),
        }
