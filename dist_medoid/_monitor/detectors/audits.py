"""Audits: every so many steps, all ranks replay one batch, and a faulty device is convicted."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch

from ..._exchanges.coordinator import CheckError
from ..._model.tensors import local
from ..._replay.tracer import Tracer
from ..incident import Incident
from ..job import WatchedJob
from .base import Detector

_ENOUGH = 0.5  # of the operators compared, for an audit to count as passed


def why_no_replays(job: WatchedJob) -> str:
    if job.config.audit_every is None:
        return "audit_every is not set"
    return job.model_info.why_no_replays


def why_no_audits(job: WatchedJob) -> str:
    return why_no_replays(job) or "there is one rank" * (job.wire.size == 1)


def check_can_replay(job: WatchedJob) -> None:
    if job.is_joinable:
        raise CheckError("under Join, a rank may have no forward")


class Audits(Detector):
    name, looks_for = "audits", "faulty devices"

    def __init__(self, job: WatchedJob) -> None:
        super().__init__(job)
        self._every, self._audited = job.config.audit_every or 1, 0
        self._passed = self._failed = 0
        self._failure = ""

    def why_off(self) -> str:
        return why_no_audits(self.job)

    @property
    def is_asked_for(self) -> bool:
        return self.job.config.audit_every is not None

    def metrics(self) -> dict[str, float]:
        return {"audits": self.runs}

    def coverage(self) -> str:
        job, failures = self.job, f"{self._failed:,} could not run, since {self._failure}"
        if not self.runs:
            if self._failed:
                return f"off: no audit has run. {failures}."
            return f"on, but no audit has run yet. One is due every {self._every:,} step(s)."
        if self._passed == self.runs:
            last = job.devices.vouched_step
            text = f"on, and all {self.runs:,} audit(s) passed, the last at step {last:,}."
        else:
            text = f"on, and {self._passed:,} of {self.runs:,} audit(s) passed."
        return text + f" {failures}." * bool(self._failed)

    def investigate(self) -> Iterable[Incident]:
        job, every = self.job, self._every
        is_due = job.steps // every != self._audited // every or job.is_audit_wanted
        if not is_due or not job.model_info.is_ready():
            return ()
        job.is_audit_wanted = False
        self._audited, job.has_news = job.steps, True
        try:
            return list(self._audit(source=job.steps // every % job.wire.size))
        except CheckError as error:
            self._note_failure(str(error))
            return ()

    def save(self) -> list[int]:
        """Convictions are not kept, since a restart may bring other devices. An audit is due."""
        devices = self.job.devices
        return [-1 if devices.convicted else self._audited, devices.vouched_step]

    def load(self, saved: list[int] | None) -> None:
        self._audited, self.job.devices.vouched_step = saved or (0, 0)
        self.job.devices.exclude()

    def _audit(self, source: int) -> Iterator[Incident]:
        """The ranks take turns to lend their batch."""
        job = self.job
        devices, replayer = job.devices, job.replayer
        check_can_replay(job)
        if all(job.coordinator.gather(self._has_nan)):  # all results would agree, and prove nothing
            raise CheckError("the weights hold NaN")
        with replayer.borrowing(source, 0, seeded=True) as batch:

            def run(**options: Any) -> Tracer:
                replayer.run(batch, tracer := Tracer(replayer.device, **options), measures=False)
                return tracer

            findings = job.comparison.run(run, devices.convicted)
        job.is_drift_likely |= replayer.has_met_other_weights
        yield from devices.update(findings, job.steps)
        if findings.failure:
            self._note_failure(findings.failure)
        elif findings.compared < _ENOUGH and not findings.faults and not findings.dispute:
            self._note_failure("most ranks compute something else from the same batch")
        else:
            self.runs += 1
            if not (devices.convicted or findings.doubted):
                self._passed += 1
                devices.mark_passed(job.steps)

    def _has_nan(self) -> bool:
        weights = [w for w in self.job.model_info.weights().values() if w.requires_grad]
        largest = [w.amax() for w in map(local, weights) if w.is_floating_point() and w.numel()]
        return bool(largest and torch.stack([each.isnan() for each in largest]).any())

    def _note_failure(self, reason: str) -> None:
        self._failed, self._failure = self._failed + 1, reason
        self.job.notice_of_replays(reason)
