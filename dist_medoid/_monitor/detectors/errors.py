"""Whether a guard sees the errors that it goes by."""

import math
from collections.abc import Iterable

from ..._rules.guard import Guard
from ..incident import Incident
from .base import Detector, Report

_PATIENCE = 20  # steps
_BLIND = (
    "no gradient is seen at the model's outputs, as when a compiled model works out its own loss"
)


class Errors(Detector):
    name, looks_for = "errors", "the errors at the model's outputs"
    _unseen = 0

    def why_off(self) -> str:
        if not isinstance(self.job.config.resolved_rule, Guard):
            return "only the guards go by the error at the model's outputs"
        return "one chunk has nothing to be compared with" * (self.job.layout.chunks == 1)

    def coverage(self) -> str:
        return f"off: {_BLIND}." if self._unseen >= _PATIENCE else super().coverage()

    def observe(self, report: Report) -> Iterable[Incident]:
        if not all(map(math.isnan, report.step._errors)):
            self.runs, self._unseen = self.runs + 1, 0
        elif not report.step.discarded and report.step.norms.any():
            self._unseen += 1
        if self._unseen == _PATIENCE:
            verb = "limit" if self.job.config.protects else "report"
            self.job.notice(
                self.name,
                f"{_BLIND}. So the guard has only the gradients' norms to go by, and may {verb} "
                "a batch that is merely hard. Return the logits, and work out the loss outside.",
                on_each_rank=True,
            )
        return ()
