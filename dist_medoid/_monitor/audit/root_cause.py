"""Why a chunk was too large or not finite, from replays of its batch.

If the replay is out of line on all ranks, it is the data. If on that rank alone, it is the device.
If on none, it has passed, or lay outside the model. A fault in the loss replays like bad data in
every row, so rows are named only while most of the batch is sound.
"""

import math
import statistics
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

from ..incidents.incident import Cause
from .coordinator import Ask, Task
from .traces import Trace
from .vote import GROSS, Jury, Verdict

_NEARLY = 0.7  # of the real gradient's norm: the weights have moved by a step since
_ALONE = 1.5  # times the other ranks' norm
_HEAVY = 0.5  # of the heaviest row's norm
_SOUND = 3  # times the usual norm, at most
_MOST_ROUNDS, _FEWEST_PARTS = 8, 4


@dataclass(frozen=True)
class Case:
    ranks: Sequence[int]  # the chunk's
    turn: int
    parameters: Sequence[str]  # those in which it was out of line
    norm: float  # its gradient's there, with any loss scale; inf if it was not finite


@dataclass(frozen=True)
class Finding:
    cause: Cause
    rank: int
    layer: str | None = None
    rows: tuple[int, ...] = ()
    verdict: Verdict = field(default_factory=Verdict)


def find_cause(
    ask: Ask, case: Case, jury: Jury, ranks: int, turns: int, convicted: Collection[int]
) -> Finding:
    def size(trace: Trace) -> float:
        return trace.gradient_norm(case.parameters)

    own = ask([Task(rank, case.turn) for rank in range(ranks)])
    source = max(case.ranks, key=lambda rank: size(own[rank]))
    peers = [trace for rank, trace in enumerate(own) if rank not in case.ranks]
    if not peers and turns > 1:
        peers = ask([Task(0, (case.turn + 1) % turns)])
    usual = statistics.median_low(map(size, peers)) if peers else 0
    needed = case.norm if math.isinf(case.norm) else _needed(case.norm, usual)
    if size(own[source]) < needed or not own[source].repeats:
        return Finding("unknown", source)

    task = Task(source, case.turn, fine=True)
    traces = ask([task] * ranks)
    verdict = jury.judge(traces, lambda: ask([task] * ranks))
    others = [trace for rank, trace in enumerate(traces) if rank != source] or traces
    typical = sorted(others, key=size)[(len(others) - 1) // 2]
    faults = [f for f in (*verdict.convictions.values(), *verdict.disputes) if source in f.ranks]
    layer = faults[0].probe.layer if faults else None
    gross = [fault for fault in faults if fault.size > GROSS]
    if size(traces[source]) > _ALONE * size(typical) or (gross and len(gross[0].ranks) == 1):
        return Finding("device", source, layer, verdict=verdict)
    if gross or size(typical) < needed:
        return Finding("unknown", source, layer, verdict=verdict)

    if math.isinf(case.norm):
        layer, rows = typical.first_non_finite or (None, ())
        if math.isinf(usual) and not typical.has_non_finite_inputs:  # the weights spoil any batch
            return Finding("unknown", source, layer, verdict=verdict)
        return Finding("data", source, layer, rows * (2 * len(rows) <= typical.rows), verdict)
    trusted = [r for r in range(ranks) if r not in convicted and r not in verdict.convictions]

    def measure(parts: Sequence[range]) -> list[float]:
        sizes: list[float] = []
        while dealt := dict(zip(trusted, parts[len(sizes) :], strict=False)):
            masked = (replace(task, fine=False, rows=dealt.get(rank)) for rank in range(ranks))
            sizes += [size(t) for rank, t in enumerate(ask(list(masked))) if rank in dealt]
        return sizes

    at_once, sound = max(len(trusted), _FEWEST_PARTS), _SOUND * usual or needed
    rows = heavy_rows(measure, typical.rows, at_once, sound) if trusted else ()
    return Finding("data", source, _first_large_layer(typical, peers), rows, verdict)


def _needed(norm: float, usual: float) -> float:
    """A replay repeats the fault if it comes near it, or nearer to it than to the usual."""
    return min(_NEARLY * norm, math.sqrt(norm * usual) or math.inf)


def heavy_rows(
    measure: Callable[[Sequence[range]], list[float]], count: int, at_once: int, sound: float
) -> tuple[int, ...]:
    """The rows with the largest gradients, or none if most rows are out of line.

    `measure` gives the norm of each range's gradient. A sound batch's is at most `sound`.
    """
    sizes, bar = {range(count): math.inf}, 0.0
    for _ in range(_MOST_ROUNDS):
        parts: list[range] = []
        for rows in sorted(sizes, key=sizes.__getitem__, reverse=True):
            pieces = min(len(rows), at_once)
            if 1 < pieces <= at_once - len(parts) and sizes[rows] > bar:
                del sizes[rows]
                ends = (rows.start + len(rows) * piece // pieces for piece in range(pieces + 1))
                parts += [range(*pair) for pair in pairwise(ends)]
        if not parts:
            break
        sizes.update(zip(parts, measure(parts), strict=True))
        bar = _HEAVY * max(size / math.sqrt(len(rows)) for rows, size in sizes.items())
    # A range that is left whole is judged by its average row.
    each = {row: size / math.sqrt(len(rows)) for rows, size in sizes.items() for row in rows}
    if not each or statistics.median_low(each.values()) > min(bar, sound / math.sqrt(count)):
        return ()
    return tuple(sorted(row for row, size in each.items() if size > bar))


def _first_large_layer(trace: Trace, peers: Sequence[Trace]) -> str | None:
    """In backward's order, against the other chunks' gradients."""
    if not peers:
        return None
    norms, theirs = trace.gradient_norms(), [peer.gradient_norms() for peer in peers]
    usual = {name: statistics.median_low(own.get(name, 0) for own in theirs) for name in norms}
    least = 0.1 * statistics.median(usual.values()) or 1
    ratios = {name: norm / max(usual[name], least) for name, norm in norms.items()}
    bar = min(largest := max(ratios.values()), math.sqrt(largest))
    return next(name for name, ratio in ratios.items() if ratio >= bar).rpartition(".")[0]
