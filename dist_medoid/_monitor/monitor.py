"""Owns the detectors, keeps their errors from the job, and decides when the user hears of things.

An adapter calls `begin_step` before a step's first collective, and `end_step` when its backward
has ended. Every rank is known to be there, and nowhere else. So those two alone start collectives.
"""

import atexit
import math
import weakref
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._config import Config
from .._exchanges.coordinator import is_lost_rank, reason_for
from .._exchanges.wire import Download, Wire, gather_objects
from .._model.calls import CallHooks
from .._model.info import Home, ModelInfo
from .._model.output_errors import OutputErrors
from .._rules.guard import Guard
from .._rules.specs import unknown
from .._text import inert
from .detectors import DETECTORS
from .detectors.base import Detector, Report
from .health import Health, SuspectRankError, SuspectRankWarning
from .incident import Incident
from .job import WatchedJob
from .sinks.metrics import metrics_of
from .state import State
from .step import LateStep, Step
from .tails import TailIndex, Tails

T = TypeVar("T")
_PAUSE = 100  # steps, for a detector that has failed
_HEADER = 2  # figures: this rank's step count, and a bit for each detector that has failed


def check_names(names: Collection[str]) -> None:
    """Of checks to skip. The rules go by what `errors` and `outliers` see."""
    known = [kind.name for kind in DETECTORS if kind.name not in ("errors", "outliers")]
    for name in set(names) - set(known):
        raise ValueError(unknown("check", name, known))


class Reduction(Protocol):
    """What the monitor needs of a reducer."""

    carries_messages: bool

    def history(self) -> dict[str, Any]: ...
    def load_history(self, history: dict[str, Any]) -> None: ...
    def centre_state(self) -> list[Tensor]: ...
    def load_centre(self, state: Sequence[Tensor]) -> None: ...


class _Figures(NamedTuple):
    """A step's, which may still be on their way from the device."""

    outcome: Step | LateStep
    messages: Download | None  # unless the reducer has carried them

    @property
    def downloads(self) -> list[Download]:
        late = self.outcome.download if isinstance(self.outcome, LateStep) else None
        return [download for download in (late, self.messages) if download is not None]

    @property
    def is_at_hand(self) -> bool:
        return all(download.is_from_host for download in self.downloads)

    def is_done(self) -> bool:
        return all(download.is_done() for download in self.downloads)

    def read(self) -> tuple[Step, Tensor | None]:
        step = self.outcome.read() if isinstance(self.outcome, LateStep) else self.outcome
        if self.messages is not None:
            return step, self.messages()[0]
        return step, None if step._findings is None else step._findings.messages


