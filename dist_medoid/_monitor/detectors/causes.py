"""Giving each limited or non-finite chunk its cause, in the step in which it happened."""

import math
import time
from collections.abc import Iterable
from dataclasses import replace

from ..._exchanges.coordinator import CheckError
from ..._replay.root_cause import Case, RootCause
from ..incident import Incident
from ..job import WatchedJob
from ..step import Step
from .audits import check_can_replay, why_no_replays
from .base import Detector, Report

FREE_CASES = 8
_SHARE, _MOST_SAVED = 0.02, 50  # later cases get this share of the time, counted in steps


class Causes(Detector):
    name, looks_for = "causes", "the causes of incidents"

    def __init__(self, job: WatchedJob) -> None:
        super().__init__(job)
        self._root_cause = RootCause(job.replayer, job.coordinator, job.comparison)
        self._step = Step()
        self._free_cases, self._credit = FREE_CASES, 0.0
        self._steps, self._started = 0, 0.0
        self._passed_over, self._failure = 0, ""

    def why_off(self) -> str:
        mean = "the rule 'mean' finds no gradient out of line" * (not self.job.config.measures)
        return why_no_replays(self.job) or mean

    def coverage(self) -> str:
        text = f"on, and has replayed {self.runs:,} incident(s)."
        if not self._passed_over:
            return text
        reason = self._failure or "replays get only 2% of the time"
        return f"{text} {self._passed_over:,} were not replayed, since {reason}."

    def observe(self, report: Report) -> Iterable[Incident]:
        self._step, self._started = report.step, self._started or time.monotonic()
        self._steps += 1
        self._credit = min(self._credit + _SHARE, _MOST_SAVED)
        return ()

    def investigate(self) -> Iterable[Incident]:
        job, news = self.job, list[Incident]()
        for index, incident in enumerate(job.found):
            if incident.kind not in ("limited", "non-finite") or incident.chunk is None:
                continue
            if not job.model_info.is_ready() or (self._free_cases <= 0 and self._credit <= 0):
                self._passed_over += 1
                continue
            start, is_free = time.monotonic(), self._free_cases > 0
            self._free_cases -= 1
            try:
                job.found[index] = self._explain(incident, news)
                self.runs += 1
            except CheckError as error:
                self._passed_over, self._failure = self._passed_over + 1, str(error)
                job.notice_of_replays(str(error))
            self._charge(start, is_free=is_free)
        return news

    def _explain(self, incident: Incident, news: list[Incident]) -> Incident:
        job, step, chunk = self.job, self._step, incident.chunk
        assert chunk is not None
        assert step._spots is not None
        assert step._findings is not None
        check_can_replay(job)
        spot, scale, names = (
            step._spots[chunk],
            step._findings.loss_scale or 1,
            job.model_info.names,
        )
        norm = math.inf if incident.kind == "non-finite" else spot.norm * scale
        case = Case(
            job.layout.ranks_of(chunk),
            job.layout.source_of(chunk)[0],
            job.layout.turns,
            [names[member] for member in spot.members] or names,
            spot._replace(norm=norm, usual=spot.usual * scale),
        )
        found = self._root_cause.explain(case, job.devices.convicted)
        news += job.devices.update(found.findings, job.steps, only_devices=True)
        rank, host = job.places[found.rank]
        fault = found.findings.faults.get(found.rank)
        turn = case.turn
        samples = job.coordinator.share(found.rank, lambda: job.recorder.samples(turn, found.rows))
        return replace(
            incident,
            rank=rank,
            host=host,
            layer=incident.layer if found.layer is None else found.layer,
            cause=found.cause,
            rows=found.rows,
            samples=samples,
            operator=fault.site.operator if fault and found.cause == "device" else "",
            _replayed=True,
        )

    def _charge(self, start: float, *, is_free: bool) -> None:
        """By the first rank's clock, so that all ranks take up the same cases."""
        spent, a_step = time.monotonic() - start, (start - self._started) / max(self._steps - 1, 1)
        self._started += spent
        if not is_free:
            self._credit -= self.job.coordinator.share(0, lambda: max(spent / a_step, 1))
