"""A guard's memory: the chunks' recent norms and errors in each bucket, on the host.

It is kept by each bucket's parameters, so it starts afresh when DDP rebuilds its buckets, as after
the very first step or under another `bucket_cap_mb`.
"""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from .._kernels.weights import LARGEST_NORM
from .._kernels.windows import Floats, quantile
from .._rules.guard import Guard
from .._rules.past import RECENT_STEPS, REMEMBERED_STEPS, HistoryWindows
from .agreement import Members

_MOST_CHUNKS = 64  # enough for a median, and neither work nor state then grows with M


class History:
    """Keeps each bucket's history under its parameters, since DDP rebuilds its buckets."""

    def __init__(self, chunks: int) -> None:
        self._stride = -(-chunks // _MOST_CHUNKS)
        self._kept = np.arange(0, chunks, self._stride)
        self._rows: dict[Members, int] = {}  # in the last step's order, and then the idle ones
        self._past: HistoryWindows
        self._highest_error = 0.0  # that the recent median has ever been
        self._start({})

    @property
    def buckets(self) -> list[Members]:
        return list(self._rows)

    def limits(self, rule: Guard, without: Collection[int]) -> tuple[list[Members], Floats]:
        """The buckets that have a past, and a row of `Limits` for each."""
        if not self._rows:
            return [], np.empty(0)
        self._past.leave_out(np.isin(self._kept, list(without)) if without else self._kept < 0)
        limits = rule.limits(self._past, self._highest_error)
        is_unknown = np.isnan(limits[:, -1]).tolist()
        known = {members: row for members, row in self._rows.items() if not is_unknown[row]}
        return list(known), limits[list(known.values())]

    def add(self, buckets: Sequence[Members], squares: Floats) -> None:
        """Record one step's squared norms and errors, shape (buckets, 2, chunks)."""
        places = {members: place for place, members in enumerate(buckets)}  # the last, of several
        if not places.keys() <= self._rows.keys():
            self._rebucket(list(places))
        self._rows = {members: self._rows[members] for members in places} | self._rows
        rows = np.array([self._rows[members] for members in places], np.int64)
        kept = squares[..., :: self._stride][list(places.values())]
        figures = np.sqrt(np.where((kept > 0) & (kept < LARGEST_NORM**2), kept, np.nan))
        self._past.add(rows, figures[:, :1], figures[:, 1:])
        errors = self._past.errors.median(np.ones(len(self._kept), np.bool_))
        errors = np.broadcast_to(errors, len(self._rows))[rows]
        self._highest_error = float(np.fmax.reduce(errors, initial=self._highest_error))

    def save(self) -> dict[str, Any]:
        pasts = self._pasts()
        return {
            "norms": [[list(members), _listed(norms)] for members, (norms, _) in pasts.items()],
            "errors": [_listed(errors) for _, errors in pasts.values()],
            "highest_error": self._highest_error,
        }

    def load(self, saved: dict[str, Any]) -> None:
        """Restore what `save` returned. Format 2 has only the norms."""
        norms = saved.get("norms", [])
        errors = saved.get("errors", [[]] * len(norms))
        self._start(
            {
                tuple(members): (self._resized(own_norms), self._resized(own_errors))
                for (members, own_norms), own_errors in zip(norms, errors, strict=True)
            }
        )
        self._highest_error = saved.get("highest_error", 0.0)

    def _start(self, pasts: dict[Members, tuple[Floats, Floats]]) -> None:
        """Start from each bucket's norms and errors, shape (steps, chunks), the newest last."""
        self._rows = {members: row for row, members in enumerate(pasts)}
        norms, errors = (
            np.reshape([p[kind][-steps:] for p in pasts.values()], (-1, steps, len(self._kept)))
            for kind, steps in enumerate([REMEMBERED_STEPS, RECENT_STEPS])
        )
        self._past = HistoryWindows(norms, errors)

    def _pasts(self) -> dict[Members, tuple[Floats, Floats]]:
        norms, errors = self._past.figures()
        return {members: (norms[row], errors[row]) for members, row in self._rows.items()}

    def _rebucket(self, buckets: Sequence[Members]) -> None:
        """Add new buckets, and forget those that they have taken parameters from."""
        pasts, blank = self._pasts(), self._resized([])
        covered, old = set().union(*buckets), {frozenset(m): past for m, past in pasts.items()}
        idle = {m: past for m, past in pasts.items() if covered.isdisjoint(m)}
        self._start({m: old.get(frozenset(m), (blank, blank)) for m in buckets} | idle)

    def _resized(self, rows: list[list[float]]) -> Floats:
        """Pad stored steps. With another number of chunks, each step's median stands for all."""
        past = np.full((REMEMBERED_STEPS, len(self._kept)), np.nan)
        if rows:
            values = np.where(np.array(rows) > 0, rows, np.nan)
            fits = values.shape[1] == len(self._kept)
            past[-len(rows) :] = values if fits else quantile(values, 0.5)[:, None]
        return past


def _listed(steps: Floats) -> list[list[float]]:
    """Convert for JSON, which has no NaN, from the first step that has a value."""
    has_begun = np.logical_or.accumulate(np.isfinite(steps).any(1))
    return list(np.nan_to_num(steps[has_begun]).tolist())
