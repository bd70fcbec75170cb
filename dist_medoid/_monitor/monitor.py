"""All that is learned from the steps, and when the user hears of it."""

import logging
import os
import secrets
import time
import warnings
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from .._config import Home, Options
from .._exchanges.base import Layout
from .._exchanges.objects import broadcast_object
from .._exchanges.wire import Wire
from .._rules.guard import Guard
from .._rules.names import resolve_rule
from .audit.coordinator import Replayer
from .detectors.audits import Auditing
from .detectors.drift import Drifting
from .detectors.outliers import incidents_of
from .health import ChunkHealth, Health, SuspectRankError, SuspectRankWarning
from .health.wins import Wins
from .incidents.folder import Batch, Folder
from .incidents.incident import Incident
from .incidents.journal import Journal
from .incidents.metrics import metrics_of
from .outcome import Step
from .subject import Subject


class Tape(Protocol):
    def close_step(self) -> None: ...
    def forget(self) -> None: ...
    def batch(self, turn: int) -> Batch: ...


class Watch:
    """Building it is a collective, and so are `settle` and `report`."""

    def __init__(
        self,
        options: Options,
        subject: Subject,
        wire: Wire,
        layout: Layout,
        homes: Sequence[Home],
        *,
        speaks: bool,
    ) -> None:
        self._options, self._names, self._layout = options, subject.names, layout
        self.speaks = speaks
        rule = resolve_rule(options.rule, options.chunks)
        self._acts = rule is not None and not options.watch_only
        self._measures, is_guard = rule is not None, isinstance(rule, Guard)
        self._wins = Wins() if speaks and self._acts and not is_guard else None
        by_itself = isinstance(rule, Guard) and rule.strict
        self.health = Health(
            [_health_of(homes, layout.ranks_of(chunk)) for chunk in range(layout.chunks)],
            excludes=self._acts and (options.on_suspect == "exclude" or by_itself),
            excludes_devices=self._acts and is_guard,
        )
        level = logging.INFO if options.on_suspect == "ignore" else logging.WARNING
        self.journal, self.folder = Journal(level if speaks else None), None
        if options.incidents is not None:
            start = broadcast_object(
                wire, time.strftime("%Y%m%d-%H%M%S-") + secrets.token_hex(2), 0
            )
            path = Path(os.fspath(options.incidents))
            self.folder = Folder(path, start, self.health.chunks, subject.place[0], speaks=speaks)
            weakref.finalize(self, self.folder.close)
        tell = partial(_tell, self.journal, self.folder)
        self._drifting = Drifting(options, subject, wire, tell, speaks=speaks)
        self._auditing = Auditing(options, wire, layout, homes, self._drifting, tell, speaks=speaks)
        self.tape: Tape | None = None
        self._unsettled: list[Incident] = []
        self._last: Step | None = None
        self._complaint, self.awaits_replays = "", False

    @property
    def wants_batches(self) -> bool:
        return self._auditing.is_on or (self.folder is not None and self._measures)

    def end_step(self, steps: int, *, joinable: bool) -> None:
        """When the gradients are complete, which may be before the step's figures are read."""
        self._announce_unsettled()
        self._drifting.end_step(steps, joinable=joinable)
        self.awaits_replays = self._auditing.is_on
        if self.tape is not None:
            self.tape.close_step()

    def record(self, number: int, step: Step) -> None:
        """Starts no collective, since one rank's user may ask for the step before the others."""
        health, before, self._last = self.health, self.health.suspects, step
        health.record(step)
        if self._wins is not None:
            self._wins.record(step)
        if self.folder is not None:
            self.folder.note_step(number, step.norms.numpy())
        for incident in incidents_of(number, step, health.chunks, self._names, acts=self._acts):
            self.journal.add(incident)
            self._unsettled.append(incident)
            if self.folder is not None:
                self.folder.add(incident, self._batch_of(incident))
        if not self.awaits_replays:
            self._announce_unsettled()
        for index in sorted({*health.suspects} - {*before}):
            chunk = health.chunks[index]
            place = chunk.ranks[0], chunk.hosts[0]
            seen = f"keeps standing out: {health.describe_signs(index)}"
            action = "Left out until it recovers." * chunk.excluded
            suspect = Incident(number, "suspect", *place, chunk=index, _seen=seen, _action=action)
            _tell(self.journal, self.folder, suspect)

    def name_suspects(self, steps: int) -> None:
        if (on_suspect := self._options.on_suspect) != "ignore":
            repeat = on_suspect == "raise"
            self._complaint = self.health.name_suspects(steps, self.vouched_step, repeat=repeat)

    def settle(self, steps: int, replayer: Replayer, obstacle: str) -> None:
        """Find the causes of the last step's incidents, and audit the devices if that is due."""
        self.awaits_replays, auditing = False, self._auditing
        if auditing.begin(steps, obstacle):
            for index, incident in enumerate(self._unsettled):
                assert self._last is not None
                found = auditing.explain(replayer, incident, self._last, self._names, self.health)
                if found is not incident:
                    self._unsettled[index] = found
                    self.journal.amend(incident, found)
                    if self.folder is not None:
                        self.folder.write(found, self._batch_of(found))
            self._announce_unsettled()
            for acquittal in auditing.audit_if_due(replayer, self.health):
                self.journal.announce(acquittal)
        if self.tape is not None:
            self.tape.forget()

    def report(self) -> None:
        """Warn or raise, once an error can no longer leave the step half done."""
        self._drifting.report()
        parts = [self._complaint, self._auditing.take_dispute()]
        complaint, self._complaint = "\n".join(filter(None, parts)), ""
        on_suspect = self._options.on_suspect
        if complaint and on_suspect == "raise":
            error = SuspectRankError(complaint)
            error.verdict = self._auditing.verdict
            raise error
        if on_suspect == "ignore" or not self.speaks:
            return
        if complaint:
            warnings.warn(complaint, SuspectRankWarning, stacklevel=1)
        if self._wins is not None and (notice := self._wins.notice(self.health.chunks)):
            warnings.warn(notice, stacklevel=1)

    def metrics(self) -> dict[str, float]:
        counts = self.journal.counts.copy()
        counts["audits"] = self._auditing.audits.count
        return metrics_of(self._last, self.health, counts)

    @property
    def vouched_step(self) -> int:
        return self._auditing.audits.vouched_step

    def save(self) -> dict[str, Any]:
        return {"audits": self._auditing.audits.save()}

    def load(self, saved: dict[str, Any]) -> None:
        self._announce_unsettled()
        self.awaits_replays = False
        self._auditing.audits.load(saved.get("audits", []))

    def close(self) -> None:
        self._announce_unsettled()
        if self.folder is not None:
            self.folder.close()

    def _batch_of(self, incident: Incident) -> Callable[[], Batch] | None:
        if self.tape is None or incident.chunk is None:
            return None
        return partial(self.tape.batch, self._layout.source_of(incident.chunk)[0])

    def _announce_unsettled(self) -> None:
        for incident in self._unsettled:
            self.journal.announce(incident)
        self._unsettled = []


def _tell(journal: Journal, folder: Folder | None, incident: Incident) -> None:
    journal.add(incident)
    journal.announce(incident)
    if folder is not None:
        folder.add(incident)


def _health_of(homes: Sequence[Home], members: Sequence[int]) -> ChunkHealth:
    ranks, hosts = zip(*sorted(place for rank in members for place in homes[rank]), strict=True)
    return ChunkHealth(ranks, tuple(dict.fromkeys(hosts)))