class Monitor:
    """Building it is a collective."""

    def __init__(
        self,
        config: Config,
        model_info: ModelInfo,
        wire: Wire,
        homes: Sequence[Home],
        reducer: Reduction | None = None,
        exchange: str = "none",
    ) -> None:
        self.job, self.reducer = WatchedJob(config, model_info, wire, homes), reducer
        self.exchange, self._tails = exchange, Tails()
        self.errors = OutputErrors(wire.device, is_wanted=isinstance(config.resolved_rule, Guard))
        self.detectors = [kind(self.job) for kind in DETECTORS]
        self._off = {
            detector: "skip_checks has it"
            if detector.name in config.skip_checks
            else model_info.hidden.get(detector.name) or detector.why_off()
            for detector in self.detectors
        }
        self._on = [detector for detector in self.detectors if not self._off[detector]]
        self._listeners = {
            event: [d for d in self._on if getattr(type(d), event) is not method]
            for event, method in vars(Detector).items()
            if callable(method)
        }
        self._paused: dict[Detector, tuple[int, str]] = {}  # until which step, and why
        self._failed: dict[Detector, str] = {}  # on this rank, until the others have heard
        self._has_failures, self._may_be_out_of_step = False, True
        self._last: Step | None = None
        self._late: tuple[int, _Figures] | None = None
        self._records = self.job.may_replay or bool(self.job.folder and config.measures)
        self.undo = ExitStack()  # what the adapter has done to the job
        self.calls = CallHooks(model_info, self._notify, self.errors, essential=self._records)
        for detector, reason in self._off.items():
            if not reason:
                detector.start()
            elif detector.is_asked_for and detector.name not in config.skip_checks:
                self.job.notice(
                    detector.name, f"nothing will look for {detector.looks_for}: {reason}."
                )
        self._save_coverage(at_once=True)
        self.job.speak()
        atexit.register(close_if_alive, weakref.ref(self))

    @property
    def last(self) -> Step | None:
        self._catch_up()
        return self._last

    @last.setter
    def last(self, step: Step | None) -> None:
        self._catch_up()
        self._last = step

    @property
    def health(self) -> Health:
        self._catch_up()
        return self.job.health

    @property
    def tail_index(self) -> TailIndex | None:
        self._catch_up()
        return self._tails.index()

    @property
    def incidents(self) -> list[Incident]:
        self._catch_up()
        self._tell("flush")
        return list(self.job.journal.latest)

    def begin_step(self) -> None:
        """After this, every rank has read the last step, whether or not its user did so earlier."""
        self._tell("before_reduction")
        self._catch_up()
        if self._may_be_out_of_step:
            self._agree_on_state()

    def message(self) -> Tensor:
        """This rank's figures for all the detectors, to be gathered with the step's own."""
        failed = sum(1 << index for index, each in enumerate(self._on) if each in self._failed)
        numbers: list[float] = [self.job.steps, failed]
        on_device: dict[int, Tensor] = {}
        for detector in self._on:
            figures = self._attempt(detector, detector.figures)
            if isinstance(figures, Tensor):
                on_device[len(numbers)], figures = figures, None
            numbers += figures or [math.nan] * detector.width
        message = torch.tensor(numbers, dtype=torch.float64, device="cpu")
        message = message.to(self.job.wire.device, non_blocking=True)
        for start, figures in on_device.items():
            message[start : start + len(figures)] = figures
        return message

    def end_step(self, outcome: Step | LateStep | None = None, *, joinable: bool = False) -> None:
        """`outcome` is the reducer's, if there is one. It warns, or raises, as the user asked."""
        job, figures = self.job, self._collect(outcome or Step())
        job.steps, job.is_joinable = job.steps + 1, joinable
        job.recorder.close_step()
        self.calls.end_step()
        self.errors.reset()
        # A replay needs this step's weights, so it is worth a wait.
        if figures.is_at_hand or job.may_replay:
            self._observe(job.steps, *figures.read())
        else:
            self._late = job.steps, figures
        if self._may_be_out_of_step:
            self._agree_on_state()
        if self._has_failures:
            self._agree_on_failures()
        for detector in self._on:
            self._run(detector, detector.investigate)
        self._publish()
        if self._late is None:
            job.recorder.forget()
        self._name_suspects()
        if job.folder is not None:
            self.poll()
            self._save_coverage(at_once=job.has_news)
        job.has_news = False
        self._tell("after_step")
        job.speak()

    def abandon_step(self) -> None:
        """On one rank, in place of `begin_step` and `end_step`."""
        self.job.recorder.abandon_step()
        self.errors.reset()

    def poll(self) -> None:
        """Read the last step's figures, if that takes no wait."""
        if self._late is not None and self._late[1].is_done():
            self._catch_up()

    def metrics(self) -> dict[str, float]:
        self.poll()
        figures = {name: value for d in self.detectors for name, value in d.metrics().items()}
        if (tail := self._tails.index()) is not None:
            names = "tail_index", "tail_index_low", "tail_index_high"
            figures.update(zip(names, (tail.estimate, *tail.interval), strict=True))
        return metrics_of(self._last, self.job.health, self.job.journal.counts, figures)

    def checks(self, *, on: bool) -> list[str]:
        """By name, as of the start."""
        return [detector.name for detector, off in self._off.items() if bool(off) != on]

    def coverage(self) -> dict[str, str]:
        found = {}
        for detector in self.detectors:
            until, reason = self._paused.get(detector, (0, ""))
            if self._off[detector]:
                found[detector.name] = f"off: {self._off[detector]}."
            elif self.job.steps < until:
                found[detector.name] = f"off until step {until:,}, after an error: {reason}."
            else:
                found[detector.name] = detector.coverage()
        folder = self.job.folder
        found["folder"] = "off: incidents is not set." if folder is None else folder.coverage()
        return {name: inert(text) for name, text in found.items()}

    def close(self) -> None:
        self.poll()
        self._tell("flush")
        self._tell("close")
        self._publish()
        if self.job.folder is not None:
            self._save_coverage(at_once=True)
            self.job.folder.close()

    def detach(self, reason: str) -> None:
        """Between steps. No collective."""
        self._off = dict.fromkeys(self.detectors, f"after step {self.job.steps:,}, {reason}")
        self.close()
        self.calls.unhook()
        self.undo.close()
        self.job.folder = None

    def state_dict(self) -> dict[str, Any]:
        health, reducer = self.health, self.reducer
        saved = {d.name: state for d in self.detectors if (state := d.save()) is not None}
        return State(
            self.job.steps,
            self.job.layout.chunks,
            health.save(),
            health.agreement.tolist(),
            health.overflows.save(),
            (reducer.history() if reducer else {}) | saved | {"tails": self._tails.save()},
            reducer.centre_state() if reducer else [],
        ).to_dict()

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        self._load(stored)
        self.job.speak(stacklevel=4)

    def _load(self, stored: dict[str, Any]) -> None:
        job, state, health = self.job, State.from_dict(stored), self.health
        if self.reducer is not None:
            self.reducer.load_centre(state.centre)
            self.reducer.load_history(state.history)
        job.steps, self._paused = state.steps, {}
        self._load_health(health, state)
        self._tails.load(state.history.get("tails"))
        for detector in self.detectors:
            detector.load(state.history.get(detector.name))

    def _load_health(self, health: Health, state: State) -> None:
        job = self.job
        if state.chunks == job.layout.chunks:
            health.load(state.health)
            health.agreement[:] = state.agreement
            health.overflows.load(state.overflows)
            return
        job.health = health.cleared()
        job.warn(
            UserWarning(
                f"this state was saved with {state.chunks} chunks, and there are now "
                f"{job.layout.chunks}. The step count and the rule's memory carry over. Each "
                "chunk's counts and suspicions start afresh, since a chunk's number may now mean "
                "another device."
            )
        )

    def _attempt(self, detector: Detector, action: Callable[[], T]) -> T | None:
        """A detector that fails goes on until all ranks have heard, or they would part ways."""
        if self.job.steps < self._paused.get(detector, (0, ""))[0]:
            return None
        try:
            return action()
        except Exception as error:
            if is_lost_rank(error):
                raise
            self._failed.setdefault(detector, reason_for(error, self.job.model_info.place[0]))
            return None

    def _run(self, detector: Detector, check: Callable[[], Iterable[Incident]]) -> None:
        found = self._attempt(detector, lambda: list(check()))
        self.job.found += found or ()

    def _tell(self, event: str, *arguments: Any) -> None:
        for detector in self._listeners[event]:
            self._attempt(detector, partial(getattr(detector, event), *arguments))

    def _notify(self, event: str, *arguments: Any) -> None:
        if self._records and event != "after_optimizer_step":
            getattr(self.job.recorder, event)(*arguments)
        self._tell(event, *arguments)
        if self.job.found:
            self._publish()
            self.job.speak()

    def _collect(self, outcome: Step | LateStep) -> _Figures:
        if not self._on or (self.reducer is not None and self.reducer.carries_messages):
            return _Figures(outcome, None)
        messages = self.job.wire.gather_everywhere(self.message())
        for partner in self.job.model_info.partners:
            messages = partner.gather_everywhere(messages)
        return _Figures(outcome, Download(messages))

    def _catch_up(self) -> None:
        late, self._late = self._late, None
        if late is not None:
            self._observe(late[0], *late[1].read())
            self._publish()

    def _observe(self, number: int, step: Step, messages: Tensor | None) -> None:
        job, self._last = self.job, step
        if messages is None:
            return
        width = _HEADER + sum(detector.width for detector in self._on)
        figures = messages.numpy().reshape(-1, job.wire.size, width)
        self._has_failures |= bool(figures[..., 1].any())
        if np.ptp(figures[..., 0], axis=1).any():
            self._may_be_out_of_step = True
            return
        if step._findings is not None and not step.discarded:
            self._tails.add(step._findings.own_norms(step.norms).numpy())
        if job.folder is not None:
            job.folder.note_step(number, step.norms.numpy())
        start = _HEADER
        for detector in self._on:
            report = Report(number, step, figures[..., start : (start := start + detector.width)])
            self._run(detector, partial(detector.observe, report))

    def _agree_on_state(self) -> None:
        """Checks go by the step count, so ranks that differ in it would wait for each other."""
        job = self.job
        self._may_be_out_of_step = False
        if not self._on or len(set(counts := job.coordinator.gather(lambda: job.steps))) == 1:
            return
        ahead, behind = counts.index(max(counts)), counts.index(min(counts))
        self._load(job.coordinator.share(ahead, lambda: self.state_dict() | {"centre": []}))
        job.warn(
            UserWarning(
                f"the ranks' handles differ: rank {job.places[ahead][0]} is at step "
                f"{max(counts):,} and rank {job.places[behind][0]} at step {min(counts):,}. All "
                "now have the former's state. Load a checkpoint on every rank, since their "
                "weights may differ too."
            )
        )
        job.is_drift_likely = True

    def _agree_on_failures(self) -> None:
        job, own = self.job, {d.name: reason for d, reason in self._failed.items()}
        self._has_failures, self._failed = False, {}
        for wire in (job.wire, *job.model_info.partners):
            everyones = gather_objects(wire.group, own, wire.device)
            own = {name: reason for some in everyones[::-1] for name, reason in some.items()}
        for detector in self._on:
            if reason := own.get(detector.name):
                self._paused[detector] = job.steps + _PAUSE, reason
                job.notice(
                    f"{detector.name} failed",
                    f"the check for {detector.looks_for} has failed ({reason}). Training goes on. "
                    f"The check is off, and is tried again every {_PAUSE} steps.",
                )

    def _publish(self) -> None:
        job = self.job
        found, job.found = job.found, []
        job.has_news |= bool(found)
        for incident in found:
            job.journal.add(incident)
            if job.folder is not None:
                chunk = incident.chunk if incident.kind != "suspect" else None
                chunk, batch = incident._source if chunk is None else chunk, None
                if chunk is not None:
                    batch = partial(job.recorder.batch, job.layout.source_of(chunk)[0])
                job.folder.add(incident, batch)

    def _name_suspects(self) -> None:
        job, on_suspect = self.job, self.job.config.on_suspect
        if on_suspect == "ignore":
            return
        steps, repeat = job.steps - bool(self._late), on_suspect == "raise"
        suspects = job.health.name_suspects(steps, job.devices.vouched_step, repeat=repeat)
        if not (complaint := "\n".join(filter(None, [suspects, job.devices.take_dispute()]))):
            return
        if on_suspect == "raise":
            job.fail(error := SuspectRankError(inert(complaint)))
            error.verdict = job.devices.verdict
        else:
            job.warn(SuspectRankWarning(complaint))

    def _save_coverage(self, *, at_once: bool = False) -> None:
        if self.job.folder is not None:
            self.job.folder.note_coverage(self.job.steps, self.coverage, at_once=at_once)


def close_if_alive(monitor: "weakref.ref[Monitor]") -> None:
    if (alive := monitor()) is not None:
        alive.close()
