"""Quantiles of the last steps' values, on the host."""

import numpy as np
from numpy.typing import NDArray

from . import native

Floats = NDArray[np.float64]
Whole = NDArray[np.int64]
Mask = NDArray[np.bool_]


class Window:
    """The last steps' values for each row and column. Each row moves on at its own pace.

    Its quantiles round down, and ignore NaN. Once read, it is also kept in order of size, since
    moving one step's values into place takes a fraction of the time of sorting them all.
    """

    def __init__(self, past: Floats) -> None:
        """Start from `past`, of shape (rows, steps, columns), the newest last."""
        self._ring, self._oldest = past.copy(), np.zeros(len(past), np.int64)
        self._order: tuple[Floats, Whole] | None = None
        self._medians: dict[bytes, Floats] = {}

    def __len__(self) -> int:
        return len(self._ring)

    def past(self) -> Floats:
        rows, steps, _ = self._ring.shape
        order = (self._oldest[:, None] + np.arange(steps)) % steps
        return np.asarray(self._ring[np.arange(rows)[:, None], order])

    def add(self, rows: Whole, values: Floats) -> None:
        """Add one step's `values` to `rows`, which must all differ."""
        oldest = self._oldest[rows]
        old, self._ring[rows, oldest] = self._ring[rows, oldest], values
        self._oldest[rows], self._medians = (oldest + 1) % self._ring.shape[1], {}
        if self._order is None or not native.has("slide"):
            self._order = None
        else:
            native.slide(*self._order, rows, old, np.ascontiguousarray(values))

    @property
    def counts(self) -> Whole:
        """How many values of each row and column are not NaN."""
        return self._in_order()[1]

    def quantiles(self, *levels: float) -> Floats:
        """Return the quantiles over the steps, shape (levels, rows, columns)."""
        ordered, counts = self._in_order()
        rows, steps, columns = ordered.shape
        most = int(counts.max())
        if counts.min() == most > 0:  # as a rule, and then each level's values lie together
            return np.array([ordered[:, int(level * (most - 1))] for level in levels])
        places = _place(np.reshape(levels, (-1, 1, 1)), counts) + steps * np.arange(rows)[:, None]
        return np.where(counts > 0, ordered.take(places * columns + np.arange(columns)), np.nan)

    def median(self, among: Mask) -> Floats:
        """Return each row's median, over all its steps and the columns `among`."""
        if (key := among.tobytes()) not in self._medians:
            ordered, counts = self._in_order()
            values = ordered.copy() if among.all() else np.where(among, ordered, np.inf)
            values, counts = values.reshape(len(values), -1), counts.sum(1, where=among)
            if counts.min() == counts.max() > 0:  # as a rule, and then no full sort is needed
                values.partition(place := (counts[0] - 1) // 2)
                self._medians[key] = values[:, place].copy()
            else:
                values.sort()
                picked = values[np.arange(len(values)), _place(0.5, counts)]
                self._medians[key] = np.where(counts > 0, picked, np.nan)
        return self._medians[key]

    def _in_order(self) -> tuple[Floats, Whole]:
        if self._order is None:
            ordered = np.fmin(self._ring, np.inf)  # which stands for NaN
            ordered.sort(1)
            self._order = ordered, (self._ring == self._ring).sum(1, dtype=np.int64)
        return self._order


def quantile(values: Floats, level: float) -> Floats:
    """Take a quantile along the last axis, rounding down. np.nanquantile would loop in Python."""
    ordered, length = np.sort(values), values.shape[-1]
    if not np.isnan(ordered[..., -1]).any():
        return ordered[..., int(level * (length - 1))]
    places = _place(level, (values == values).sum(-1))
    return ordered.take(np.arange(0, values.size, length).reshape(places.shape) + places)


def median(values: Floats) -> float:
    """Take the usual median of values with no NaN, several times quicker than np.median."""
    ordered, last = np.sort(values), len(values) - 1
    return float(ordered[last // 2] + ordered[(last + 1) // 2]) / 2 if last >= 0 else np.nan


def _place(level: float | Floats, counts: Whole) -> Whole:
    return np.asarray(level * np.maximum(counts - 1, 0)).astype(np.int64)
