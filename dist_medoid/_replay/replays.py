"""What replays are run for: audits, and finding why a gradient was too large or not finite.

One chunk's batch is replayed on all ranks. If it is out of line on all, it is the data. If on its
own rank alone, it is the device or the code, whichever a comparison shows. When most ranks were
hit, each replays its own batch. A fault in the loss replays like bad data in every row, so rows
are named only while most of the batch is sound.
"""

import math
import statistics
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch

from .._exchanges.coordinator import CheckError, Coordinator
from .._incident import Cause
from .._model.batches.recorder import BatchRecorder, Forward
from .._model.batches.rows import heavy_rows
from .._model.info import ModelInfo, Place
from .._model.tensors import local
from .._text import list_rows, name_of_layer
from .non_finite import Origin, origin_of
from .replay_comparison import ComparisonResult, ReplayComparison
from .replayer import Replayer, ReplayResult
from .tracer import Tracer

_NEARLY = 0.7  # of the real gradient's norm
_ALONE = 1.5  # times the other ranks' norm
_GROSS = 0.1
_SOUND = 3  # times the usual norm, at most
_FEWEST_PARTS, _MOST_RANKS_NAMED = 4, 4


@dataclass(frozen=True)
class ChunkCase:
    """One chunk that was out of line."""

    ranks: Sequence[int]  # the chunk's
    turn: int
    turns: int
    parameters: Sequence[str]  # those in which it was out of line
    norm: float  # there, with any loss scale; inf if it was not finite
    usual: float  # the other chunks' median there


@dataclass(frozen=True)
class Explanation:
    """What replays have shown of an incident."""

    cause: Cause = "unknown"
    rank: int | None = None  # whose batch it is about
    layer: str | None = None
    rows: tuple[int, ...] = ()
    samples: tuple[int | str, ...] = ()  # of `rows`, or with no rows of the whole batch
    sentence: str = ""
    has_rows: bool = True  # whether the batch could be split into rows at all
    comparison: ComparisonResult = field(default_factory=ComparisonResult)


class _Summary(NamedTuple):
    """Of one rank's replay."""

    size: float
    norms: Mapping[str, float]  # only from a few ranks, since it is long
    rows: int
    repeats: bool
    origin: Origin | None


