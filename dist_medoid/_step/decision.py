"""From distances to a verdict on each chunk. Runs on the host, on M x M numbers."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from enum import IntEnum

import torch
from torch import Tensor

from .._kernels.distances import unpack
from .._rules import DistanceRule, Rule
from .._rules.distance import find_inliers, find_medoid

_LARGEST_NORM = 1e150  # beyond it, squared distances overflow float64


class Verdict(IntEnum):
    INLIER = 0
    OUTLIER = 1
    NON_FINITE = 2
    ABSENT = 3  # its rank has run out of data under `Join`


@dataclass(frozen=True, eq=False)
class Step:
    """What one step did. Every rank holds the same values.

    The `mean` rule measures nothing: it leaves `selected` None and the rest empty.

    Attributes:
        selected: The chunk whose gradient was taken, or for a rule that blends, the most central
            one in the blend. Its buffers became the model's.
        discarded: Whether too few chunks were finite to use any. The gradient is then NaN.
        scores: Each chunk's sum of distances to the finite chunks; inf if it was left out.
        norms: Each chunk's gradient norm.
        weights: Each chunk's share of the result; equal for a per-coordinate rule.
    """

    selected: int | None = None
    discarded: bool = False
    scores: Tensor = field(default_factory=lambda: torch.empty(0))
    norms: Tensor = field(default_factory=lambda: torch.empty(0))
    weights: Tensor = field(default_factory=lambda: torch.empty(0))
    _verdicts: tuple[Verdict, ...] = field(default=(), repr=False)
    _clip_factor: Tensor | None = field(default=None, repr=False)

    @property
    def non_finite(self) -> tuple[int, ...]:
        """The chunks that held NaN or Inf."""
        return self._having(Verdict.NON_FINITE)

    @property
    def outliers(self) -> tuple[int, ...]:
        """The finite chunks over 3 typical distances from the medoid."""
        return self._having(Verdict.OUTLIER)

    @property
    def rejected(self) -> tuple[int, ...]:
        """The non-finite chunks, and the outliers that were not selected."""
        return tuple(sorted({*self.non_finite, *self.outliers}.difference([self.selected])))

    @property
    def clipped(self) -> bool:
        """Whether the result was scaled down. On a GPU, reading this waits for the step."""
        return self._clip_factor is not None and bool(self._clip_factor < 1)

    def _having(self, verdict: Verdict) -> tuple[int, ...]:
        return tuple(chunk for chunk, given in enumerate(self._verdicts) if given == verdict)


def decide(
    squares: Tensor,
    chunks: int,
    rule: Rule,
    *,
    absent: Collection[int] = (),
    loss_scale: float | None = None,
) -> Step:
    """Apply `rule` to the finite chunks. `squares` comes from `squared_distances`."""
    distances, norms = unpack(squares, chunks)
    verdicts = torch.where(norms < _LARGEST_NORM, Verdict.INLIER, Verdict.NON_FINITE)
    verdicts[list(absent)] = Verdict.ABSENT
    usable = (verdicts == Verdict.INLIER).nonzero().flatten()
    scores, weights = torch.full_like(norms, math.inf), torch.zeros_like(norms)
    selected = None

    # A GradScaler lowers its scale only when it sees an overflow, so don't hide a widespread one.
    overflowed = loss_scale is not None and 2 * len(usable) <= chunks - len(absent)
    if len(usable) and not overflowed:
        distances = distances[usable][:, usable]
        scores[usable] = distances.sum(1)
        verdicts[usable[~find_inliers(distances)]] = Verdict.OUTLIER
        shares = _shares(rule, distances)
        weights[usable] = shares
        central = find_medoid(distances)
        if shares[central] == 0:
            central = int(scores[usable].masked_fill(shares == 0, math.inf).argmin())
        selected = int(usable[central])

    scale = loss_scale or 1.0
    verdict_tuple = tuple(map(Verdict, verdicts.tolist()))
    return Step(selected, selected is None, scores / scale, norms / scale, weights, verdict_tuple)


def encode(step: Step) -> Tensor:
    """`step` as 4M + 1 float64 values, for sending to the other ranks."""
    selected = -1 if step.selected is None else step.selected
    whole_numbers = step.scores.new_tensor([*step._verdicts, selected])
    return torch.cat([step.scores, step.norms, step.weights, whole_numbers])


def decode(packet: Tensor) -> Step:
    scores, norms, weights, verdicts = packet[:-1].view(4, -1)
    selected = int(packet[-1]) if packet[-1] >= 0 else None
    verdict_tuple = tuple(map(Verdict, verdicts.tolist()))
    return Step(selected, selected is None, scores, norms, weights, verdict_tuple)


def _shares(rule: Rule, distances: Tensor) -> Tensor:
    count = len(distances)
    if not isinstance(rule, DistanceRule):
        return distances.new_full((count,), 1 / count)
    weights = torch.as_tensor(rule.function(distances.clone()), dtype=torch.float64, device="cpu")
    if weights.shape != (count,) or not (weights.min() >= 0 and 0 < weights.sum() < math.inf):
        raise ValueError(
            f"a DistanceRule must return {count} finite, non-negative weights, not all zero; "
            f"got {weights.tolist()}"
        )
    return weights / weights.sum()
