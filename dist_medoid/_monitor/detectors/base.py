"""What a detector is."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor
from torch.optim import Optimizer

from ..._kernels.windows import Floats
from ..._model.calls import ForwardCall
from ..incident import Incident
from ..job import WatchedJob
from ..step import Step


@dataclass(frozen=True)
class Report:
    """One step, as every rank sees it."""

    number: int
    step: Step
    by_partner: Floats  # this detector's figures, shape (partners, ranks, width)

    @property
    def figures(self) -> Floats:
        """Shape (ranks, width). NaN where a rank had none."""
        return self.by_partner[0]  # type: ignore[no-any-return]


class Detector:
    """Each method may be left out. An error in any pauses the detector on all ranks."""

    name: ClassVar[str]  # in `handle.coverage`
    looks_for: ClassVar[str]  # a phrase, for the warning that it has stopped
    width: ClassVar[int] = 0  # how many figures it adds to a rank's message

    def __init__(self, job: WatchedJob) -> None:
        self.job, self.runs = job, 0

    def why_off(self) -> str:
        """Asked once, at the start. The same on every rank."""
        if self.job.config.measures or self.job.config.drift_action != "ignore":
            return ""
        return "the rule 'mean' checks nothing unless on_drift is set"

    def start(self) -> None:
        """If it is on. A collective."""

    @property
    def is_asked_for(self) -> bool:
        """By name, so that being off is worth a warning."""
        return False

    def metrics(self) -> dict[str, float]:
        return {}

    def coverage(self) -> str:
        return f"on, and has checked {self.runs:,} step(s)."

    # These run on one rank, whenever its loop gets there.

    def before_forward(self, call: ForwardCall) -> None:
        pass

    def after_forward(self, call: ForwardCall, outputs: object) -> None:
        pass

    def before_reduction(self) -> None:
        pass

    def after_step(self) -> None:
        """When the gradients are complete, and the loop is about to go on."""

    def after_optimizer_step(self, optimizer: Optimizer) -> None:
        pass

    def figures(self) -> Sequence[float] | Tensor:
        """As the step's last gradient is reduced. A tensor is float64, and on the wire's device."""
        return ()

    # These run on every rank, with the same arguments.

    def observe(self, report: Report) -> Iterable[Incident]:
        """No collective, since on a GPU each rank reads a step's figures when it needs them."""
        return ()

    def investigate(self) -> Iterable[Incident]:
        """At the end of a reducing backward, where collectives are safe."""
        return ()

    def save(self) -> Any:
        """In numbers and lists. None if it has nothing to carry over a restart."""

    def load(self, saved: Any) -> None:
        pass

    def flush(self) -> None:
        """The user is about to read the incidents, or the job to end. It may wait."""

    def close(self) -> None:
        pass