class Replays:
    """Each method is a collective, and raises `CheckError` on all ranks if it can't be done."""

    def __init__(
        self,
        model: ModelInfo,
        recorder: BatchRecorder,
        coordinator: Coordinator,
        places: Sequence[Place],
        *,
        keeps_proofs: bool,
    ) -> None:
        self._model, self._recorder = model, recorder
        self._coordinator, self._places = coordinator, places
        self._comparison = ReplayComparison(coordinator, keeps_proofs=keeps_proofs)
        self._replayer = Replayer(model, recorder, coordinator)

    def audit(self, source: int, faulty: Collection[int]) -> tuple[ComparisonResult, bool]:
        """Have all ranks replay that rank's batch. Also says whether their weights differed."""
        replayer = self._replayer
        if all(self._coordinator.gather(self._has_nan)):  # all would agree, and prove nothing
            raise CheckError("the weights hold NaN")
        with replayer.borrowing(source, 0, seeded=True) as batch:

            def run(**options: Any) -> Tracer:
                replayer.run(batch, tracer := Tracer(replayer.device, **options), measures=False)
                return tracer

            return self._comparison.run(run, faulty), replayer.has_met_other_weights

    def repeat_own(self, turn: int, before: Callable[[], None]) -> bool:
        """Replay this rank's own batch. Says whether its backward drew random numbers."""
        return self._replayer.run(turn, measures=False, before=before).draws_in_backward

    def explain_chunk(self, case: ChunkCase, convicted: Collection[int]) -> Explanation:
        """Find why one chunk was out of line. The `convicted` ranks' word does not count."""
        own = self._summaries(case.turn, case)
        source = max(case.ranks, key=lambda rank: own[rank].size)
        peers = [summary for rank, summary in enumerate(own) if rank not in case.ranks]
        if not peers and case.turns > 1:
            peers = self._summaries((case.turn + 1) % case.turns, case)
        usual = statistics.median_low(peer.size for peer in peers) if peers else 0
        needed = _needed(case, usual)
        if own[source].size < needed or not own[source].repeats:
            return Explanation("unknown", source)
        with self._replayer.borrowing(source, case.turn, seeded=False) as batch:
            found = self._explain(case, batch, source, peers, usual, convicted)
        if found.cause != "data":
            return found
        samples = self._coordinator.share(source, lambda: self._samples(case.turn, found.rows))
        return replace(found, samples=samples)

    def explain_non_finite(self) -> Explanation:
        """Find where a NaN began that most ranks had, before the optimizer has stepped on it."""

        def origin() -> Origin | None:
            tracer = Tracer(self._replayer.device, finds_nan=True)
            count = self._replayer.run(0, tracer, measures=False).rows
            found = origin_of(tracer)
            return found and found._replace(rows=_if_few(found.rows, count))

        everyones = self._coordinator.gather(origin)
        if not (origins := {rank: own for rank, own in enumerate(everyones) if own}):
            return Explanation()
        (((began, layer), _),) = Counter(own[:2] for own in origins.values()).most_common(1)
        rows = [own.rows if own else () for own in everyones]
        if began == "input" or 2 * sum(map(bool, rows)) > len(origins):
            return self._in_the_data(rows, layer, first=min(origins))
        if began == "loss":
            return Explanation("loss", 0, layer, sentence="The model's outputs were finite.")
        sentence = f"It began in the {began} of {name_of_layer(layer or '')}."
        return Explanation("unknown", 0, layer, sentence=sentence)

    def explain_spike(self, usual_share: float, *, is_in_loss: bool) -> Explanation:
        """Find where a spike on most ranks began. The usual norm is `usual_share` of its own."""
        coordinator, own = self._coordinator, self._coordinator.wire.rank

        def size(rows: range | None) -> tuple[float, int]:
            result = self._replayer.run(0, rows=rows)
            return math.hypot(*result.norms().values()), result.rows

        def replay(rows: range | None, *, is_done: bool = False) -> tuple[float, bool]:
            """Ranks that are done go on until all are, since a model may have collectives."""
            everyones = coordinator.gather(lambda: (size(rows)[0], is_done))
            return everyones[own][0], all(done for _, done in everyones)

        whole, count = coordinator.gather(lambda: size(None))[own]
        sound = _SOUND * usual_share * whole
        found = heavy_rows(lambda parts: [replay(r)[0] for r in parts], count, _FEWEST_PARTS, sound)
        while not replay(None, is_done=True)[1]:
            pass
        rows = coordinator.gather(lambda: found)
        if 2 * sum(map(bool, rows)) > len(rows):
            return self._in_the_data(rows, None, next(r for r, some in enumerate(rows) if some))
        if is_in_loss and not any(rows):
            text = "The model's outputs were of their usual size, and the loss's gradient was not."
            return Explanation("loss", 0, sentence=text)
        return Explanation(rank=0)

    def _has_nan(self) -> bool:
        weights = [w for w in self._model.weights().values() if w.requires_grad]
        largest = [w.amax() for w in map(local, weights) if w.is_floating_point() and w.numel()]
        return bool(largest and torch.stack([each.isnan() for each in largest]).any())

    def _in_the_data(
        self, rows: Sequence[tuple[int, ...]], layer: str | None, first: int
    ) -> Explanation:
        """From each rank's offending rows, which are named as `rows` only if they are the same."""
        own = rows[self._coordinator.wire.rank]
        names = self._coordinator.gather(lambda: self._recorder.samples(0, own))
        samples, kinds = tuple(name for some in names for name in some), set(filter(None, rows))
        if len(kinds) < 2:
            return Explanation("data", first, layer, max(kinds, default=()), samples)
        each = [f"{list_rows(r)} of rank {self._places[i][0]}" for i, r in enumerate(rows) if r]
        more = len(each) - _MOST_RANKS_NAMED
        text = "; ".join(each[:_MOST_RANKS_NAMED]) + (f", and of {more} more" if more > 0 else "")
        return Explanation("data", first, layer, (), samples, f"It began in {text}.")

    def _samples(self, turn: int, rows: Sequence[int]) -> tuple[int | str, ...]:
        return self._recorder.samples(turn, rows) if rows else self._recorder.all_samples(turn)

    def _explain(
        self,
        case: ChunkCase,
        batch: Sequence[Forward],
        source: int,
        peers: Sequence[_Summary],
        usual: float,
        convicted: Collection[int],
    ) -> Explanation:
        replayer, coordinator, firsts = self._replayer, self._coordinator, list[_Summary]()
        is_nan, needed = math.isinf(case.norm), _needed(case, usual)

        def run(**options: Any) -> Tracer:
            tracer = Tracer(replayer.device, finds_nan=is_nan and not firsts, **options)
            result = replayer.run(batch, tracer)
            firsts.append(self._summary(result, case, origin_of(tracer) if not firsts else None))
            return tracer

        compared = self._comparison.run(run, set(convicted) - {source})
        summaries = coordinator.gather(lambda: firsts[0])
        trusted = [r for r in range(len(summaries)) if r not in {*convicted, *compared.faults}]
        others = [summaries[rank] for rank in trusted if rank != source] or summaries
        typical = sorted(others, key=lambda summary: summary.size)[(len(others) - 1) // 2]
        is_alone = summaries[source].size > _ALONE * typical.size
        if (fault := compared.faults.get(source)) and (is_alone or fault.gap > _GROSS):
            return Explanation("device", source, fault.site.layer, comparison=compared)
        if (split := compared.splits.get(source)) and is_alone and split.is_code:
            return Explanation("code", source, split.site.layer, comparison=compared)
        is_gross = split is not None and split.gap > _GROSS
        if is_alone or is_gross or typical.size < needed or compared.dispute:
            return Explanation("unknown", source, comparison=compared)

        found = Explanation("data", source, has_rows=typical.rows > 0, comparison=compared)
        if is_nan:
            origin = typical.origin or Origin()
            if math.isinf(usual) and origin.began != "input":  # the weights may spoil any batch
                return Explanation("unknown", source, origin.layer, comparison=compared)
            rows = _if_few(origin.rows, typical.rows)
            return replace(found, layer=origin.layer, rows=rows)
        sound = _SOUND * usual or needed
        rows = self._heavy_rows(case, batch, typical.rows, trusted, sound) if trusted else ()
        detailed = next((summary for summary in others if summary.norms), typical)
        return replace(found, layer=_first_large_layer(detailed, peers), rows=rows)

    def _heavy_rows(
        self,
        case: ChunkCase,
        batch: Sequence[Forward],
        count: int,
        trusted: Sequence[int],
        sound: float,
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
        self, batch: Sequence[Forward] | int, case: ChunkCase, rows: range | None = None
    ) -> list[_Summary]:
        run = self._replayer.run
        return self._coordinator.gather(lambda: self._summary(run(batch, rows=rows), case))

    def _summary(
        self, result: ReplayResult, case: ChunkCase, origin: Origin | None = None
    ) -> _Summary:
        norms = result.norms()
        # A head that the loss applies is outside the replay, and then its error speaks for it.
        among = [norms[name] for name in case.parameters if name in norms] or [result.error()]
        is_detailed = self._coordinator.wire.rank < 16
        return _Summary(
            math.hypot(*among), norms if is_detailed else {}, result.rows, result.repeats, origin
        )


def _if_few(rows: tuple[int, ...], count: int) -> tuple[int, ...]:
    return rows if 2 * len(rows) <= count else ()


def _needed(case: ChunkCase, usual: float) -> float:
    """A replay repeats the fault if it comes near it, or nearer to it than to the usual."""
    if math.isinf(case.norm):
        return math.inf
    # By ratio where there is one, since a replay may leave out a part of the gradient.
    norm = usual * case.norm / case.usual if 0 < usual < math.inf and case.usual else case.norm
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
