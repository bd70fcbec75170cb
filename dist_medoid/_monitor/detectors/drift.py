"""Ranks whose weights have left the others'.

Every few steps, each rank takes a checksum of a part of its weights, and sends it with the next
step. It does so after the optimizer has stepped and again at the next forward, since a loop may
move its weights on purpose for a while. Only a mismatch at both starts a full comparison.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from ..._kernels.checksum import bytes_of, checksum
from ..._model.calls import ForwardCall
from ..._model.info import layer_of
from ..._model.replicas.compare import Difference, compare, vote
from ..._text import inert
from ..incident import Incident
from ..job import WatchedJob
from .base import Detector, Report

_EVERY, _PARTS = 5, 20  # so all the weights are seen in 100 steps
_EXACT = 1 << 40  # sums of such numbers are exact in float64
_MOST_NAMED = 4
_ADVICE = (
    "A large difference points at code that treats ranks differently, such as a learning rate or "
    "a skipped step, or else at a faulty link that spoiled a transfer. One or two values point at "
    "the device's memory. Unlike GPUs may differ in the last bits. If the ranks differ by design, "
    "on_drift='ignore' ends this message."
)


class DriftWarning(UserWarning):
    """The ranks no longer hold the same weights, or have stepped without reducing gradients."""

    __module__ = "dist_medoid"


class DriftError(RuntimeError):
    """Raised in place of a `DriftWarning`, under `on_drift="raise"`."""

    __module__ = "dist_medoid"


def why_not_compared(job: WatchedJob) -> str:
    if job.wire.size == 1:
        return "there is one rank"
    if job.config.drift_action != "ignore":
        return ""
    return (
        "on_drift is 'ignore'"
        if job.config.on_drift
        else "under the rule 'mean', on_drift is not set"
    )


class Drift(Detector):
    name, looks_for = "drift", "weights that differ between ranks"
    width = 3  # which shard, and the checksum at each of the two moments

    def __init__(self, job: WatchedJob) -> None:
        super().__init__(job)
        self._action = job.config.drift_action
        self._optimizers: WeakKeyDictionary[Optimizer, None] = WeakKeyDictionary()
        self._due: Sequence[int] = ()  # the parts
        self._sums: dict[int, Tensor] = {}  # by moment
        self._odd: set[int] = set()
        self._known: set[int] = set()  # ranks that differ, and have been looked into
        self._told: set[object] = set()

    def why_off(self) -> str:
        off = why_not_compared(self.job)
        if not off and self.job.model_info.replicas.size == 1:
            return "the weights are sharded, so there are no copies to compare"
        return off

    @property
    def is_asked_for(self) -> bool:
        return self.job.config.on_drift not in (None, "ignore") and self.job.wire.size > 1

    def coverage(self) -> str:
        if self.job.is_joinable:
            return "off: under Join, a rank that has run out of data stops stepping."
        return f"on, and has compared a part of the weights {self.runs:,} time(s)."

    def after_optimizer_step(self, optimizer: Optimizer) -> None:
        self._optimizers[optimizer] = None
        if self._due and 1 not in self._sums:
            self._sums[0] = self._checksum(self._due)

    def before_forward(self, call: ForwardCall) -> None:
        if self._due and 1 not in self._sums:
            self._sums[1] = self._checksum(self._due)

    def figures(self) -> Sequence[float] | Tensor:
        shard, is_due = self.job.model_info.shard, self._due and not self.job.is_joinable
        sums, self._sums = self._sums or ({1: self._checksum(self._due)} if is_due else {}), {}
        self._due = ()
        if not is_due:
            return shard, math.nan, math.nan
        blank = torch.full((1,), math.nan, dtype=torch.float64, device=self.job.wire.device)
        return torch.cat([torch.full_like(blank, shard), sums.get(0, blank), sums.get(1, blank)])

    def observe(self, report: Report) -> Iterable[Incident]:
        moments = [sums for sums in report.by_partner.sum(0).T[1:] if not np.isnan(sums).any()]
        if moments:
            self.runs += 1
            replicas = defaultdict(list)
            for rank, shard in enumerate(report.figures[:, 0].tolist()):
                replicas[shard].append(rank)
            self._odd = set.intersection(
                *(
                    {ranks[i] for ranks in replicas.values() for i in vote(sums[ranks].tolist())[1]}
                    for sums in moments
                )
            )
        return ()

    def investigate(self) -> Iterable[Incident]:
        job, odd, self._odd = self.job, self._odd, set()
        if job.steps % _EVERY == 0:
            self._due = [job.steps // _EVERY % _PARTS]
        if job.is_drift_likely:
            self._due, job.is_drift_likely = range(_PARTS), False
        if job.is_joinable and self.is_asked_for:
            job.notice(self.name, f"the check for {self.looks_for} is {self.coverage()}")
        if job.is_joinable or not odd - self._known:
            return ()
        repair_with = list(self._optimizers) if self._action == "repair" else None
        if not (differences := compare(job.model_info, job.wire, repair_with)):
            return ()
        if self._action == "warn":
            self._known |= odd
        return self._tell([d for d in differences if d.other is None] or differences[:1])

    def _checksum(self, parts: Sequence[int]) -> Tensor:
        weights = self.job.model_info.weights().values()
        pieces = _parts(weights, parts[0], parts[-1] + 1)
        total = checksum(pieces, self.job.wire.device)
        return total.remainder(_EXACT).double()

    def _tell(self, differences: Sequence[Difference]) -> list[Incident]:
        is_news = not self._told.issuperset(difference.place for difference in differences)
        if not is_news and self._action == "warn":
            return []
        self._told.update(difference.place for difference in differences)
        incidents, count = list(map(self._incident, differences)), len(differences)
        more = [f"{count - _MOST_NAMED} more ranks differ."] * (count > _MOST_NAMED)
        message = inert("\n".join([*map(str, incidents[:_MOST_NAMED]), *more, _ADVICE]))
        if self._action == "raise":
            self.job.fail(DriftError(message))
        elif is_news:
            self.job.warn(DriftWarning(message))
        return incidents

    def _incident(self, difference: Difference) -> Incident:
        step, layer, seen = self.job.steps, layer_of([difference.parameter]), str(difference)
        if difference.other is None:
            action = "Repaired from the majority." * difference.repaired
            return Incident(step, "drift", *difference.place, layer, _seen=seen, _action=action)
        action = "No majority says which is right"
        action += ", so there is nothing to repair from." if self._action == "repair" else "."
        seen = "rank {} on {}: ".format(*difference.place) + seen
        return Incident(step, "drift", None, None, layer, _seen=seen, _action=action)


def _parts(weights: Iterable[Tensor], first: int, end: int) -> Iterator[Tensor]:
    sized = [(weight, getattr(weight, "_local_tensor", weight).nbytes) for weight in weights]
    total = sum(size for _, size in sized)
    start, stop = (-(-total * part // (8 * _PARTS)) * 8 for part in (first, end))
    for weight, size in sized:
        if start < size and stop > 0:
            yield bytes_of(weight)[max(start, 0) : stop]
        start, stop = start - size, stop - size
