"""Turning distances into each chunk's status and weight. Runs on the host, on M x M numbers."""

import math
from collections.abc import Collection
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._kernels.distances import unpack
from .._kernels.weights import LARGEST_NORM, scaler_must_skip
from .._monitor.health import Suspicions
from .._monitor.step import ChunkStats, ChunkStatus, Step
from .._rules import DistanceRule, Rule, RuleError
from .._rules.distance import find_inliers, find_medoid
from .._rules.names import RuleKind, kind_of
from .context import flags_of

_CPU = torch.device("cpu")
_STATUSES = np.array(list(ChunkStatus), object)


def plain_weights(squares: Tensor, chunks: int, rule: Rule) -> Tensor:
    """Weigh the finite chunks by the rule's definition alone, from `squared_distances`."""
    distances, norms = unpack(squares, chunks)
    finite = (norms < LARGEST_NORM).nonzero().flatten().tolist()
    return _weights(rule, distances, finite) if finite else torch.zeros_like(norms)


def decide(
    squares: Tensor,
    rule: Rule,
    stats: ChunkStats,
    suspicions: Suspicions,
    absent: Collection[int],
) -> Step:
    """Apply `rule` as training needs it, allowing for zero chunks and suspects: see `_weigh`."""
    chunks = len(stats.agreement)
    distances, norms = unpack(squares, chunks)
    statuses = torch.where(norms < LARGEST_NORM, ChunkStatus.INLIER, ChunkStatus.NON_FINITE)
    statuses[list(absent)] = ChunkStatus.ABSENT
    usable = (statuses == ChunkStatus.INLIER).nonzero().flatten().tolist()
    scores, weights = torch.full_like(norms, math.inf), torch.zeros_like(norms)
    selected: int | None = None
    left_out: list[int] = []

    if stats.loss_scale and scaler_must_skip(
        statuses == ChunkStatus.NON_FINITE, chunks - len(absent), flags_of(suspicions, chunks)
    ):
        usable = []
    if usable:
        own_norms = stats.own_norms(norms).tolist()
        zeros = [chunk for chunk in usable if own_norms[chunk] == 0]
        zeros = zeros if len(zeros) < len(usable) else []
        # With the suspects, since that is how their recovery shows.
        moving = _without(usable, zeros)
        is_outlier = ~find_inliers(_among(distances, moving))
        statuses[torch.tensor(moving, device=_CPU)[is_outlier]] = ChunkStatus.OUTLIER

        if kind_of(rule) is RuleKind.TRIMS and stats.accumulating:
            zeros = []  # counting them unread would shrink the earlier results
        weights, judged, left_out = _weigh(rule, distances, usable, zeros, suspicions)
        among = _among(distances, judged)
        scores[judged] = among.sum(1)
        selected = judged[find_medoid(among)]
        if weights[selected] == 0:
            selected = int(scores.masked_fill(weights == 0, math.inf).argmin())

    scale = stats.loss_scale or 1.0
    return Step(
        selected=selected,
        discarded=selected is None,
        scores=scores / scale,
        norms=norms / scale,
        weights=weights,
        excluded=tuple(left_out),
        _verdicts=statuses_of(statuses.numpy()),
        _findings=stats,
    )


