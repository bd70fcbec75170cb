"""Audits: every so many steps, all ranks replay one batch, which shows a faulty device."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from ..._exchanges.coordinator import CheckError
from ..faulty_devices import Audited, Compared
from ..findings import Finding, WeightsInDoubt
from .base import Detector, ReplayingFollowUp

_ENOUGH = 0.5  # of the operators compared, for an audit to count as passed


class Audits(ReplayingFollowUp):
    _passed = 0

    def metrics(self) -> dict[str, float]:
        return {"audits": self.runs}

    def coverage(self, steps: int) -> str:
        failures = self.describe_failures("could not run")
        if not self.runs:
            if failures:
                return f"off: no audit has run.{failures}"
            every = self.job.config.audit_every
            return f"on, but no audit has run yet. One is due every {every:,} step(s)."
        if self._passed < self.runs:
            return f"on, and {self._passed:,} of {self.runs:,} audit(s) passed.{failures}"
        last = self.tools.audits.vouched_step
        return f"on, and all {self.runs:,} audit(s) passed, the last at step {last:,}.{failures}"

    def run(self, leads: Sequence[Any]) -> Iterable[Finding]:
        every, passed = self.job.config.audit_every or 1, self._passed
        period = self.rank.progress.steps // every
        if period != self.tools.audits.last_step // every and self.rank.model.is_ready():
            try:
                yield from self._audit(source=period % self.job.layout.ranks)
            except CheckError as error:
                yield self.note_failure(str(error))
            yield Audited(has_passed=self._passed > passed)

    def _audit(self, source: int) -> Iterator[Finding]:
        """The ranks take turns to lend their batch."""
        result, weights_differed = self.replays.audit(source, self.tools.audits.faulty)
        if weights_differed:
            yield WeightsInDoubt()
        yield Compared(result)
        if result.failure:
            raise CheckError(result.failure)
        if result.compared < _ENOUGH and not result.faults and not result.dispute:
            raise CheckError("most ranks compute something else from the same batch")
        self.runs += 1
        self._passed += not (self.tools.audits.faulty or result.doubted)


AUDITS = Detector(
    "audits",
    "faulty devices",
    follow_up=Audits,
    why_off=lambda job: job.why_no_replays or job.why_alone,
    is_asked_for=lambda job: job.config.audit_every is not None,
)
