"""Judging the steps of the ranks that hold the same model, as a guard that only watches would."""

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._config import Config
from ..._exchanges.wire import Wire
from ..._files import keep_newest
from ..._incident import BATCHES
from ..._kernels.weights import ABSENT
from ..._monitor.checks import Checks
from ..._monitor.context import JobContext, Progress
from ..._monitor.findings import DetailsWanted, Finding, Publication
from ..._monitor.health import Health
from ..._monitor.pipeline import Pipeline
from ..._monitor.policy import Policy
from ..._monitor.sinks.base import StallFile
from ..._monitor.sinks.folder import IncidentFolder
from ..._monitor.sinks.log import IncidentLog
from ..._monitor.step import ChunkStatus
from ..._monitor.step import Step as StepResult
from ..._reducers.agreement import SignAgreement
from ..._reducers.context import Backward, StepContext
from ..._reducers.upstream import ObservingReducer, buckets_of
from ..._rules.guard import Guard
from .lines import Model, Step
from .reader import Record

_HEADER = 5  # figures after the buckets': see `Step`
_MOST_WAITING = 2000  # steps, for a rank that has not sent its own


class Reporter(Policy):
    """The policy and the sinks for some ranks that are judged from outside."""

    def __init__(
        self,
        job: JobContext,
        health: Health,
        records: Mapping[int, Record],
        start: str,
        say: Callable[[str], None],
    ) -> None:
        self.folder = _Folder(job, start, records)
        sinks = IncidentLog(job.config, speaks=True), self.folder, StallFile()
        super().__init__(job, Progress(), health, sinks)
        self.warn = lambda text, *_: say(text)
        self._seen: set[object] = set()

    def take(self, finding: Finding) -> None:
        """Ranks that have drifted apart stay so, and each rank may tell of the same thing."""
        if getattr(finding, "kind", "") == "drift":
            if (key := replace(finding, step=0)) in self._seen:  # type: ignore[type-var]
                return
            self._seen.add(key)
        super().take(finding)


class _Folder(IncidentFolder):
    """Takes its batches from those that the ranks have kept, in case."""

    def __init__(self, job: JobContext, start: str, records: Mapping[int, Record]) -> None:
        super().__init__(job, start, -1, None, speaks=True)
        self._records = records

    def _save_batch(self, publication: Publication) -> None:
        incident, batch = publication.incident, self._line_of(publication).get("batch")
        if batch and (record := self._records.get(incident.rank or 0)):
            with suppress(OSError, ValueError):
                found = record.stem.parent.glob(f"{record.stem.name}-*-step{incident.step}.pt")
                kept = min(found, key=lambda path: path.stat().st_mtime_ns)
                (self._path / BATCHES).mkdir(exist_ok=True)
                kept.replace(self._path / batch)
                keep_newest(self._path / BATCHES, "*.pt", 100, 256 << 20)


class _RecordedWire(Wire):
    """Stands for ranks whose figures are at hand already."""

    def __init__(self, size: int) -> None:
        super().__init__(None, torch.device("cpu"))
        self.size = size


def fingerprint_of(model: Model, step: Step) -> bytes:
    """The checksum of the rank's first weights."""
    start = 8 * (len(buckets_of(model.sizes)) + 2)
    return step.figures[start : start + 8]


