"""The monitor inside a job: probes, analyses, follow-ups, policy and sinks, in that order.

An adapter calls `begin_step` before a step's first collective, and `end_step` when its backward
has ended. Every rank is known to be there, and nowhere else. So those two alone start collectives.
"""

import atexit
import weakref
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from torch import Tensor

from .._config import Config
from .._exchanges.coordinator import Coordinator
from .._exchanges.wire import Download, Wire, gather_objects
from .._incident import Incident, name_of_start
from .._model.batches.recorder import BatchRecorder
from .._model.calls import CallHooks
from .._model.info import Home, ModelInfo
from .._replay import Replays
from .checks import Checks
from .context import JobContext, Progress, RankContext
from .detectors.base import Collectives
from .findings import DetailsWanted, Finding, Lead, Notice, WeightsInDoubt
from .health import Health
from .pipeline import Pipeline
from .policy import Policy
from .probes import Probes
from .sinks.base import StallFile, UserHooks
from .sinks.folder import IncidentFolder
from .sinks.log import IncidentLog
from .step import LateStep, Step
from .tails import TailIndex
from .timer import PhaseTimer

_HEADER = 2  # figures: this rank's step count, and whether it has a failure to tell of or is closed
_CLOSED = "a handle was closed"
_FORMAT = 3  # 1 had only `steps` and some of `health`; in 2, `history` held a guard's norms alone


class Reduction(Protocol):
    """What the monitor needs of a reducer."""

    carries_messages: bool

    def history(self) -> dict[str, Any]: ...
    def load_history(self, history: dict[str, Any]) -> None: ...
    def centre_state(self) -> list[Tensor]: ...
    def load_centre(self, state: Sequence[Tensor]) -> None: ...


class _Unread(NamedTuple):
    """A step whose figures may still be on their way from the device."""

    number: int
    outcome: Step | LateStep
    messages: Download | None  # unless the reducer has carried them

    @property
    def downloads(self) -> list[Download]:
        late = self.outcome.download if isinstance(self.outcome, LateStep) else None
        return [download for download in (late, self.messages) if download is not None]

    def read(self) -> tuple[Step, Tensor | None]:
        step = self.outcome.read() if isinstance(self.outcome, LateStep) else self.outcome
        if self.messages is not None:
            return step, self.messages()[0]
        return step, None if step._findings is None else step._findings.messages


