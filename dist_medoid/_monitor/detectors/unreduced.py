"""An optimizer that steps on gradients which were never reduced.

With the wrapper bypassed, none of our hooks runs, so this goes by torch's hook on all optimizers.
Each rank speaks for itself, since the others may be waiting in a reduction.
"""

import itertools
import weakref
from collections.abc import Callable, Iterator
from operator import attrgetter
from typing import NamedTuple

from torch import Tensor
from torch.optim import Optimizer

from ..._incident import Incident
from ..._model.tensors import local
from ..context import JobContext, RankContext
from ..exceptions import DriftWarning
from ..findings import Notice
from .base import Detector, Probe

_SEEN = "the optimizer stepped on gradients that were not reduced over the ranks"
_MESSAGE = (
    f"{_SEEN}. Nothing protects such a step, and the ranks' weights drift apart. The usual causes: "
    "the forward called the inner model or its layers, and not the wrapper; the step's last "
    "backward ran under no_sync(); some parameters got no gradient on this rank; the model was "
    "moved or cast after it was wrapped; or, under chunked, the backward ran outside handle.split."
)
_CLOCK = itertools.count(1)
_ALL: "weakref.WeakSet[StepProbe]" = weakref.WeakSet()  # a job may wrap its weights again


class _LastStep(NamedTuple):
    time: int = 0
    gradient: Callable[[], Tensor | None] = lambda: None  # one of those that it stepped on
    version: int = 0


class StepProbe(Probe):
    def __init__(self, job: JobContext, rank: RankContext) -> None:
        super().__init__(job, rank)
        self._last: weakref.WeakKeyDictionary[Optimizer, _LastStep] = weakref.WeakKeyDictionary()
        self._reductions, self._reduced_at, self._has_told = 0, 0, False
        _ALL.add(self)

    def coverage(self, steps: int) -> str:
        if self._reductions > 1 and not self.runs:
            return "off: no optimizer has been seen to step. One that is compiled can't be."
        return self.describe_runs(steps)

    def before_reduction(self) -> None:
        self._reductions, self._reduced_at = self._reductions + 1, next(_CLOCK)

    def after_optimizer_step(self, optimizer: Optimizer) -> None:
        last = self._last.get(optimizer, _LastStep())
        if (first := next((gradient for _, gradient in _gradients(optimizer)), None)) is None:
            return
        self.runs += 1
        self._last[optimizer] = _LastStep(next(_CLOCK), weakref.ref(first), first._version)
        is_repeat = last.gradient() is first and last.version == first._version
        if self._reduced_at > last.time or is_repeat:
            return
        ours = set(self.rank.model.weights().values()).difference(
            *(each.rank.model.weights().values() for each in _ALL if each._reduced_at > last.time)
        )
        # Zeros are what an idle model holds, when it shares its optimizer with another.
        if any(local(gradient).any() for p, gradient in _gradients(optimizer) if p in ours):
            self._tell()

    def _tell(self) -> None:
        if not self._has_told:
            self._has_told = True
            self.rank.emit(Incident.of_job(self.rank.progress.steps, "drift", _SEEN))
        self.rank.emit(Notice(_MESSAGE, "unreduced", DriftWarning, is_local=True))


def _gradients(optimizer: Optimizer) -> Iterator[tuple[Tensor, Tensor]]:
    parameters = (p for group in optimizer.param_groups for p in group["params"])
    return ((p, p.grad) for p in parameters if p.grad is not None)


UNREDUCED = Detector(
    "unreduced",
    "steps on gradients that were not reduced",
    StepProbe,
    why_off=attrgetter("why_no_drift"),
)
