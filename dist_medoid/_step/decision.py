"""From distances to a verdict on each chunk. Runs on the host, on M x M numbers."""

import math
from collections.abc import Collection

import torch
from torch import Tensor

from .._kernels.distances import unpack
from .._rules import DistanceRule, Rule
from .._rules.distance import find_inliers, find_medoid
from .outcome import LARGEST_NORM, Step, Verdict


def decide(
    squares: Tensor,
    chunks: int,
    rule: Rule,
    *,
    agreement: Tensor | None = None,
    absent: Collection[int] = (),
    excluded: Collection[int] = (),
    loss_scale: float | None = None,
) -> Step:
    """Apply `rule` to the finite chunks. `squares` comes from `squared_distances`."""
    distances, norms = unpack(squares, chunks)
    verdicts = torch.where(norms < LARGEST_NORM, Verdict.INLIER, Verdict.NON_FINITE)
    verdicts[list(absent)] = Verdict.ABSENT
    usable = (verdicts == Verdict.INLIER).nonzero().flatten()
    scores, weights = torch.full_like(norms, math.inf), torch.zeros_like(norms)
    selected, left_out = None, []

    # A GradScaler lowers its scale only when it sees an overflow, so don't hide a widespread one.
    overflowed = loss_scale is not None and 2 * len(usable) <= chunks - len(absent)
    if len(usable) and not overflowed:
        # Before any suspect is left out, since that is how its recovery shows.
        verdicts[usable[~find_inliers(distances[usable][:, usable])]] = Verdict.OUTLIER
        left_out = [chunk for chunk in usable.tolist() if chunk in excluded]
        if 2 * len(left_out) >= len(usable):
            left_out = []
        usable = usable[[chunk not in left_out for chunk in usable.tolist()]]
        distances = distances[usable][:, usable]
        scores[usable] = distances.sum(1)
        shares = _shares(rule, distances)
        weights[usable] = shares
        central = find_medoid(distances)
        if shares[central] == 0:
            central = int(scores[usable].masked_fill(shares == 0, math.inf).argmin())
        selected = int(usable[central])

    scale = loss_scale or 1.0
    return Step(
        selected=selected,
        discarded=selected is None,
        scores=scores / scale,
        norms=norms / scale,
        weights=weights,
        excluded=tuple(left_out),
        _verdicts=tuple(map(Verdict, verdicts.tolist())),
        _agreement=agreement,
    )


def packet_size(chunks: int) -> int:
    return 6 * chunks + 1


def encode(step: Step) -> Tensor:
    """`step` as float64 values, for sending to the other ranks."""
    assert step._agreement is not None
    selected = -1 if step.selected is None else step.selected
    excluded = [chunk in step.excluded for chunk in range(len(step.norms))]
    whole_numbers = step.scores.new_tensor([*step._verdicts, *excluded, selected])
    return torch.cat([step.scores, step.norms, step.weights, step._agreement, whole_numbers])


def decode(packet: Tensor) -> Step:
    scores, norms, weights, agreement, verdicts, excluded = packet[:-1].view(6, -1)
    selected = int(packet[-1]) if packet[-1] >= 0 else None
    return Step(
        selected=selected,
        discarded=selected is None,
        scores=scores,
        norms=norms,
        weights=weights,
        excluded=tuple(excluded.nonzero().flatten().tolist()),
        _verdicts=tuple(map(Verdict, verdicts.tolist())),
        _agreement=agreement,
    )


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