class Monitor:
    """Watches one model on one rank. Building it is a collective."""

    def __init__(
        self,
        config: Config,
        model: ModelInfo,
        wire: Wire,
        homes: Sequence[Home],
        reducer: Reduction | None = None,
        exchange: str = "none",
    ) -> None:
        self.model, self.wire, self.reducer, self.exchange = model, wire, reducer, exchange
        self.job = job = JobContext(
            config, homes, model.names, model.replicas.size > 1, model.hidden
        )
        self.progress, self.coordinator = Progress(), Coordinator(wire)
        self.checks = checks = Checks(job, self.progress, model.place[0])
        self._pipeline = Pipeline(job, checks)
        self.recorder = BatchRecorder(model, for_replays=not job.why_no_replays)
        self.timer = PhaseTimer(wire.device)

        speaks = not any(some.rank for some in (wire, *model.partners))
        self._log, self.user_hooks = IncidentLog(config, speaks=speaks), UserHooks(model.place[0])
        sinks = self._log, StallFile(), self.user_hooks
        health = self._pipeline.health
        self.policy = Policy(job, self.progress, health, sinks, wire.rank, speaks=speaks)
        self._folder: IncidentFolder | None = None
        if config.incidents is not None:
            start, rank = self.coordinator.share(0, name_of_start), model.place[0]
            # Weakly, or the finalizer would reach this monitor through the model, and never run.
            batches = weakref.proxy(self.recorder)
            self._folder = IncidentFolder(job, start, rank, batches, speaks=speaks)
            self.policy.sinks.insert(1, self._folder)
            weakref.finalize(self, self._folder.close)

        keeps_batches = not job.why_no_replays or bool(self._folder and config.measures)
        own = RankContext(
            model, wire.device, self.progress, self.recorder, self.timer, self.policy.take
        )
        self._probes = Probes(job, own, checks, keeps_batches=keeps_batches)
        self.errors = self._probes.errors
        notify = partial(_notify, self._probes, self.policy)
        self.calls = CallHooks(model, notify, self.errors, essential=keeps_batches)
        self._replays = None
        if not job.why_no_replays:
            self._replays = Replays(
                model, self.recorder, self.coordinator, job.places, keeps_proofs=bool(self._folder)
            )
        tools = Collectives(self.coordinator, self._replays, self.policy.devices.history)
        self._follow_ups = {
            each.name: checks.add(
                each.name, each.follow_up(job, own, tools, self._probes.by_name.get(each.name))
            )
            for each in checks.on
            if each.follow_up is not None
        }
        self.undo = ExitStack()  # what the adapter has done to the job
        self._leads: list[Lead] = []
        self._has_failures, self._may_be_out_of_step = False, True
        self._last: Step | None = None
        self._unread: _Unread | None = None
        self.policy.take_all(checks.refusals())
        self._save_coverage()
        self.policy.deliver()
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
        return self._pipeline.health

    @property
    def tail_index(self) -> TailIndex | None:
        self._catch_up()
        return self._pipeline.tails.index()

    @property
    def incidents(self) -> list[Incident]:
        self._catch_up()
        self._probes.notify("flush")
        return list(self._log.latest)

    def begin_step(self) -> None:
        """After this, every rank has read the last step, whether or not its user did so earlier."""
        self._probes.notify("before_reduction")
        self._catch_up()
        self._agree_on_state()

    def message(self) -> Tensor:
        """This rank's figures for all the detectors, to be gathered with the step's own."""
        is_closing = self.policy.is_closed and not all(self.checks.off.values())
        return self._probes.figures(self.progress.steps, bool(self.checks.failed) or is_closing)

    def end_step(self, outcome: Step | LateStep | None = None, *, joinable: bool = False) -> None:
        """Judge the step, whose `outcome` is the reducer's. It may warn or raise."""
        progress, messages = self.progress, self._gather_messages()
        progress.steps, progress.is_joinable = progress.steps + 1, joinable
        self._unread = _Unread(progress.steps, outcome or Step(), messages)
        self.recorder.close_step()
        self.calls.end_step()
        self.errors.reset()
        # A replay needs this step's weights, so it is worth a wait.
        if self._replays or all(download.is_from_host for download in self._unread.downloads):
            self._catch_up()
        self._agree_on_state()
        self._agree_on_failures()
        self._follow_up()
        if self._unread is None:
            self.recorder.forget()
        self.policy.name_suspects(progress.steps - bool(self._unread))
        if self._folder is not None:
            self.poll()
            self._save_coverage()
        self._probes.notify("after_step")
        self.policy.deliver()

    def abandon_step(self) -> None:
        """Call this on one rank, in place of `begin_step` and `end_step`."""
        self.recorder.abandon_step()
        self.errors.reset()

    def notice(self, topic: str, text: str) -> None:
        """Give an adapter's warning, once for each topic. Call it between steps."""
        self.policy.take(Notice(text, topic))
        self.policy.deliver()

    def poll(self) -> None:
        """Read the last step's figures, if that takes no wait."""
        if self._unread and all(download.is_done() for download in self._unread.downloads):
            self._catch_up()

    def loss_scale(self) -> Tensor | None:
        return self.model.loss_scale_on(self.wire.device, self.job.config.scaler)

    def metrics(self) -> dict[str, float]:
        self.poll()
        return self._pipeline.metrics(self._last or Step(), self._log.counts)

    def coverage(self) -> dict[str, str]:
        folder = "off: incidents is not set." if self._folder is None else self._folder.coverage()
        return self.checks.coverage() | {"folder": folder}

    def close(self, reason: str = "") -> None:
        """Write out all that is known, and report no more. The other ranks hear of it in a step."""
        was_open = not self.policy.is_closed
        if was_open:
            self.poll()
            self._probes.notify("flush")
            self.checks.close()
        self.policy.is_closed = True
        if reason:  # for all ranks at once, so the checks can stop
            self.checks.turn_off(f"after step {self.progress.steps:,}, {reason}")
        if was_open and self._folder is not None:
            self._folder.note_coverage(self.progress.steps, self.coverage(), has_ended=True)
            self._folder.close()

    def detach(self, reason: str) -> None:
        """Close, and undo all that the adapter has done. Call it between steps."""
        self.close(reason)
        self.calls.unhook()
        self.undo.close()

    def state_dict(self) -> dict[str, Any]:
        """A handle's state as it is stored.

        torch.distributed.checkpoint stores each key of a dict by itself, and fails to load a
        checkpoint that lacks one. So the keys are fixed for good. Anything new goes into `history`,
        a list of named numbers and lists, which it stores whole.
        """
        health, reducer = self.health, self.reducer
        history = {
            # Not len(health), which a distributed checkpoint cuts to the loader's length.
            "chunks": self.job.layout.chunks,
            "agreement": health.agreement.tolist(),
            **(reducer.history() if reducer else {}),
            "audits": self.policy.devices.save(),
            "tails": self._pipeline.tails.save(),
        }
        stored = {
            "format": _FORMAT,
            "steps": self.progress.steps,
            "health": health.save(),
            "overflows": health.overflows.save(),
            "history": list(map(list, history.items())),
        }
        centre = reducer.centre_state() if reducer else []
        return stored | {"centre": centre} if centre else stored

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        self._load(stored)
        self.policy.deliver(stacklevel=4)

    def _load(self, stored: dict[str, Any]) -> None:
        """Read the state of this release, or of an earlier one."""
        if stored.get("format") not in range(1, _FORMAT + 1):
            raise ValueError(f"can't read a handle's state of format {stored.get('format')!r}")
        steps, by_chunk = stored["steps"], stored["health"]
        if stored["format"] < 3:
            history = {"chunks": len(by_chunk), "norms": stored.get("history", [])}
        else:
            history = dict(stored["history"])
        saved_chunks, chunks, health = history["chunks"], self.job.layout.chunks, self.health
        if self.reducer is not None:
            self.reducer.load_centre(stored.get("centre", []))
            self.reducer.load_history(history)
        self.progress.steps, self._leads = steps, []
        if saved_chunks == chunks:
            health.load(by_chunk)
            health.agreement[:] = history.get("agreement", 0)
            health.overflows.load(stored.get("overflows", []))
        else:
            health.clear()
            text = (
                f"this state was saved with {saved_chunks} chunks, and there are now {chunks}. The "
                "step count and the rule's memory carry over. Each chunk's counts and suspicions "
                "start afresh, since a chunk's number may now mean another device."
            )
            self.policy.take(Notice(text))
        self._pipeline.tails.load(history.get("tails"))
        self.policy.devices.load(history.get("audits"))
        self.checks.reset()

    def _gather_messages(self) -> Download | None:
        if not self.checks.on or (self.reducer is not None and self.reducer.carries_messages):
            return None
        messages = self.message()
        for wire in (self.wire, *self.model.partners):
            messages = wire.gather_everywhere(messages)
        return Download(messages)

    def _catch_up(self) -> None:
        """Analyse the last step, which may wait for the device."""
        unread, self._unread = self._unread, None
        if unread is None:
            return
        self._last, messages = unread.read()
        if messages is None:
            return
        width = _HEADER + sum(each.width for each in self.checks.on)
        figures = messages.numpy().reshape(-1, self.wire.size, width)
        self._has_failures |= bool(figures[..., 1].any())
        if np.ptp(figures[..., 0], axis=1).any():
            self._may_be_out_of_step = True
            return
        if self._folder is not None and not self.policy.is_closed:
            self._folder.note_step(unread.number, self._last.norms.numpy())
        faulty, is_joinable = self.policy.devices.history.faulty, self.progress.is_joinable
        self._route(
            self._pipeline.update(
                unread.number, self._last, figures[..., _HEADER:], faulty, is_joinable=is_joinable
            )
        )

    def _route(self, findings: Iterable[Finding]) -> None:
        """Leads wait for the end of a step, where collectives are safe. The rest is settled."""
        for finding in findings:
            if isinstance(finding, Lead) and self.checks.is_running(finding.check):
                self._leads.append(finding)
            elif isinstance(finding, WeightsInDoubt):
                self._probes.notify("on_weights_in_doubt")
            else:
                self.policy.take(finding)

    def _follow_up(self) -> None:
        leads, self._leads = self._leads, []
        for name, follow_up in self._follow_ups.items():
            own = [lead for lead in leads if lead.check == name]
            if self.checks.attempt(name, self._run, follow_up.run, own) is None:
                self.policy.take_all(own)
        for lead in (lead for lead in leads if isinstance(lead, DetailsWanted)):
            probe = self._probes.by_name[lead.check]
            if details := self.checks.attempt(lead.check, self.coordinator.gather, probe.details):
                self._route(self._pipeline.examine(lead.check, self.progress.steps, details))

    def _run(self, follow_up: Any, leads: Sequence[Lead]) -> bool:
        self._route(follow_up(leads))
        return True

    def _agree_on_state(self) -> None:
        """Checks go by the step count, so ranks that differ in it would wait for each other."""
        is_due, self._may_be_out_of_step = self._may_be_out_of_step and self.checks.on, False
        counts = self.coordinator.gather(lambda: self.progress.steps) if is_due else []
        if len(set(counts)) < 2:
            return
        ahead, behind = counts.index(max(counts)), counts.index(min(counts))
        self._load(self.coordinator.share(ahead, lambda: self.state_dict() | {"centre": []}))
        text = (
            f"the ranks' handles differ: rank {self.job.places[ahead][0]} is at step "
            f"{max(counts):,} and rank {self.job.places[behind][0]} at step {min(counts):,}. All "
            "now have the former's state. Load a checkpoint on every rank, since their weights "
            "may differ too."
        )
        self._route([Notice(text), WeightsInDoubt()])

    def _agree_on_failures(self) -> None:
        """Stop the same checks on all ranks at the same step."""
        if not self._has_failures:
            return
        failed = self.checks.failed | ({_CLOSED: ""} if self.policy.is_closed else {})
        self._has_failures = False
        for wire in (self.wire, *self.model.partners):
            everyones = gather_objects(wire.group, failed, wire.device)
            failed = {name: reason for some in everyones[::-1] for name, reason in some.items()}
        self.policy.take_all(self.checks.pause(failed))
        if _CLOSED in failed:
            self.close(_CLOSED)

    def _save_coverage(self) -> None:
        folder, steps, has_news = self._folder, self.progress.steps, self.policy.has_news
        if folder and not self.policy.is_closed and (has_news or folder.is_coverage_due(steps)):
            folder.note_coverage(steps, self.coverage())
        self.policy.has_news = False


def _notify(probes: Probes, policy: Policy, event: str, *arguments: Any) -> None:
    probes.notify(event, *arguments)
    if event == "after_optimizer_step":  # which a rank judges by itself, between steps
        policy.deliver()


def close_if_alive(monitor: "weakref.ref[Monitor]") -> None:
    if (alive := monitor()) is not None:
        alive.close()
