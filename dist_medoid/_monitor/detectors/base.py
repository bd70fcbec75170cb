"""What a detector is: a probe that measures on one rank, and an analysis of all ranks' figures.

Every method may be left out. An error in any pauses the detector, and never reaches the job.
"""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from operator import attrgetter
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from ..._exchanges.coordinator import CheckError, Coordinator
from ..._kernels.windows import Floats
from ..._model.calls import ForwardCall
from ..._replay import Replays
from ..context import JobContext, RankContext
from ..faulty_devices import AuditHistory
from ..findings import Finding, Notice
from ..health import ChunkHealth
from ..step import Step

_FEWEST_STEPS = 10  # after which having checked nothing means that there is nothing to check


@dataclass(frozen=True)
class StepReport:
    """One step, as an analysis gets it."""

    number: int
    by_partner: Floats  # its probes' figures, shape (partners, ranks, width)
    step: Step = field(default_factory=Step)  # what the rule measured
    chunks: Sequence[ChunkHealth] = ()  # with this step counted
    new_suspects: Mapping[int, str] = field(default_factory=dict)  # by chunk, what was seen
    faulty_ranks: Collection[int] = ()
    is_joinable: bool = False

    @property
    def figures(self) -> Floats:
        """Shape (ranks, width). NaN where a rank had none."""
        return self.by_partner[0]  # type: ignore[no-any-return]


class Stage:
    """What a detector's parts have in common."""

    def __init__(self, job: JobContext) -> None:
        self.job = job
        self.runs = 0  # how often it has had something to check
        self.reset()

    def reset(self) -> None:
        """Forget the past: at the start, and when the job goes back to a checkpoint."""

    def coverage(self, steps: int) -> str:
        """A sentence for `handle.coverage`, or nothing if another part has it."""
        return ""

    def metrics(self) -> dict[str, float]:
        """Figures for `handle.metrics`."""
        return {}

    def close(self) -> None:
        """The watching has ended. It may wait for the device."""

    def describe_runs(self, steps: int, unit: str = "step") -> str:
        """The usual `coverage`, from `runs`."""
        if self.runs:
            return f"on, and has checked {self.runs:,} {unit}(s)."
        if steps > _FEWEST_STEPS:
            return f"off: no {unit} has given it anything to check."
        return "on, but has had nothing to check yet."


class Probe(Stage):
    """Measures on one rank. It starts no collective, and waits for no rank and no device."""

    def __init__(self, job: JobContext, rank: RankContext) -> None:
        self.rank = rank
        super().__init__(job)

    def before_forward(self, call: ForwardCall) -> None:
        """A forward with gradients on is about to run."""

    def after_forward(self, call: ForwardCall, outputs: object) -> None:
        """That forward has returned."""

    def before_reduction(self) -> None:
        """The step's first gradients are about to be reduced."""

    def figures(self) -> Sequence[float] | Tensor:
        """This step's `Detector.width` numbers. A tensor is float64, and on `rank.device`."""
        return ()

    def details(self) -> Any:
        """What does not fit into figures, in JSON's types, for `Analysis.examine`."""

    def after_step(self) -> None:
        """The gradients are complete, and the loop is about to go on."""

    def after_optimizer_step(self, optimizer: Optimizer) -> None:
        """An optimizer has stepped, which may be another model's."""

    def on_weights_in_doubt(self) -> None:
        """Something suggests that the ranks' weights differ."""

    def flush(self) -> None:
        """The user is about to read the incidents. This alone may wait for the device."""


class Analysis(Stage):
    """Turns all ranks' figures into findings. It touches no model, so it can run anywhere."""

    def update(self, report: StepReport) -> Iterable[Finding]:
        """Take in one step."""
        return ()

    def examine(self, number: int, details: Sequence[Any]) -> Iterable[Finding]:
        """Take in each rank's `Probe.details`, after a `DetailsWanted` in step `number`."""
        return ()

    def coverage(self, steps: int) -> str:
        return self.describe_runs(steps)


@dataclass(frozen=True)
class Collectives:
    """What a follow-up may use beside its own rank."""

    coordinator: Coordinator
    replays: Replays | None  # only with `audit_every`
    audits: AuditHistory  # to be read only


class FollowUp(Stage):
    """Settles leads inside the job, by collectives or replays. Most detectors need none."""

    def __init__(self, job: JobContext, rank: RankContext, tools: Collectives, probe: Any) -> None:
        self.rank, self.tools, self.probe = rank, tools, probe
        super().__init__(job)

    def run(self, leads: Sequence[Any]) -> Iterable[Finding]:
        """Called on every rank at the end of each step, with the same leads, often none."""
        return ()


class ReplayingFollowUp(FollowUp):
    """A follow-up that replays batches, and keeps count of why it could not."""

    @cached_property
    def failures(self) -> Counter[str]:
        return Counter()

    @property
    def replays(self) -> Replays:
        """It raises `CheckError`, on all ranks, if there can be none in this step."""
        if self.rank.progress.is_joinable:
            raise CheckError("under Join, a rank may have no forward")
        assert self.tools.replays is not None
        return self.tools.replays

    def note_failure(self, reason: str) -> Notice:
        """Count it with those that differ only in a rank or a size. The user is told of one."""
        kind = _without_numbers(reason)
        self.failures[next((r for r in self.failures if _without_numbers(r) == kind), reason)] += 1
        return Notice(
            f"a batch could not be replayed: {reason}. Training goes on, and the next audit or "
            "incident is tried afresh. handle.coverage counts those that could not run.",
            kind,
        )

    def describe_failures(self, what: str) -> str:
        """A sentence for each of the commonest reasons."""
        return "".join(f" {n:,} {what}, since {why}." for why, n in self.failures.most_common(3))


def _without_numbers(reason: str) -> str:
    return re.sub(r"[\d.]+", "", reason)[:60]


@dataclass(frozen=True)
class Detector:
    """One check, and the parts that make it up."""

    name: str  # in `handle.coverage` and `skip_checks`
    looks_for: str  # a phrase, for the warning that it has stopped
    probe: type[Probe] | None = None
    analysis: type[Analysis] | None = None
    follow_up: type[FollowUp] | None = None
    width: int = 0  # how many figures its probe gives
    why_off: Callable[[JobContext], str] = attrgetter("why_no_checks")
    is_asked_for: Callable[[JobContext], bool] = lambda _job: False  # so being off gets a warning