class StepJudge:
    """Runs the monitor's analyses on one model's recorded steps."""

    def __init__(
        self, model: Model, hosts: Mapping[int, str], options: Mapping[str, Any], reporter: Any
    ) -> None:
        """`reporter` makes a `Reporter` from a job's context and its health."""
        self.model, self.ranks = model, sorted(hosts)
        config = Config.among(options, chunks=len(hosts), rule="guard", watch_only=True)
        homes = [[(rank, hosts[rank])] for rank in self.ranks]
        job = JobContext(config, homes, model.names, model.has_copies, model.hidden)
        lacking = [d for d in Checks(job, Progress()).on if model.widths.get(d.name) != d.width]
        job = replace(job, hidden={d.name: "it is not recorded" for d in lacking} | model.hidden)
        self.progress = Progress()
        self.checks = Checks(job, self.progress)
        self._pipeline = Pipeline(job, self.checks)
        self.reporter: Reporter = reporter(job, self._pipeline.health)
        agreement = SignAgreement(_RecordedWire(len(hosts)), job.layout, model.sizes)
        self._guard = ObservingReducer(Guard(strict=False), agreement, watch_only=True)
        self._buckets = buckets_of(model.sizes)
        ends = np.cumsum([len(self._buckets) + _HEADER, *model.widths.values()]).tolist()
        self._width, starts = ends[-1], dict(zip(model.widths, ends, strict=False))
        self._columns = [starts[d.name] + i for d in self.checks.on for i in range(d.width)]
        self._waiting: dict[int, dict[int, Step]] = {}  # by step, and then by rank
        self._details: dict[str, dict[int, Any]] = {}
        self.judged = self.zero_steps = 0  # the latter from the start on, on all ranks

    def add(self, rank: int, step: Step) -> None:
        if step.step > self.progress.steps and len(step.figures) > 8 * self._width:
            self._waiting.setdefault(step.step, {})[rank] = step

    def judge(self, *, is_last: bool = False) -> None:
        """The steps that all ranks have sent, and in the end also those that most have."""
        numbers = sorted(self._waiting)
        whole = [n for n in numbers if len(self._waiting[n]) == len(self.ranks)]
        last = math.inf if is_last else max([0, *whole[-1:], *numbers[:-_MOST_WAITING][-1:]])
        for number in (number for number in numbers if number <= last):
            steps = self._waiting.pop(number)
            if (
                2 * len(steps) >= len(self.ranks)
                and len({len(s.figures) for s in steps.values()}) == 1
            ):
                self._judge(number, steps)
        self.reporter.take_all(self.checks.pause(self.checks.failed))
        self.reporter.name_suspects(self.progress.steps)
        self.reporter.deliver()

    def coverage(self, of_probes: Mapping[str, str]) -> dict[str, str]:
        found = self.checks.coverage()
        found |= {name: text for name, text in of_probes.items() if not self.checks.off.get(name)}
        if (tail := self._pipeline.tails.index()) is not None:
            found["tail index"] = f"on, and it is {tail}. {tail.advice()}"
        return found

    def _judge(self, number: int, steps: Mapping[int, Step]) -> None:
        count, blank = len(self._buckets), bytes(len(next(iter(steps.values())).figures))
        content = b"".join(steps[rank].figures if rank in steps else blank for rank in self.ranks)
        rows = np.frombuffer(content, np.int8).reshape(len(self.ranks), -1)
        figures = rows[:, : 8 * self._width].copy().view(np.float64)
        figures[[rank not in steps for rank in self.ranks], :count] = ABSENT
        self.progress.is_joinable |= bool(figures[:, count + _HEADER - 1].any())
        self.zero_steps += self.zero_steps == self.judged and not figures[:, :count].any()
        self.progress.steps, self.judged = number, self.judged + 1
        for rank, step in steps.items():
            for name, details in step.details.items():
                self._details.setdefault(name, {})[rank] = details
        result = self._weigh(figures[:, : count + 2], rows[:, 8 * self._width :])
        self.reporter.folder.note_step(number, result.norms.numpy())
        is_uneven = self.progress.is_joinable or len(steps) < len(self.ranks)
        own = figures[None, :, self._columns]
        self.reporter.take_all(
            self._answered(self._pipeline.update(number, result, own, is_joinable=is_uneven))
        )

    def _weigh(self, squares: Any, votes: Any) -> StepResult:
        """`squares` ends with the loss scale, which is 0 if there is none."""
        scale, zero = float(squares[:, -1].max()), torch.zeros(1, dtype=torch.float64)
        squares[:, -1] = np.where(squares[:, -1] > 0, squares[:, -1], scale or 1)
        loss_scale: Tensor | None = zero + scale if scale else None
        suspicions = self._pipeline.health.suspicions()
        self._guard.begin(StepContext(Backward(zero.clone), suspicions, 0, loss_scale, zero.clone))
        head = np.full((len(votes), 2), [math.nan, scale or math.nan]).view(np.int8)
        packed = torch.from_numpy(np.concatenate([head, votes], 1))
        result = self._guard.judge(self._buckets, torch.from_numpy(squares.copy()), packed).read()
        if len(votes) > 1 or result.discarded:
            return result
        # A lone rank has nothing to be compared with.
        return replace(result, _spots={}, _factors=(), _verdicts=(ChunkStatus.INLIER,))

    def _answered(self, findings: Iterable[Finding]) -> Iterable[Finding]:
        for finding in findings:
            if not isinstance(finding, DetailsWanted):
                yield finding
            elif self.zero_steps < self.judged:  # which has a line of its own
                details = list(map(self._details.get(finding.check, {}).get, self.ranks))
                yield from self._pipeline.examine(finding.check, self.progress.steps, details)
