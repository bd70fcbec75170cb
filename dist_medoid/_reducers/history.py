"""A guard's memory: the chunks' recent norms and errors in each bucket, on the host."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from .._rules.guard import RECENT_STEPS, REMEMBERED_STEPS, Floats, Guard, median, quantile
from .survey import Members

_MOST_CHUNKS = 64  # enough for a median, and neither work nor state then grows with M


class History:
    """DDP lays its buckets out anew after its first step, so each is known by its parameters.

    A bucket's past has its norms and then its errors, shape (2, steps, chunks), the newest last.
    """

    def __init__(self, chunks: int) -> None:
        self._kept = np.arange(0, chunks, -(-chunks // _MOST_CHUNKS))
        self._blank = np.full((2, REMEMBERED_STEPS, len(self._kept)), np.nan)
        self._pasts: dict[Members, Floats] = {}
        self._highest_error = 0.0  # that the recent median has ever been

    @property
    def buckets(self) -> list[Members]:
        return list(self._pasts)

    def limits(self, rule: Guard, without: Collection[int]) -> tuple[list[Members], Floats]:
        """The buckets that have a past, and a row of `Limits` for each."""
        if not self._pasts:
            return [], np.empty(0)
        norms, errors = np.stack(list(self._pasts.values()), axis=1)
        if without:
            left_out = np.isin(self._kept, list(without))
            norms[..., left_out] = errors[..., left_out] = np.nan
        limits = rule.limits(norms, errors[:, -RECENT_STEPS:], self._highest_error)
        known = ~np.isnan(limits[:, -1])
        return [m for m, is_known in zip(self._pasts, known, strict=True) if is_known], limits[
            known
        ]

    def add(self, buckets: Sequence[Members], figures: Floats) -> None:
        """One step's norms and errors, shape (buckets, 2, chunks)."""
        if list(buckets) != self.buckets:
            self._follow(buckets)
        pasts = np.stack([self._pasts[members][:, 1:] for members in buckets])
        pasts = np.concatenate([pasts, _marked(figures[:, :, None, self._kept])], axis=2)
        self._pasts.update(zip(buckets, pasts, strict=True))
        errors = median(pasts[:, 1, -RECENT_STEPS:])
        self._highest_error = float(np.fmax.reduce(errors, initial=self._highest_error))

    def save(self) -> dict[str, Any]:
        return {
            "norms": [[list(members), _listed(past[0])] for members, past in self._pasts.items()],
            "errors": [_listed(past[1, -RECENT_STEPS:]) for past in self._pasts.values()],
            "highest_error": self._highest_error,
        }

    def load(self, saved: dict[str, Any]) -> None:
        """Format 2 has only the norms."""
        norms = saved.get("norms", [])
        errors = saved.get("errors", [[]] * len(norms))
        self._pasts = {
            tuple(members): np.stack([self._fitted(own_norms), self._fitted(own_errors)])
            for (members, own_norms), own_errors in zip(norms, errors, strict=True)
        }
        self._highest_error = saved.get("highest_error", 0.0)

    def _follow(self, buckets: Sequence[Members]) -> None:
        """The buckets that these have taken parameters from are forgotten."""
        covered, old = set().union(*buckets), {frozenset(m): p for m, p in self._pasts.items()}
        idle = {m: past for m, past in self._pasts.items() if covered.isdisjoint(m)}
        self._pasts = {m: old.get(frozenset(m), self._blank) for m in buckets} | idle

    def _fitted(self, rows: list[list[float]]) -> Floats:
        """From another number of chunks, each step's median stands for all of them."""
        past: Floats = self._blank[0].copy()
        if rows:
            values = _marked(np.array(rows))
            fits = values.shape[1] == len(self._kept)
            past[-len(rows) :] = values if fits else quantile(values, 0.5)[:, None]
        return past


def _marked(values: Floats) -> Floats:
    return np.where(values > 0, values, np.nan)


def _listed(steps: Floats) -> list[list[float]]:
    """From the first step that has a value. JSON has no NaN."""
    has_begun = np.logical_or.accumulate(np.isfinite(steps).any(1))
    return list(np.nan_to_num(steps[has_begun]).tolist())
