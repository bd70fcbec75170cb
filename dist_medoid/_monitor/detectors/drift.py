"""Ranks whose weights have left the others'.

Every few steps, each rank takes a checksum of a part of its weights, and sends it with the next
step. It does so after the optimizer has stepped and again at the next forward, since a loop may
move its weights on purpose for a while. Only a mismatch at both starts a full comparison.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from ..._incident import Incident
from ..._kernels.checksum import bytes_of, checksum
from ..._model.calls import ForwardCall
from ..._model.info import Place, layer_of
from ..._model.replicas import Difference, compare, vote
from ..._model.tensors import local
from ..._text import list_rows
from ..context import JobContext, RankContext
from ..exceptions import DriftWarning
from ..findings import Finding, Lead, Notice
from .base import Analysis, Collectives, Detector, FollowUp, Probe, StepReport

_EVERY, _PARTS = 5, 20  # so all the weights are seen in 100 steps
_EXACT = 1 << 40  # sums of such numbers are exact in float64
_MOST_NAMED = 4
_JOINED = "off: under Join, a rank that has run out of data stops stepping."
_ADVICE = (
    "A large difference points at code that treats ranks differently, such as a learning rate or "
    "a skipped step, or else at a faulty link that spoiled a transfer. One or two values point at "
    "the device's memory. Unlike GPUs may differ in the last bits. If the ranks differ by design, "
    "on_drift='ignore' ends this message."
)


class ChecksumProbe(Probe):
    """Its figures are which shard this rank holds, and the checksum at each of the two moments."""

    def __init__(self, job: JobContext, rank: RankContext) -> None:
        super().__init__(job, rank)
        self.optimizers: WeakKeyDictionary[Optimizer, None] = WeakKeyDictionary()
        self._due: Sequence[int] = ()  # the parts
        self._sums: dict[int, Tensor] = {}  # by moment

    def after_step(self) -> None:
        if not self._due and (steps := self.rank.progress.steps) % _EVERY == 0:
            self._due = [steps // _EVERY % _PARTS]

    def on_weights_in_doubt(self) -> None:
        self._due, self._sums = range(_PARTS), {}

    def after_optimizer_step(self, optimizer: Optimizer) -> None:
        self.optimizers[optimizer] = None
        if self._due and 1 not in self._sums:
            self._sums[0] = self._checksum()

    def before_forward(self, call: ForwardCall) -> None:
        if self._due and 1 not in self._sums:
            self._sums[1] = self._checksum()

    def figures(self) -> Sequence[float] | Tensor:
        shard, is_due = self.rank.model.shard, self._due and not self.rank.progress.is_joinable
        sums = self._sums or ({1: self._checksum()} if is_due else {})
        self._due, self._sums = (), {}
        if not is_due:
            return shard, math.nan, math.nan
        blank = torch.full((1,), math.nan, dtype=torch.float64, device=self.rank.device)
        return torch.cat([torch.full_like(blank, shard), sums.get(0, blank), sums.get(1, blank)])

    def _checksum(self) -> Tensor:
        pieces = _parts(self.rank.model.weights().values(), self._due[0], self._due[-1] + 1)
        return checksum(pieces, self.rank.device).remainder(_EXACT).double()


@dataclass(frozen=True)
class _Mismatch(Lead):
    """The checksums of these ranks are not the commonest."""

    check = "drift"
    step: int
    places: frozenset[Place]
    has_majority: bool

    def unconfirmed(self) -> Iterable[Finding]:
        if self.has_majority:
            seen = "its weights differ from the other ranks'"
            return [Incident(self.step, "drift", *p, _seen=seen) for p in sorted(self.places)]
        ranks = list_rows(sorted(rank for rank, _ in self.places), "rank")
        seen = f"the weights of {ranks} differ from the rest"
        return [Incident.of_job(self.step, "drift", seen, "No majority says which is right.")]


class DriftAnalysis(Analysis):
    _is_joinable = False

    def coverage(self, steps: int) -> str:
        if self._is_joinable:
            return _JOINED
        if not self.runs:
            return super().coverage(steps)
        return f"on, and has compared a part of the weights {self.runs:,} time(s)."

    def update(self, report: StepReport) -> Iterable[Finding]:
        self._is_joinable = report.is_joinable
        if report.is_joinable and _is_asked_for(self.job):
            yield Notice(f"the check for {DRIFT.looks_for} is {_JOINED}", "drift")
        moments = [sums for sums in report.by_partner.sum(0).T[1:] if not np.isnan(sums).any()]
        if report.is_joinable or not moments:
            return
        self.runs += 1
        replicas = defaultdict(list)
        for rank, shard in enumerate(report.figures[:, 0].tolist()):
            replicas[shard].append(rank)
        for ranks in replicas.values():
            if odd := set.intersection(*(set(vote(sums[ranks].tolist())[1]) for sums in moments)):
                places = frozenset(self.job.places[ranks[index]] for index in odd)
                yield _Mismatch(report.number, places, 2 * len(odd) < len(ranks))


class CompareWeights(FollowUp):
    """Finds the parameter that differs, and repairs it if it is asked to."""

    def __init__(self, job: JobContext, rank: RankContext, tools: Collectives, probe: Any) -> None:
        super().__init__(job, rank, tools, probe)
        self._known: set[Place] = set()  # that differ, and have been looked into
        self._told: set[Place] = set()

    def run(self, leads: Sequence[_Mismatch]) -> Iterable[Finding]:
        odd, action = {p for lead in leads for p in lead.places}, self.job.config.drift_action
        if odd <= self._known:
            return
        repair_with = list(self.probe.optimizers) if action == "repair" else None
        if not (found := compare(self.rank.model, self.tools.coordinator.wire, repair_with)):
            return
        self._known |= odd if action == "warn" else set()
        found = [difference for difference in found if difference.other is None] or found[:1]
        is_news = not self._told.issuperset(difference.place for difference in found)
        self._told.update(difference.place for difference in found)
        incidents = list(map(self._incident, found))
        if is_news or action == "raise":
            lines = list(map(str, incidents[:_MOST_NAMED]))
            if len(found) > _MOST_NAMED:
                lines.append(f"{len(found) - _MOST_NAMED} more ranks differ.")
            yield Notice("\n".join([*lines, _ADVICE]), category=DriftWarning)
        if is_news or action != "warn":
            yield from incidents

    def _incident(self, difference: Difference) -> Incident:
        step, layer = self.rank.progress.steps, layer_of([difference.parameter])
        if difference.other is None:
            seen, done = (
                str(difference),
                "Repaired from the majority." if difference.repaired else "",
            )
            return Incident(step, "drift", *difference.place, layer, _seen=seen, _action=done)
        is_wanted = self.job.config.drift_action == "repair"
        end = ", so there is nothing to repair from." if is_wanted else "."
        seen = "rank {} on {}: {}".format(*difference.place, difference)
        return Incident.of_job(
            step, "drift", seen, f"No majority says which is right{end}", layer=layer
        )


def _parts(weights: Iterable[Tensor], first: int, end: int) -> Iterator[Tensor]:
    sized = [(weight, local(weight).nbytes) for weight in weights]
    total = sum(size for _, size in sized)
    start, stop = (-(-total * part // (8 * _PARTS)) * 8 for part in (first, end))
    for weight, size in sized:
        if start < size and stop > 0:
            yield bytes_of(weight)[max(start, 0) : stop]
        start, stop = start - size, stop - size


def _why_off(job: JobContext) -> str:
    sharded = "" if job.has_copies else "the weights are sharded, so there are no copies to compare"
    return job.why_no_drift or sharded


def _is_asked_for(job: JobContext) -> bool:
    return job.config.on_drift not in (None, "ignore") and not job.why_alone


DRIFT = Detector(
    "drift",
    "weights that differ between ranks",
    ChecksumProbe,
    DriftAnalysis,
    CompareWeights,
    width=3,
    why_off=_why_off,
    is_asked_for=_is_asked_for,
)
