"""The proof that convicts a device: one operator, equal inputs, and another result.

The difference must be beyond that operator's rounding, and the other ranks must show that a right
result can be had, again and again. The truth is the majority's result. Where there is no majority,
it is float64's on the host.
"""

import math
import statistics
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._kernels.windows import Floats
from .op_check import OpReading
from .trace_diff import FEW_CELLS, differences

_APART = 4  # times as far from the truth as the sound ranks are
_MOST_CANDIDATES = 15  # for the medoid, so that the work grows with the ranks and not their square
_SUMS_ROUNDING = 2e-6  # of the cells themselves


class OpResults(NamedTuple):
    """What one rank got in two runs of one operator. It examined the second."""

    reading: OpReading
    inputs: int  # a hash, which is cheaper than the reading's checksum, and weaker
    earlier: tuple[int, Floats] | None  # the first run's hash and result


@dataclass
class Judgement:
    """Which ranks got one operator wrong."""

    faults: dict[int, float] = field(default_factory=dict)  # how far off, as a share of the norm
    dispute: tuple[tuple[int, int], float] | None = None  # two ranks that each repeat a result


class _Group:
    """The runs that had the same inputs, by rank."""

    def __init__(self, readings: Sequence[OpReading], results: dict[int, list[Floats]]) -> None:
        self.results, self.is_smooth = results, all(each.is_smooth for each in readings)
        self._rounding = statistics.median_low(each.rounding for each in readings)
        self._rounding_of_one = statistics.median_low(each.rounding_of_one for each in readings)
        self.medoid = _medoid_of([each.result for each in readings])
        exact = [each.exact for each in readings if each.exact is not None]
        self.exact = np.median(exact, axis=0) if exact else None

    def excess(self, result: Floats, truth: Floats) -> float:
        """A result's distance from the truth, over what rounding allows."""
        distance, moved = differences(result, truth)
        whole = self._rounding
        if moved <= FEW_CELLS:
            largest = np.abs(np.nan_to_num(truth, nan=0, posinf=0, neginf=0)).max()
            whole = min(whole, self._rounding_of_one + _SUMS_ROUNDING * largest)
        return 0 if not distance or math.isinf(whole) else float(distance) / max(whole, 1e-300)

    def excesses(self, truth: Floats) -> dict[int, float]:
        return {r: max(self.excess(one, truth) for one in own) for r, own in self.results.items()}

    def gap(self, rank: int, truth: Floats) -> float:
        scale = float(np.linalg.norm(np.nan_to_num(truth, nan=0, posinf=0, neginf=0)))
        distance = max(float(differences(one, truth)[0]) for one in self.results[rank])
        return distance / scale if scale else math.inf


def _medoid_of(results: Sequence[Floats]) -> Floats:
    some = np.stack(results[:: -(-len(results) // _MOST_CANDIDATES)])
    costs = [np.minimum(differences(some, one)[0], 1e100).sum() for one in some]
    return some[int(np.argmin(costs))]  # type: ignore[no-any-return]


def judge(results: Mapping[int, OpResults]) -> Judgement:
    """Judge one operator from each rank's results."""
    groups, found = _groups_of(results), Judgement()
    from_exact: dict[int, tuple[float, float]] = {}
    for group in groups:
        by_exact = {} if group.exact is None else group.excesses(group.exact)
        is_medoid_sound = group.exact is None or group.excess(group.medoid, group.exact) <= 1
        for rank in _beyond(group.excesses(group.medoid), len(group.results) // 2 + 1):
            if is_medoid_sound or by_exact[rank] > 1:
                found.faults[rank] = group.gap(rank, group.medoid)
        # A rank that is alone with its inputs has only float64 for a witness.
        if len(group.results) > 1 or group.is_smooth:
            for rank, excess in by_exact.items():
                assert group.exact is not None
                both = excess, group.gap(rank, group.exact)
                from_exact[rank] = max(both, from_exact.get(rank, both))
    excesses = {rank: excess for rank, (excess, _) in from_exact.items()}
    for rank in _beyond(excesses, -(-len(results) // 2)):
        found.faults.setdefault(rank, from_exact[rank][1])
    if not found.faults:
        found.dispute = next(filter(None, map(_dispute_in, groups)), None)
    return found


def _groups_of(results: Mapping[int, OpResults]) -> list[_Group]:
    readings: dict[int, list[OpReading]] = defaultdict(list)  # by their inputs' checksum
    runs: dict[int, dict[int, list[Floats]]] = defaultdict(lambda: defaultdict(list))
    checksums = {t.inputs: t.reading.inputs for t in results.values()}
    for rank, (reading, inputs, earlier) in results.items():
        readings[reading.inputs].append(reading)
        runs[reading.inputs][rank].append(reading.result)
        if earlier is not None and earlier[0] in checksums:
            same = reading.inputs if earlier[0] == inputs else checksums[earlier[0]]
            runs[same][rank].append(earlier[1])
    return [_Group(readings[checksum], own) for checksum, own in runs.items()]


def _beyond(excesses: Mapping[int, float], witnesses: int) -> list[int]:
    """The ranks that are beyond rounding, while so many others are well within it."""
    ordered = sorted(excesses.values())
    if len(ordered) <= witnesses or (usual := ordered[witnesses - 1]) > 1:
        return []
    return [rank for rank, excess in excesses.items() if excess > max(1, _APART * usual)]


def _dispute_in(group: _Group) -> tuple[tuple[int, int], float] | None:
    """Two ranks that disagree. That is only noise unless every rank repeats its own result."""
    if any(len(own) < 2 or group.excess(*own) > 1 / _APART for own in group.results.values()):
        return None
    excesses = group.excesses(group.medoid)
    nearest, furthest = (pick(excesses, key=excesses.__getitem__) for pick in (min, max))
    if excesses[furthest] <= 1:
        return None
    return (min(nearest, furthest), max(nearest, furthest)), group.gap(furthest, group.medoid)
