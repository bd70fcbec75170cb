"""Why a chunk was too large or not finite, from replays of its batch.

If the replay is out of line on all ranks, it is the data. If on that rank alone, it is the device
or the code, whichever an inquiry shows. A fault in the loss replays like bad data in every row, so
rows are named only while most of the batch is sound.
"""

import math
import statistics
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .._exchanges.coordinator import Coordinator
from .._model.batches.recorder import Forward
from .._model.batches.rows import heavy_rows
from .._monitor.incident import Cause
from .._monitor.step import OutlierBucket
from .non_finite import Origin, origin_of
from .replay_comparison import ComparisonResult, ReplayComparison
from .replayer import Replayer, ReplayResult
from .tracer import Tracer

_NEARLY = 0.7  # of the real gradient's norm
_ALONE = 1.5  # times the other ranks' norm
_GROSS = 0.1
_SOUND = 3  # times the usual norm, at most
_FEWEST_PARTS = 4


@dataclass(frozen=True)
class Case:
    ranks: Sequence[int]  # the chunk's
    turn: int
    turns: int
    parameters: Sequence[str]  # those in which it was out of line
    spot: OutlierBucket  # with any loss scale; its norm is inf if it was not finite


@dataclass(frozen=True)
class Explanation:
    cause: Cause
    rank: int
    layer: str | None = None
    rows: tuple[int, ...] = ()
    findings: ComparisonResult = field(default_factory=ComparisonResult)


class _Summary(NamedTuple):
    """Of one rank's replay."""

    size: float
    norms: Mapping[str, float]  # only from a few ranks, since it is long
    rows: int
    repeats: bool
    origin: Origin | None


class RootCause:
    """Each method is a collective."""

    def __init__(
        self, replayer: Replayer, coordinator: Coordinator, inquiry: ReplayComparison
    ) -> None:
        self._replayer, self._coordinator, self._inquiry = replayer, coordinator, inquiry

    def explain(self, case: Case, convicted: Collection[int]) -> Explanation:
        own = self._summaries(case.turn, case)
        source = max(case.ranks, key=lambda rank: own[rank].size)
        peers = [summary for rank, summary in enumerate(own) if rank not in case.ranks]
        if not peers and case.turns > 1:
            peers = self._summaries((case.turn + 1) % case.turns, case)
        usual = statistics.median_low(peer.size for peer in peers) if peers else 0
        needed = _needed(case.spot, usual)
        if own[source].size < needed or not own[source].repeats:
            return Explanation("unknown", source)
        with self._replayer.borrowing(source, case.turn, seeded=False) as batch:
            return self._explain(case, batch, source, peers, usual, convicted)

    def _explain(
        self,
        case: Case,
        batch: Sequence[Forward],
        source: int,
        peers: Sequence[_Summary],
        usual: float,
        convicted: Collection[int],
    ) -> Explanation:
        replayer, coordinator, firsts = self._replayer, self._coordinator, list[_Summary]()
        is_nan, needed = math.isinf(case.spot.norm), _needed(case.spot, usual)

        def run(**options: Any) -> Tracer:
            tracer = Tracer(replayer.device, finds_nan=is_nan and not firsts, **options)
            outcome = replayer.run(batch, tracer)
            firsts.append(self._summary(outcome, case, origin_of(tracer) if not firsts else None))
            return tracer

        findings = self._inquiry.run(run, set(convicted) - {source})
        summaries = coordinator.gather(lambda: firsts[0])
        trusted = [r for r in range(len(summaries)) if r not in {*convicted, *findings.faults}]
        others = [summaries[rank] for rank in trusted if rank != source] or summaries
        typical = sorted(others, key=lambda summary: summary.size)[(len(others) - 1) // 2]
        is_alone = summaries[source].size > _ALONE * typical.size
        if (fault := findings.faults.get(source)) and (is_alone or fault.gap > _GROSS):
            return Explanation("device", source, fault.site.layer, findings=findings)
        if (split := findings.splits.get(source)) and is_alone and split.is_code:
            return Explanation("code", source, split.site.layer, findings=findings)
        is_gross = split is not None and split.gap > _GROSS
        if is_alone or is_gross or typical.size < needed or findings.dispute:
            return Explanation("unknown", source, findings=findings)

        if is_nan:
            origin = typical.origin or Origin()
            if math.isinf(usual) and origin.began != "input":  # the weights may spoil any batch
                return Explanation("unknown", source, origin.layer, findings=findings)
            rows = origin.rows * (2 * len(origin.rows) <= typical.rows)
            return Explanation("data", source, origin.layer, rows, findings)
        sound = _SOUND * usual or needed
        rows = self._heavy_rows(case, batch, typical.rows, trusted, sound) if trusted else ()
        detailed = next((summary for summary in others if summary.norms), typical)
        return Explanation("data", source, _first_large_layer(detailed, peers), rows, findings)

    def _heavy_rows(
        self, case: Case, batch: Sequence[Forward], count: int, trusted: Sequence[int], sound: float
    ) -> tuple[int, ...]:
        def measure(parts: Sequence[range]) -> list[float]:
            sizes: list[float] = []
            while dealt := dict(zip(trusted, parts[len(sizes) :], strict=False)):
                rows = dealt.get(self._coordinator.wire.rank)
                summaries = self._summaries(batch, case, rows)
                sizes += [summaries[rank].size for rank in dealt]
            return sizes

        return heavy_rows(measure, count, max(len(trusted), _FEWEST_PARTS), sound)

    def _summaries(
        self, batch: Sequence[Forward] | int, case: Case, rows: range | None = None
    ) -> list[_Summary]:
        run = self._replayer.run
        return self._coordinator.gather(lambda: self._summary(run(batch, rows=rows), case))

    def _summary(self, outcome: ReplayResult, case: Case, origin: Origin | None = None) -> _Summary:
        norms = outcome.norms()
        # A head that the loss applies is outside the replay, and then its error speaks for it.
        among = [norms[name] for name in case.parameters if name in norms] or [outcome.error()]
        is_detailed = self._coordinator.wire.rank < 16
        return _Summary(
            math.hypot(*among), norms if is_detailed else {}, outcome.rows, outcome.repeats, origin
        )


def _needed(spot: OutlierBucket, usual: float) -> float:
    """A replay repeats the fault if it comes near it, or nearer to it than to the usual."""
    if math.isinf(spot.norm):
        return math.inf
    # By ratio where there is one, since a replay may leave out a part of the gradient.
    norm = usual * spot.norm / spot.usual if 0 < usual < math.inf and spot.usual else spot.norm
    return min(_NEARLY * norm, math.sqrt(norm * usual) or math.inf)


def _first_large_layer(summary: _Summary, peers: Sequence[_Summary]) -> str | None:
    """In backward's order, against the other chunks' gradients."""
    norms, theirs = summary.norms, [peer.norms for peer in peers if peer.norms]
    if not norms or not theirs:
        return None
    usual = {name: statistics.median_low(own.get(name, 0) for own in theirs) for name in norms}
    least = 0.1 * statistics.median(usual.values()) or 1
    ratios = {name: norm / max(usual[name], least) for name, norm in norms.items()}
    bar = min(largest := max(ratios.values()), math.sqrt(largest))
    first = next((name for name, ratio in ratios.items() if ratio >= bar), None)
    return first and first.rpartition(".")[0]