def _weigh(
    rule: Rule, distances: Tensor, usable: list[int], zeros: list[int], suspicions: Suspicions
) -> tuple[Tensor, list[int], list[int]]:
    """Return the weights, the chunks that the rule was shown, and the suspects left out.

    Where noise dominates, zero is nearer to every gradient than they are to each other. So a chunk
    that is zero, or known to be small, would win every step and training would stand still.
    """

    def may_leave_out(suspects: Collection[int]) -> list[int]:
        chosen = [chunk for chunk in usable if chunk in suspects]
        return chosen if 2 * len(chosen) < len(usable) and _without(usable, chosen, zeros) else []

    kind, left_out = kind_of(rule), may_leave_out(suspicions.excluded)
    judged, zeros = _without(usable, left_out), _without(zeros, left_out)
    if kind is not RuleKind.UNKNOWN and (
        kind is not RuleKind.TRIMS or 2 * len(zeros) >= len(judged)
    ):
        judged = _without(judged, zeros)
    weights = _weights(rule, distances, judged)

    if isinstance(rule, DistanceRule) and (zeros or suspicions.small):
        with_small = may_leave_out({*left_out, *suspicions.small}) or left_out
        winners = (weights == weights.max()).nonzero().flatten().tolist()
        if not _without(winners, zeros, with_small):
            judged, left_out = _without(judged, zeros, with_small), with_small
            weights = _weights(rule, distances, judged)

    if kind is RuleKind.PICKS and len(judged) == 2:  # they always tie
        weights.zero_()[min(judged, key=suspicions.last_chosen.__getitem__)] = 1
    elif kind in (RuleKind.AVERAGES, RuleKind.TRIMS) and (hidden := _without(zeros, judged)):
        # They add nothing to the sum, but count in the mean, as they do under stock DDP.
        kept = int(weights.count_nonzero())
        weights *= kept / (kept + len(hidden))
        if kind is RuleKind.AVERAGES:
            weights[hidden] = weights.max()
    return weights, judged, left_out


def statuses_of(numbers: NDArray[Any]) -> tuple[ChunkStatus, ...]:
    return tuple(_STATUSES[numbers.astype(np.int64)].tolist())  # calling an enum is slow


def packet_size(chunks: int) -> int:
    return 7 * chunks + 2


def encode(step: Step) -> Tensor:
    """Pack `step` into float64 values, for sending to the other ranks."""
    stats = step._findings
    assert stats is not None
    selected = -1 if step.selected is None else step.selected
    excluded = [chunk in step.excluded for chunk in range(len(step.norms))]
    numbers = step.scores.new_tensor([*step._verdicts, *excluded, stats.loss_scale, selected])
    rows = [step.scores, step.norms, step.weights, stats.agreement, stats.added_norms]
    return torch.cat([stats.messages, *rows, numbers])


def decode(packet: Tensor, messages_length: int = 0) -> Step:
    messages, packet = packet[:messages_length], packet[messages_length:]
    scores, norms, weights, agreement, added_norms, statuses, excluded = packet[:-2].view(7, -1)
    loss_scale, selected = packet[-2:].tolist()
    return Step(
        selected=int(selected) if selected >= 0 else None,
        discarded=selected < 0,
        scores=scores,
        norms=norms,
        weights=weights,
        excluded=tuple(excluded.nonzero().flatten().tolist()),
        _verdicts=statuses_of(statuses.numpy()),
        _findings=ChunkStats(agreement, added_norms, loss_scale, messages),
    )


def _without(chunks: list[int], *unwanted: list[int]) -> list[int]:
    dropped = set().union(*unwanted)
    return [chunk for chunk in chunks if chunk not in dropped]


def _among(distances: Tensor, chunks: list[int]) -> Tensor:
    """Select the distances among `chunks`. Don't write to them: with every chunk, it is no copy."""
    if len(chunks) == len(distances):
        return distances
    return torch.from_numpy(distances.numpy().take(chunks, 0).take(chunks, 1))  # torch's is slower


def _weights(rule: Rule, distances: Tensor, chunks: list[int]) -> Tensor:
    """Return a weight for every chunk, after showing the rule `chunks` alone."""
    count, everyones = len(chunks), distances.new_zeros(len(distances))
    if not isinstance(rule, DistanceRule):
        everyones[chunks] = 1 / count
        return everyones
    among = _among(distances, chunks)
    given = rule.function(among.clone() if kind_of(rule) is RuleKind.UNKNOWN else among)
    weights = torch.empty(0)
    with suppress(TypeError, ValueError, RuntimeError):  # it need not be numbers at all
        weights = torch.as_tensor(given, dtype=torch.float64, device="cpu")
    if weights.shape != (count,) or not (weights.min() >= 0 and 0 < weights.sum() < math.inf):
        raise RuleError(
            f"a DistanceRule must return {count} finite, non-negative weights, not all zero; "
            f"got {given.tolist() if isinstance(given, Tensor) else given!r:.200}"
        )
    everyones[chunks] = weights / weights.sum()
    return everyones
