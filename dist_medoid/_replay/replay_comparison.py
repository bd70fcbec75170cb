"""All ranks replay one batch, compare their traces, and examine the operators under suspicion."""

import statistics
from collections import Counter
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._exchanges.coordinator import CheckError, Coordinator
from .._model.tensors import tensors_in
from .judge import OpResults, judge
from .trace_diff import PathSplit, TraceDiff, compare, most_urgent
from .tracer import Site, Trace, Tracer

Run = Callable[..., Tracer]  # a collective, which takes a `Tracer`'s options

_CLEARED_FOR = 16  # comparisons, for which an operator that was cleared is not examined again
_MOST_PROOF_BYTES = 64 << 20
_KEPT_BYTES = 16 << 20  # of the first replay's results, in case a fault does not come again


class OpMismatch(NamedTuple):
    site: Site
    gap: float  # as a share of the result's norm


@dataclass
class ComparisonResult:
    """What a comparison found. It is the same on every rank, but for `proof`."""

    faults: dict[int, OpMismatch] = field(default_factory=dict)  # proven, by rank
    dispute: tuple[tuple[int, int], OpMismatch] | None = None
    splits: dict[int | None, PathSplit] = field(default_factory=dict)  # None: no majority
    doubted: set[int] = field(default_factory=set)  # neither convicted nor cleared
    failure: str = ""  # why suspicions could not be examined
    compared: float = 1  # the share of the usual rank's results
    proof: dict[str, Any] | None = None  # of this rank's own fault


class ReplayComparison:
    """Finds the devices whose replays differ from the others' by more than rounding."""

    def __init__(self, coordinator: Coordinator, *, keeps_proofs: bool) -> None:
        self._coordinator, self._kept_bytes = coordinator, _KEPT_BYTES if keeps_proofs else 0
        self._cleared: dict[tuple[Site, bool], float] = {}
        self._count = 0

    def run(self, run: Run, convicted: Collection[int] = ()) -> ComparisonResult:
        """Replay and compare. A collective, of one replay and a few bytes if all agree."""
        coordinator, first = self._coordinator, list[tuple[Tracer, Trace]]()

        def trace() -> tuple[int, ...]:
            tracer = run(kept_bytes=self._kept_bytes)
            first.append((tracer, tracer.read()))
            return first[0][1].digests()

        self._count += 1
        if self._count % _CLEARED_FOR == 0:  # or a fault that came and went would hide for good
            self._cleared.clear()
        digests = {r: d for r, d in enumerate(coordinator.gather(trace)) if r not in convicted}
        if len(set(digests.values())) <= 1:
            return ComparisonResult()
        ((tracer, own),) = first
        counts = [Counter(some) for some in zip(*digests.values(), strict=True)]
        usual = max(digests, key=lambda rank: list(map(Counter.__getitem__, counts, digests[rank])))
        theirs = coordinator.share(usual, lambda: replace(own, records=[]))
        gathered = coordinator.gather(lambda: compare(own, theirs, self._cleared))
        comparisons = {rank: gathered[rank] for rank in digests}

        shares = [each.compared for rank, each in comparisons.items() if rank != usual]
        found = ComparisonResult(compared=statistics.median_high(shares))
        try:
            self._examine(run, comparisons, tracer, own, found)
        except CheckError as error:
            found.failure = str(error)
            found.doubted = {rank for rank, each in comparisons.items() if each.suspicions}
        found.splits = _path_splits(comparisons, usual, without=found.faults)
        return found

    def _examine(
        self,
        run: Run,
        comparisons: dict[int, TraceDiff],
        first: Tracer,
        earlier: Trace,
        found: ComparisonResult,
    ) -> None:
        suspicions = most_urgent([s for each in comparisons.values() for s in each.suspicions])
        if not (sites := [suspicion.site for suspicion in suspicions]):
            return
        second: list[Tracer] = []

        def examine() -> dict[Site, OpResults]:
            second.append(run(examines=sites))
            return _op_results(second[0], earlier)

        gathered = self._coordinator.gather(examine)
        fullest = max(gathered, key=len)
        order = {site: index for index, site in enumerate(fullest)}
        for site, is_equal, gap in sorted(suspicions, key=lambda s: order.get(s.site, 0)):
            judgement = judge({r: gathered[r][site] for r in comparisons if site in gathered[r]})
            for rank, size in judgement.faults.items():
                found.faults.setdefault(rank, OpMismatch(site, size))
            if judgement.dispute is not None:
                ranks, size = judgement.dispute
                found.dispute = found.dispute or (ranks, OpMismatch(site, size))
                found.doubted.update(comparisons)
            elif not judgement.faults and np.isfinite(gap):
                self._cleared[site, is_equal] = gap
        if self._kept_bytes and (fault := found.faults.get(self._coordinator.wire.rank)):
            with suppress(KeyError):
                found.proof = _proof(fault.site, first, second[0])


def _op_results(second: Tracer, earlier: Trace) -> dict[Site, OpResults]:
    trace, found = second.read(), {}
    for site, reading in second.readings.items():
        before, now = None, trace.sites.index(site)
        with suppress(ValueError):
            index = earlier.sites.index(site)
            if earlier.forms[index] == trace.forms[now]:
                before = int(earlier.inputs[index]), earlier.cells[index].astype(np.float64)
        found[site] = OpResults(reading, int(trace.inputs[now]), before)
    return found


def _path_splits(
    comparisons: dict[int, TraceDiff], usual: int, without: Collection[int]
) -> dict[int | None, PathSplit]:
    found = {r: c.split for r, c in comparisons.items() if c.split and r not in without}
    if usual in without or not found:
        return {}
    if 2 * len(found) < len(comparisons):
        return dict(found.items())
    return {None: next(iter(found.values()))}


def _proof(site: Site, first: Tracer, second: Tracer) -> dict[str, Any] | None:
    op_check = second.op_checks[site]
    if op_check.arguments is None:
        return None
    args, kwargs = op_check.arguments
    results = [first.kept[site]] if site in first.kept else []
    results.append(op_check.results[site.result])
    exact = op_check.exact[site.result] if site.result < len(op_check.exact) else None
    call = {"operator": str(op_check.operator), "args": list(args), "kwargs": dict(kwargs)}
    proof = call | {"index": site.result, "results": results, "expected": exact}
    return proof if sum(t.nbytes for t in tensors_in(proof)) <= _MOST_PROOF_BYTES else None
