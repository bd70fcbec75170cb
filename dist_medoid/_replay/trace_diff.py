"""One rank's trace beside another's: where a difference begins, and what may have begun it.

This only raises suspicions. A difference that an operator merely passes on is nothing new, so
rounding that grows through the model, as it does on any GPU, raises none.
"""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._kernels.cells import CELLS
from .._kernels.windows import Floats, Whole
from .tracer import UNSEEN, Site, Trace

FEW_CELLS = CELLS // 4  # rounding moves nearly all of them
_JUMP = 5  # times the gap of its inputs
_CLOSE = 0.05
_MOST_SUSPICIONS = 16


class SuspectOp(NamedTuple):
    site: Site
    has_equal_inputs: bool
    gap: float

    @property
    def urgency(self) -> tuple[bool, float]:
        return not self.has_equal_inputs, -self.gap


class PathSplit(NamedTuple):
    """Where a rank began to compute something else."""

    site: Site
    gap: float
    is_code: bool  # or else a kernel that we can't see into may have caused it


@dataclass
class TraceDiff:
    suspicions: list[SuspectOp] = field(default_factory=list)
    split: PathSplit | None = None
    compared: float = 1  # the share of results that are close enough for a fault to show


def compare(own: Trace, other: Trace, cleared: Mapping[tuple[Site, bool], float]) -> TraceDiff:
    """Find the suspect operators. `cleared` has the gaps that proved to be only rounding."""
    found, twins = TraceDiff(), _twins(own, other)
    is_twin, theirs = twins >= 0, other.cells[twins].astype(np.float64)
    distances, moved = differences(own.cells.astype(np.float64), theirs)
    scales = np.linalg.norm(np.nan_to_num(theirs, nan=0, posinf=0, neginf=0), axis=1)
    gaps = np.where(is_twin, distances / np.maximum(scales, 1e-300), 0)
    matters = own.leading_to("output", "gradient")  # unlike a running mean that is logged
    found.compared = float(np.mean((is_twin & (gaps <= _CLOSE))[matters])) if matters.any() else 0

    carried, worst = [0.0] * len(gaps), 0.0  # what each result passes on, and the most so far
    for index in range(int(np.argmax(gaps > 0)) if gaps.any() else len(gaps), len(gaps)):
        record, site, gap = own.records[index], own.sites[index], float(gaps[index])
        producers = [producer for producer in record.producers if producer >= 0]
        inherited = max((carried[producer] for producer in producers), default=0)
        if gap and math.isinf(record.rounding):  # an index or a mask is either right or not
            gap = math.inf
        carried[index] = max(gap, inherited) if record.is_partial or not is_twin[index] else gap
        if not gap:
            continue
        is_equal = bool(own.inputs[index] == other.inputs[twins[index]])
        unmatched = [producer for producer in producers if not is_twin[producer]]
        is_large = gap >= 0.9 * record.rounding
        gap_of_one = gap * math.sqrt(record.count)  # if a single value accounts for it
        is_sparse = moved[index] <= FEW_CELLS and gap_of_one > 4 * record.rounding
        is_new = is_large and gap > _JUMP * inherited
        is_judged = record.is_determined and math.isfinite(record.rounding)
        is_odd = is_large or is_sparse if is_equal else is_new and inherited > 0
        if is_judged and is_odd and gap > 1.5 * cleared.get((site, is_equal), 0):
            found.suspicions.append(SuspectOp(site, is_equal, gap))
        if not matters[index]:
            continue
        if found.split is None and is_new and not is_equal:
            if unmatched:
                found.split = PathSplit(own.sites[unmatched[0]], gap, is_code=True)
            elif not inherited and gap > _JUMP * worst:
                found.split = PathSplit(site, gap, UNSEEN not in record.producers)
        worst = max(worst, gap)
    found.suspicions = most_urgent(found.suspicions)
    return found


def most_urgent(suspicions: list[SuspectOp]) -> list[SuspectOp]:
    by_site = {s.site: s for s in sorted(suspicions, key=lambda s: s.urgency, reverse=True)}
    return sorted(by_site.values(), key=lambda s: (s.urgency, s.site))[:_MOST_SUSPICIONS]


def differences(these: Floats, those: Floats) -> tuple[Floats, Floats]:
    """The distance, and how many cells differ. Two cells that are not finite count as equal."""
    are_finite = np.isfinite(these), np.isfinite(those)
    with np.errstate(invalid="ignore", over="ignore"):
        gaps = np.where(are_finite[0] & are_finite[1], these - those, 0)
        gaps = np.where(are_finite[0] == are_finite[1], gaps, np.inf)
        return np.linalg.norm(gaps, axis=-1), np.count_nonzero(gaps, axis=-1)


def _twins(own: Trace, other: Trace) -> Whole:
    """Each result's index in the other trace, or -1 if its layer ran it more or less often."""
    counts, their_counts = (Counter(site[:4] for site in trace.sites) for trace in (own, other))
    places = {key: index for index, key in enumerate(zip(other.sites, other.forms, strict=True))}
    twins = [
        places.get((site, form), -1) if counts[site[:4]] == their_counts[site[:4]] else -1
        for site, form in zip(own.sites, own.forms, strict=True)
    ]
    return np.array(twins, np.int64)
