"""Chunks whose gradients are out of line: in one step, or again and again."""

import math
from collections import deque
from collections.abc import Collection, Iterable, Iterator
from operator import attrgetter

from ..._incident import ONLY_WATCHED, Incident, Kind
from ..._model.info import layer_of
from ..._rules.guard import Guard
from ..._text import times
from ..context import JobContext
from ..findings import ChunkFault, Finding, Notice
from ..health.notices import Widespread, Wins
from ..step import Step
from .base import Analysis, Detector, StepReport

_PLAINLY_LARGER, _NEXT_TO_NOTHING = 2, 0.01
# A rule that goes by distances passes over hard batches all the time. That is an incident only if
# the gradient is so many times the largest of so many earlier steps.
_BEYOND_HARD, _HARD_STEPS = 4, 250


class OutlierAnalysis(Analysis):
    def __init__(self, job: JobContext) -> None:
        super().__init__(job)
        config, rule = job.config, job.config.resolved_rule
        self._acts, self._is_guard = config.protects, isinstance(rule, Guard)
        tells = config.on_suspect != "ignore"
        self._wins = Wins() if tells and self._acts and not self._is_guard else None
        # A strict guard is meant to change many steps.
        is_sparing = isinstance(rule, Guard) and not rule.strict and job.layout.chunks > 1
        self._widespread = Widespread(acts=self._acts) if tells and is_sparing else None
        self._largest: deque[float] = deque([0], maxlen=_HARD_STEPS)  # of each step's sound norms

    def coverage(self, steps: int) -> str:
        if self.job.layout.chunks == 1:
            return "on for NaN alone: one chunk has nothing to be compared with."
        return super().coverage(steps)

    def update(self, report: StepReport) -> Iterable[Finding]:
        step, number, chunks = report.step, report.number, report.chunks
        self.runs += 1
        if self._wins is not None and (notice := self._wins.record(step, chunks)):
            yield Notice(notice)
        routine: Collection[int] = ()
        if self._widespread is not None and (limited := step.limited):
            if notice := self._widespread.record(number, limited, chunks):
                yield Notice(notice, "outliers")
            routine = self._widespread.routine(limited, chunks)
        yield from self._faults(report, () if self._is_guard else self._merely_hard(step), routine)
        for index, signs in report.new_suspects.items():
            chunk, seen = chunks[index], f"keeps standing out: {signs}"
            place = chunk.ranks[0], chunk.hosts[0]
            action = "Left out until it recovers." if chunk.excluded else ""
            yield Incident(number, "suspect", *place, chunk=index, _seen=seen, _action=action)

    def _merely_hard(self, step: Step) -> list[int]:
        """The outliers whose size is like that of the hard batches before them."""
        norms, outliers = step.norms.tolist(), step.outliers
        usual = [n for index, n in enumerate(norms) if index not in outliers and n < math.inf]
        most = _BEYOND_HARD * max([*self._largest, *usual]) if outliers else 0
        hard = [index for index in outliers if norms[index] <= most]
        self._largest.append(max([*usual, *(norms[index] for index in hard)], default=0))
        return hard

    def _faults(
        self, report: StepReport, hard: Collection[int], routine: Collection[int]
    ) -> Iterator[ChunkFault]:
        """One for each limited or non-finite chunk."""
        step = report.step
        scale = 0 if step._findings is None else step._findings.loss_scale
        if step.discarded and scale:
            return  # a GradScaler finds its scale by overflowing
        for index, bucket in sorted((step._spots or {}).items()):
            chunk = report.chunks[index]
            if index in hard or ("device" in chunk.signs and chunk.excluded):
                continue  # the latter has been named, and has no share in the step
            kind: Kind = "non-finite" if index in step.non_finite else "limited"
            if kind == "non-finite":
                seen = "gradient not finite"
            elif bucket.usual and bucket.norm > _PLAINLY_LARGER * bucket.usual:
                seen = f"gradient {times(bucket.norm / bucket.usual)} too large"
            else:
                seen = "gradient too large" if step._factors else "gradient far from the others'"
            incident = Incident(
                report.number,
                kind,
                chunk.ranks[0],
                chunk.hosts[0],
                layer_of(self.job.parameters[member] for member in bucket.members),
                chunk=index,
                _seen=seen + "{layer}",
                _action=_action(step, index) if self._acts else ONLY_WATCHED,
            )
            yield ChunkFault(incident, bucket, scale or 1, kind == "limited" and index in routine)


def _action(step: Step, index: int) -> str:
    if step.discarded:
        return "No chunk could be used."
    if step.weights[index] * len(step.weights) < _NEXT_TO_NOTHING:
        return "Left out."
    return f"Scaled by {step._factors[index]:.2g}." if step._factors else ""


OUTLIERS = Detector(
    "outliers",
    "gradients that are out of line",
    analysis=OutlierAnalysis,
    why_off=attrgetter("why_no_norms"),
)
