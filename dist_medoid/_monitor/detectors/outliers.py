"""Chunks whose gradients are out of line: in one step, or again and again."""

from collections.abc import Iterable, Iterator, Sequence

from ..._model.info import layer_of
from ..._rules.guard import Guard
from ..._text import times
from ..health import ChunkHealth
from ..health.widespread import Widespread
from ..health.wins import Wins
from ..incident import ONLY_WATCHED, Incident, Kind
from ..job import WatchedJob
from ..step import Step
from .base import Detector, Report

_PLAINLY_LARGER, _NEXT_TO_NOTHING = 2, 0.01


class Outliers(Detector):
    name, looks_for = "outliers", "gradients that are out of line"

    def __init__(self, job: WatchedJob) -> None:
        super().__init__(job)
        config = job.config
        self._acts = config.protects
        rule, tells = config.resolved_rule, job.speaks and config.on_suspect != "ignore"
        self._wins = Wins() if tells and self._acts and not isinstance(rule, Guard) else None
        # A strict guard is meant to change many steps.
        is_sparing = isinstance(rule, Guard) and not rule.strict and job.layout.chunks > 1
        self._widespread = Widespread(acts=self._acts) if tells and is_sparing else None

    def why_off(self) -> str:
        return "" if self.job.config.measures else "the rule 'mean' measures nothing"

    def coverage(self) -> str:
        if self.job.layout.chunks == 1:
            return "on for NaN alone: one chunk has nothing to be compared with."
        return super().coverage()

    def observe(self, report: Report) -> Iterable[Incident]:
        job, step, number = self.job, report.step, report.number
        health, before = job.health, job.health.suspects
        self.runs += 1
        health.record(step)
        if self._wins is not None:
            self._wins.record(step)
            if notice := self._wins.notice(health.chunks):
                job.warn(UserWarning(notice))
        if self._widespread is not None and (limited := step.limited):
            if notice := self._widespread.record(number, limited, health.chunks):
                job.notice(self.name, notice)
            job.journal.routine = {
                (number, index) for index in self._widespread.routine(limited, health.chunks)
            }
        yield from _incidents_of(number, step, health.chunks, job.model_info.names, acts=self._acts)
        for index in sorted({*health.suspects} - {*before}):
            chunk = health.chunks[index]
            place = chunk.ranks[0], chunk.hosts[0]
            seen = f"keeps standing out: {health.describe_signs(index)}"
            action = "Left out until it recovers." * chunk.excluded
            yield Incident(number, "suspect", *place, chunk=index, _seen=seen, _action=action)


def _incidents_of(
    number: int, step: Step, chunks: Sequence[ChunkHealth], names: Sequence[str], *, acts: bool
) -> Iterator[Incident]:
    """One for each limited or non-finite chunk. A rule that `acts` is not just watching."""
    if step.discarded and step._findings is not None and step._findings.loss_scale:
        return  # a GradScaler finds its scale by overflowing
    for index, spot in sorted((step._spots or {}).items()):
        if "device" in chunks[index].signs and chunks[index].excluded:
            continue  # it has been named, and has no share in the step
        kind: Kind = "non-finite" if index in step.non_finite else "limited"
        if kind == "non-finite":
            seen = "gradient not finite"
        elif spot.usual and spot.norm > _PLAINLY_LARGER * spot.usual:
            seen = f"gradient {times(spot.norm / spot.usual)} too large"
        else:
            seen = "gradient too large" if step._factors else "gradient far from the others'"
        yield Incident(
            *(number, kind, chunks[index].ranks[0], chunks[index].hosts[0]),
            layer=layer_of(names[member] for member in spot.members),
            chunk=index,
            _seen=seen + "{layer}",
            _action=_action(step, index) if acts else ONLY_WATCHED,
        )


def _action(step: Step, index: int) -> str:
    if step.discarded:
        return "No chunk could be used."
    if step.weights[index] * len(step.weights) < _NEXT_TO_NOTHING:
        return "Left out."
    return f"Scaled by {step._factors[index]:.2g}." if step._factors else ""
