"""Centered clipping: a blend of the chunks and of the last result, which it has to remember."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._exchanges.base import Exchange
from .._exchanges.exact import ExactExchange
from .._kernels.arithmetic import squared_distances_to, working_dtype
from .._monitor.step import ChunkStats, Step
from .._rules.centered import CenteredClipping
from .agreement import Members, SignAgreement
from .choosing import ReplicatedRuleReducer, RuleReducer
from .context import StepContext
from .reducer import Bucket


class Centre:
    """The last result, before `clip` and with no loss scale. It has a flat piece a parameter."""

    def __init__(self, zeros: list[Tensor]) -> None:
        self.pieces = zeros
        self._scale: Tensor | None = None
        # Under accumulation without `no_sync`: the results so far, which every chunk then holds.
        self._earlier: list[Tensor] = []

    def begin(self, scale: Tensor | None, *, accumulating: bool) -> None:
        self._scale = scale
        if not accumulating:
            self._earlier = []
        elif not self._earlier:
            self._earlier = [piece.clone() for piece in self.pieces]

    def among(self, members: Members, columns: slice) -> Tensor:
        """Copy some columns of the centre, scaled and accumulated as this step's gradients are."""
        flat = _joined(self.pieces, members, columns)
        if self._earlier:
            flat += _joined(self._earlier, members, columns)
        return flat if self._scale is None else flat.mul_(self._scale)

    def complete_(self, members: Members, result: Tensor, share: float, divisor: float = 1) -> None:
        """Add `share` of the centre to the chunks' blend in `result`, which becomes the centre.

        The gradients have been divided by `divisor`.
        """
        pieces = [self.pieces[member] for member in members]
        earlier = [self._earlier[member] for member in members if self._earlier]
        sizes = [len(piece) for piece in pieces]
        if share:  # worked out in the pieces, which are about to be replaced
            if earlier:
                torch._foreach_add_(pieces, earlier)
            if self._scale is not None:
                torch._foreach_mul_(pieces, self._scale)
            torch._foreach_mul_(pieces, share / divisor)
            torch._foreach_add_(result.split(sizes), pieces)
        if divisor != 1:
            result = result * divisor
        if self._scale is not None:
            result = (result / self._scale).nan_to_num_(0, 0, 0)  # an overflow would stay for good
        unscaled = result.split(sizes)
        torch._foreach_copy_(pieces, unscaled)
        if earlier:
            torch._foreach_sub_(pieces, earlier)
            torch._foreach_copy_(earlier, unscaled)


def _joined(pieces: Sequence[Tensor], members: Members, columns: slice) -> Tensor:
    parts, start = [], 0
    for member in members:
        parts.append(pieces[member][max(columns.start - start, 0) : max(columns.stop - start, 0)])
        start += len(pieces[member])
    return torch.cat(parts).to(working_dtype(parts[0]))


class CenteredReducer(RuleReducer):
    """Adds the centre to any `RuleReducer`. `squares` end with the distances from the centre."""

    rule: CenteredClipping
    centre: Centre

    def warm_up(self, dtype: torch.dtype) -> None:
        for kind in {dtype, torch.promote_types(dtype, torch.float32)}:  # the gaps are widened
            super().warm_up(kind)

    def begin(self, context: StepContext) -> None:
        super().begin(context)
        backward, scale = context.backward, context.loss_scale
        accumulating = backward.accumulating
        if backward.joinable:  # a rank that has joined knows neither
            own = torch.tensor([0.0 if scale is None else scale.item(), accumulating])
            agreed = self.wire.gather_everywhere(own.to(self.wire.device) * (not backward.absent))
            scale = None if scale is None else agreed[:, 0].max()
            accumulating = bool(agreed[:, 1].any())
        self.centre.begin(None if scale is None else scale.squeeze(), accumulating=accumulating)

    def centre_state(self) -> list[Tensor]:
        return list(self.centre.pieces)

    def load_centre(self, state: Sequence[Tensor]) -> None:
        ours = self.centre_state()
        if state and [part.shape for part in state] != [part.shape for part in ours]:
            raise ValueError("the state's centre is for a model with other parameters")
        for index, part in enumerate(ours):
            part.copy_(self._as_ours(state[index], part) if state else torch.zeros_like(part))

    def _as_ours(self, stored: Tensor, ours: Tensor) -> Tensor:
        return stored

    def _apply_rule(self, squares: Tensor, stats: ChunkStats, absent: list[int]) -> Step:
        chunks = self.layout.chunks
        step = super()._apply_rule(squares[:-chunks], stats, absent)
        gaps = squares[-chunks:].sqrt() / (stats.loss_scale or 1)
        return replace(step, weights=step.weights * self.rule.factors(gaps))


def centres_share(step: Step) -> float:
    total = float(step.weights.sum())
    return 0 if math.isclose(total, 1, rel_tol=1e-12) else 1 - total


class ReplicatedCenteredReducer(CenteredReducer, ReplicatedRuleReducer):
    """Centered clipping for a model that every rank holds whole, as it does the centre."""

    _exchange: ExactExchange

    def __init__(
        self, rule: CenteredClipping, agreement: SignAgreement, exchange: Exchange, centre: Centre
    ) -> None:
        super().__init__(rule, agreement, exchange, watch_only=False)
        self.centre = centre

    def finish(self, buckets: list[Bucket]) -> Step:
        step = super().finish(buckets)
        if not step.discarded:
            share = centres_share(step)
            for bucket in buckets:
                self.centre.complete_(bucket.members, bucket.rows[0], share)
        return step

    def _collect(self, buckets: list[Bucket]) -> Tensor:
        gaps = []
        for bucket, rows in zip(buckets, self._exchange.measured(), strict=True):
            ours = self.wire.columns(bucket.rows, self.wire.rank)
            gaps.append(squared_distances_to(rows, self.centre.among(bucket.members, ours)))
        total = self.wire.sum_on_root(torch.stack(gaps).sum(0))
        return torch.cat([super()._collect(buckets), total])
