"""A guard's memory: the chunks' recent norms in each bucket, on the host."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from .._rules.norm import WINDOW_STEPS, Window, quantiles
from .survey import Members

_MOST_CHUNKS = 64  # enough for a median, and neither work nor state then grows with M


class History:
    """DDP lays its buckets out anew after its first step, so each is known by its parameters."""

    def __init__(self, chunks: int) -> None:
        self._kept = np.arange(0, chunks, -(-chunks // _MOST_CHUNKS))
        self._windows: dict[frozenset[int], tuple[Members, Window]] = {}

    @property
    def buckets(self) -> list[Members]:
        return [members for members, _ in self._windows.values()]

    def window(self, members: Members, without: Collection[int] = ()) -> Window:
        _, window = self._windows.get(frozenset(members), ((), np.empty((0, len(self._kept)))))
        return window[:, ~np.isin(self._kept, list(without))] if without else window

    def add(self, norms: Mapping[Members, Window]) -> None:
        """One step's. The buckets that these have taken parameters from are forgotten."""
        new = {}
        for members, row in norms.items():
            window = np.vstack([self.window(members)[1 - WINDOW_STEPS :], _marked(row[self._kept])])
            new[frozenset(members)] = members, window
        if absent := self._windows.keys() - new.keys():
            covered = frozenset().union(*new)
            new |= {
                key: old
                for key, old in self._windows.items()
                if key in absent and not key & covered
            }
        self._windows = new

    def save(self) -> list[Any]:
        """Lists alone, which torch.distributed.checkpoint stores whole. JSON has no NaN."""
        return [[list(m), np.nan_to_num(window).tolist()] for m, window in self._windows.values()]

    def load(self, saved: list[Any]) -> None:
        self._windows = {frozenset(m): (tuple(m), self._fitted(rows)) for m, rows in saved}

    def _fitted(self, rows: list[list[float]]) -> Window:
        """From another number of chunks, each step's median stands for all of them."""
        window = _marked(np.array(rows))
        if window.shape[1] == len(self._kept):
            return window
        return quantiles(window.T, 0.5).T.repeat(len(self._kept), axis=1)


def _marked(norms: Window) -> Window:
    return np.where(norms > 0, norms, np.nan)
