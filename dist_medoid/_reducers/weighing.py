"""From each chunk's norm to its weight in one bucket, on the device and without a host sync."""

import math

import numpy as np
import torch
from torch import Tensor

from .._exchanges.base import Layout
from .._exchanges.wire import Wire
from .._rules import norm
from .._watch.outcome import LARGEST_NORM, Findings, Step, Verdict
from .._watch.overflows import must_be_passed_on
from .brief import Brief, mask_of
from .history import History
from .survey import Members

_OUTLIER_FACTOR = 1 / 2
_ABSENT = -1.0  # in place of a squared norm


class Weighing:
    """One step of a guard. Every rank gets the same norms, and works out the same weights."""

    def __init__(
        self, rule: norm.NormRule, wire: Wire, layout: Layout, history: History, brief: Brief
    ) -> None:
        self._rule, self._wire, self._layout = rule, wire, layout
        self._history, self._brief = history, brief
        self._total: Tensor | float = 0.0  # each chunk's squared norm so far
        self._members: list[Members] = []
        self._figures: list[Tensor] = []  # four rows a bucket
        standing = brief.standing
        self._excluded, self._opposed, self._overflowing, self._broken = (
            mask_of(chunks, layout.chunks, wire.device)
            for chunks in (
                standing.excluded,
                standing.opposed,
                standing.overflowing,
                standing.broken,
            )
        )

    def own_weights(self, members: Members, own_squares: Tensor) -> Tensor:
        """For each of our rows: 1 for stock DDP's share, and NaN to discard. A collective."""
        brief, setting, layout = self._brief, self._brief.setting, self._layout
        if brief.loss_scale is not None:  # it changes between steps
            own_squares = own_squares / brief.loss_scale.square()
        if setting.absent:
            own_squares = torch.full_like(own_squares, _ABSENT)
        squares = layout.by_chunk(self._wire.gather_everywhere(own_squares))
        self._total = total = self._total + squares
        # By the total, so that a chunk that was once non-finite stays out for the rest of the step.
        usable = finite = total < LARGEST_NORM**2
        present: Tensor | int = layout.chunks
        if setting.joinable:
            usable, present = finite & (squares != _ABSENT), (squares != _ABSENT).sum()
        counted = finite if setting.absent_count else usable
        if self._excluded is not None:
            under_half = 2 * (self._excluded & usable).sum() < usable.sum()
            counted = counted & ~(self._excluded & under_half)

        window = self._history.window(members, without=brief.standing.excluded)
        limit = self._rule.squared_limit(squares, counted, window)
        measured = squares.clamp(min=0) if setting.joinable else squares
        factors = norm.factors(measured, limit)
        parts = counted.to(factors.dtype)  # of the divisor
        if self._opposed is not None and not self._rule.strict:
            factors = norm.opposed_factors(measured, limit).where(self._opposed, factors)
            # Limited on every step, it would otherwise shrink every step.
            parts = parts * factors.where(self._opposed, 1)

        kept = factors * counted
        # Under accumulation the shares must add up to 1, or they would shrink the earlier results.
        count = kept.sum() / kept.max() if setting.accumulating else parts.sum().clamp(min=1)
        enough = usable.any()
        if brief.loss_scale is not None:
            enough &= ~must_be_passed_on(~finite, present, self._overflowing, self._broken)
        weights = (kept * layout.chunks / count).where(enough, math.nan)
        self._members.append(members)
        self._figures += [squares, factors, weights, counted]
        return layout.own_chunks(weights, self._wire.rank)

    def figures(self) -> Tensor:
        """By bucket and chunk: the squared norm, the factor, the weight, and if it counted."""
        return torch.stack(self._figures).view(-1, 4, self._layout.chunks)

    def standing(self) -> tuple[Tensor, Tensor, Tensor]:
        """On the device: whether to discard the step, the selected chunk, and the spoiled ones."""
        squares, factors, weights, counted = self.figures().amin(0)
        return (
            weights[0].isnan(),
            weights.masked_fill(squares < 0, 0).argmax(),
            factors * counted < 1,
        )

    def conclude(self, figures: Tensor, findings: Findings) -> Step:
        """On the host. This adds the step to the history."""
        by_bucket = figures.numpy()
        squares = np.maximum(by_bucket[:, 0], 0)
        norms = np.sqrt(np.where(squares < LARGEST_NORM**2, squares, 0))
        self._history.add(dict(zip(self._members, norms, strict=True)))
        return _describe(squares.sum(0), by_bucket.min(0), findings)


def _describe(squares: norm.Window, least: norm.Window, findings: Findings) -> Step:
    least_squares, factors, weights, counted = least
    verdicts = np.where(factors < _OUTLIER_FACTOR, Verdict.OUTLIER, Verdict.INLIER)
    verdicts[~(squares < LARGEST_NORM**2)] = Verdict.NON_FINITE
    verdicts[least_squares < 0] = Verdict.ABSENT
    discarded = math.isnan(weights[0])
    shares = np.where(discarded | (least_squares < 0), 0, weights / len(weights))
    return Step(
        selected=None if discarded else int(shares.argmax()),
        discarded=discarded,
        norms=torch.from_numpy(np.sqrt(squares)),
        weights=torch.from_numpy(shares),
        excluded=tuple(np.flatnonzero((verdicts <= Verdict.OUTLIER) & (counted == 0)).tolist()),
        _verdicts=tuple(map(Verdict, verdicts.tolist())),
        _factors=tuple(np.where(verdicts == Verdict.NON_FINITE, 0, factors).tolist()),
        _findings=findings,
    )
