"""Which detectors are on, what they say of themselves, and keeping their errors from the job."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, TypeVar

from .._exchanges.coordinator import is_from_a_handler, is_lost_rank, reason_for
from .._notices import is_strict
from .._rules.specs import unknown
from .._text import inert
from .context import JobContext, Progress
from .detectors import DETECTORS
from .detectors.base import Stage
from .findings import Notice

T = TypeVar("T")
S = TypeVar("S", bound=Stage)
_PAUSE = 100  # steps, for a detector that has failed


def check_names(names: Collection[str]) -> None:
    """Refuse a check that can't be skipped. The rules go by what `errors` and `outliers` see."""
    known = [each.name for each in DETECTORS if each.name not in ("errors", "outliers")]
    for name in set(names) - set(known):
        raise ValueError(unknown("check", name, known))


class Checks:
    """The detectors of one model, as one process runs them."""

    def __init__(self, job: JobContext, progress: Progress, rank: int = 0) -> None:
        self._job, self._progress, self._rank = job, progress, rank
        self.off = {
            each.name: "skip_checks has it"
            if each.name in job.config.skip_checks
            else job.hidden.get(each.name) or each.why_off(job)
            for each in DETECTORS
        }
        self.on = [each for each in DETECTORS if not self.off[each.name]]
        self.failed: dict[str, str] = {}  # on this rank, and not yet paused
        self._paused: dict[str, tuple[int, str]] = {}  # until which step, and why
        self._stages: dict[str, list[Stage]] = defaultdict(list)

    def add(self, name: str, stage: S) -> S:
        """Note a part of that detector. The last one that has a sentence speaks for it."""
        self._stages[name].insert(0, stage)
        return stage

    def is_running(self, name: str) -> bool:
        return not self.off[name] and self._progress.steps >= self._paused.get(name, (0,))[0]

    def attempt(self, name: str, action: Callable[..., T], *arguments: Any) -> T | None:
        """Run a detector's code. One that fails goes on until `pause`, or ranks would part ways."""
        if not self.is_running(name):
            return None
        try:
            return action(*arguments)
        except Exception as error:
            if is_lost_rank(error) or is_from_a_handler(error) or is_strict():
                raise
            self.failed.setdefault(name, reason_for(error, self._rank))
            return None

    def pause(self, failed: Mapping[str, str]) -> Iterator[Notice]:
        """Rest the detectors that have failed on any rank."""
        self.failed = {}
        for each in (each for each in self.on if each.name in failed):
            self._paused[each.name] = self._progress.steps + _PAUSE, failed[each.name]
            yield Notice(
                f"the check for {each.looks_for} has failed ({failed[each.name]}). Training goes "
                f"on. The check is off, and is tried again every {_PAUSE} steps.",
                f"{each.name} failed",
            )

    def refusals(self) -> Iterator[Notice]:
        """A warning for each check that was asked for, and can't run."""
        for each in DETECTORS:
            is_wanted = (
                each.is_asked_for(self._job) and each.name not in self._job.config.skip_checks
            )
            if is_wanted and (reason := self.off[each.name]):
                yield Notice(f"nothing will look for {each.looks_for}: {reason}.")

    def turn_off(self, reason: str) -> None:
        """Stop all detectors for good."""
        self.off = dict.fromkeys(self.off, reason)

    def reset(self) -> None:
        self._paused = {}
        for stage in (stage for stages in self._stages.values() for stage in stages):
            stage.reset()

    def close(self) -> None:
        for name, stages in self._stages.items():
            for stage in stages:
                self.attempt(name, stage.close)

    def metrics(self) -> dict[str, float]:
        found = dict.fromkeys(["diverging", "recomputations", "audits", "untrained"], 0.0)
        for stage in (stage for stages in self._stages.values() for stage in stages):
            found |= stage.metrics()
        return found

    def coverage(self) -> dict[str, str]:
        return {name: inert(self._coverage_of(name)) for name in self.off}

    def _coverage_of(self, name: str) -> str:
        if self.off[name]:
            return f"off: {self.off[name]}."
        if not self.is_running(name):
            return "off until step {:,}, after an error: {}.".format(*self._paused[name])
        sentences = (stage.coverage(self._progress.steps) for stage in self._stages[name])
        return next(filter(None, sentences), "on.")
