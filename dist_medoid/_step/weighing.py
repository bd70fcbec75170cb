"""From each chunk's norm to its share of one bucket, on the device and without a host sync."""

import math
from typing import Any

import torch
from torch import Tensor

from .._exchanges.base import Layout
from .._exchanges.wire import Wire, start_download
from .._rules import norm
from .directions import Members
from .outcome import LARGEST_NORM, Step, Verdict
from .reducer import Brief, LateStep

_OUTLIER_FACTOR = 1 / 2
_ABSENT = -1.0  # in place of a squared norm


class History:
    """Each chunk's recent norms, for each bucket.

    DDP lays its buckets out anew after its first step, so a bucket is known by its parameters.
    """

    def __init__(self) -> None:
        self._windows: dict[frozenset[int], tuple[Members, Tensor]] = {}

    @property
    def buckets(self) -> list[Members]:
        return [members for members, _ in self._windows.values()]

    def extended(self, members: Members, row: Tensor) -> Tensor:
        known = self._windows.get(frozenset(members))
        return row if known is None else torch.cat([known[1][1 - norm.WINDOW :], row])

    def replace(self, windows: dict[Members, Tensor]) -> None:
        """Keep these, and forget the buckets that they have taken parameters from."""
        new = {frozenset(members): (members, window) for members, window in windows.items()}
        covered = frozenset().union(*new) if self._windows.keys() - new.keys() else frozenset()
        kept = {key: old for key, old in self._windows.items() if key.isdisjoint(covered)}
        self._windows = kept | new

    def save(self) -> list[Any]:
        """Lists alone, which torch.distributed.checkpoint stores whole. JSON has no NaN."""
        return [[list(m), window.nan_to_num(0).tolist()] for m, window in self._windows.values()]

    def load(self, saved: list[Any], device: torch.device) -> None:
        windows = {tuple(m): torch.tensor(rows, dtype=torch.float64) for m, rows in saved}
        self._windows = {}
        self.replace({m: w.where(w > 0, math.nan).to(device) for m, w in windows.items()})


class Weighing:
    """One step of a guard. Every rank gets the same norms, and works out the same shares."""

    def __init__(
        self, rule: norm.NormRule, wire: Wire, layout: Layout, history: History, brief: Brief
    ) -> None:
        self._rule, self._wire, self._layout = rule, wire, layout
        self._history, self._brief = history, brief
        self._windows: dict[Members, Tensor] = {}
        self._squares = torch.zeros(layout.chunks, dtype=torch.float64, device=wire.device)
        self._buckets: list[Tensor] = []  # for each: the factors, and the shares
        self._excluded = _mask(brief.excluded, layout.chunks, wire.device)
        self._opposed = _mask(brief.opposed, layout.chunks, wire.device)

    def own_shares(self, members: Members, own_squares: Tensor) -> Tensor:
        """What to multiply each of this rank's rows by, before all are summed. A collective.

        NaN discards the bucket.
        """
        brief, layout = self._brief, self._layout
        if brief.loss_scale is not None:  # it changes between steps
            own_squares = own_squares / brief.loss_scale.square()
        if brief.setting.absent:
            own_squares = torch.full_like(own_squares, _ABSENT)
        squares = layout.by_chunk(self._wire.gather_everywhere(own_squares))
        self._squares = self._squares + squares
        # By the sum, so that a chunk that was once non-finite stays out for the rest of the step.
        finite, present = self._squares < LARGEST_NORM**2, squares != _ABSENT
        usable, norms = finite & present, squares.sqrt()

        window = self._history.extended(members, norm.window_row(norms, usable))
        self._windows[members] = window
        counted = finite if brief.setting.absent_count else usable
        if self._excluded is not None:
            out = self._excluded & (2 * (self._excluded & usable).sum() < usable.sum())
            counted, window = counted & ~out, window.masked_fill(out, math.nan)
        limit = self._rule.limit(window) * self._rule.slack(len(window))
        factors = norm.factors(norms, finite, limit)
        if self._opposed is not None and not self._rule.leaves_suspects_out:
            factors = norm.opposed_factors(norms, finite, limit).where(self._opposed, factors)

        kept = factors * counted
        # Under accumulation the shares must add up to 1, or they would shrink the earlier results.
        count = kept.sum() / kept.max() if brief.setting.accumulating else counted.sum()
        # A GradScaler lowers its scale only when it sees an overflow, so don't hide a wide one.
        enough = usable.any() if brief.loss_scale is None else 2 * usable.sum() > present.sum()
        shares = (kept / (count * layout.pooled)).where(enough, math.nan)
        self._buckets.append(torch.stack([factors, shares, counted]))
        return layout.own_chunks(shares, self._wire.rank)

    def finish(self) -> None:
        self._history.replace(self._windows)
        self._least = torch.stack(self._buckets).amin(0)
        factors, shares, counted = self._least
        self.discarded = shares[0].isnan()
        self.selected = shares.where(self._squares >= 0, -1).argmax()
        self.spoiled = factors * counted < 1  # for each chunk

    def report(self, agreement: Tensor) -> LateStep:
        """Start copying the step's figures to the host."""
        selected = self.selected.expand_as(agreement)
        figures = [self._least, torch.stack([self._squares, agreement, selected])]
        download, pooled = start_download(torch.cat(figures)), self._layout.pooled

        def read() -> Step:
            factors, shares, counted, squares, agreement, selected = download()
            verdicts = torch.where(factors < _OUTLIER_FACTOR, Verdict.OUTLIER, Verdict.INLIER)
            verdicts[~(squares < LARGEST_NORM**2)] = Verdict.NON_FINITE
            verdicts[squares < 0] = Verdict.ABSENT
            excluded = (verdicts <= Verdict.OUTLIER) & (counted == 0)
            discarded = math.isnan(shares[0])
            return Step(
                selected=None if discarded else int(selected[0]),
                discarded=discarded,
                norms=squares.clamp(min=0).sqrt(),
                weights=(shares * pooled).nan_to_num(0).masked_fill(squares < 0, 0),
                excluded=tuple(excluded.nonzero().flatten().tolist()),
                _verdicts=tuple(map(Verdict, verdicts.tolist())),
                _factors=tuple(factors.tolist()),
                _agreement=agreement,
            )

        return read


def _mask(chunks: tuple[int, ...], count: int, device: torch.device) -> Tensor | None:
    if not chunks:
        return None
    mask = torch.zeros(count, dtype=torch.bool, device="cpu")
    mask[list(chunks)] = True
    return mask.to(device, non_blocking=True)
