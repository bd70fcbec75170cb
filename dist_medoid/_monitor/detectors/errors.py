"""Whether a guard sees the errors that it goes by."""

import math
from collections.abc import Iterable

from ..._rules.guard import Guard
from ..context import JobContext
from ..findings import Finding, Notice
from .base import Analysis, Detector, StepReport

_PATIENCE = 20  # steps
_BLIND = (
    "no gradient is seen at the model's outputs, as when the job calls a method other than "
    "forward, or a compiled model works out its own loss"
)


class ErrorAnalysis(Analysis):
    _unseen = 0  # steps on end

    def coverage(self, steps: int) -> str:
        return f"off: {_BLIND}." if self._unseen >= _PATIENCE else super().coverage(steps)

    def update(self, report: StepReport) -> Iterable[Finding]:
        if not all(map(math.isnan, report.step._errors)):
            self.runs, self._unseen = self.runs + 1, 0
        elif not report.step.discarded and report.step.norms.any():
            self._unseen += 1
        if self._unseen == _PATIENCE:
            verb = "limit" if self.job.config.protects else "report"
            yield Notice(
                f"{_BLIND}. So the guard has only the gradients' norms to go by, and may {verb} a "
                "batch that is merely hard. Return the logits from forward, and work out the loss "
                "outside.",
                "errors",
                is_local=True,
            )


def _why_off(job: JobContext) -> str:
    if not isinstance(job.config.resolved_rule, Guard):
        return "only the guards go by the error at the model's outputs"
    return "one chunk has nothing to be compared with" if job.layout.chunks == 1 else ""


ERRORS = Detector(
    "errors", "the errors at the model's outputs", analysis=ErrorAnalysis, why_off=_why_off
)
