"""What all detectors know of the job, and how they speak of it."""

import logging
import os
import re
import secrets
import time
import warnings
import weakref
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from torch import Tensor

from .._config import Config
from .._exchanges.base import Layout
from .._exchanges.coordinator import Coordinator
from .._exchanges.wire import Wire
from .._model.batches.recorder import Batch, BatchRecorder
from .._model.info import Home, ModelInfo, Place
from .._replay.replay_comparison import ReplayComparison
from .._replay.replayer import Replayer
from .._rules.guard import Guard
from .._text import inert
from .faulty_devices import FaultyDevices
from .health import ChunkHealth, Health
from .incident import Incident
from .sinks.folder import IncidentFolder
from .sinks.log import IncidentLog
from .stopwatch import PhaseTimer


class WatchedJob:
    def __init__(
        self, config: Config, model_info: ModelInfo, wire: Wire, homes: Sequence[Home]
    ) -> None:
        self.config, self.model_info, self.wire = config, model_info, wire
        self.layout, self.coordinator = Layout(wire.size, config.chunks), Coordinator(wire)
        self.places: list[Place] = [home[0] for home in homes]
        self.speaks = not any(some.rank for some in (wire, *model_info.partners))
        self.may_replay = config.audit_every is not None and not model_info.why_no_replays
        self.steps = 0
        self.is_joinable = False  # under `Join`, where a rank that has run out of data stops
        self.has_news = False  # for the folder's record of what is watched
        self.is_audit_wanted = False
        self.stopwatch = PhaseTimer(wire.device, phases=4)
        self.is_drift_likely = False  # so that all the weights are compared at once

        rule, chunks = config.resolved_rule, range(config.chunks)
        is_guard = isinstance(rule, Guard)
        by_itself = isinstance(rule, Guard) and rule.strict
        self.health = Health(
            [_health_of(homes, self.layout.ranks_of(chunk)) for chunk in chunks],
            excludes=config.protects and (config.on_suspect == "exclude" or by_itself),
            excludes_devices=config.protects and is_guard,
        )
        self.recorder = BatchRecorder(model_info, for_replays=self.may_replay)
        self.replayer = Replayer(model_info, self.recorder, self.coordinator)
        self.comparison = ReplayComparison(
            self.coordinator, keeps_proofs=config.incidents is not None
        )
        self.devices = FaultyDevices(self)
        self.folder: IncidentFolder | None = None
        if config.incidents is not None:
            start = self.coordinator.share(0, _name_of_start)
            path, rank = Path(os.fspath(config.incidents)), model_info.place[0]
            self.folder = IncidentFolder(path, start, self.health.chunks, rank, speaks=self.speaks)
            weakref.finalize(self, self.folder.close)
        level = logging.INFO if config.on_suspect == "ignore" else logging.WARNING
        self.journal = IncidentLog(level, speaks=self.speaks)
        self.found: list[Incident] = []  # and not yet published
        self._warnings: list[Warning] = []
        self._error: Exception | None = None
        self._noticed: set[str] = set()

    def loss_scale(self) -> Tensor | None:
        """On the device, since `get_scale` would wait for it."""
        if (own := self.model_info.loss_scale) is not None:
            return torch.full((1,), own(), dtype=torch.float64, device=self.wire.device)
        if (scaler := self.config.scaler) is None or not scaler.is_enabled():
            return None
        return scaler.scale(torch.ones(1, device=self.wire.device)).double()

    def tell_alone(self, incident: Incident, batch: Callable[[], Batch] | None = None) -> None:
        """At once, of what only this rank knows."""
        self.journal.add(incident, alone=True)
        if self.folder is not None:
            self.folder.write(incident, batch, alone=True)

    def amend(
        self, old: Incident, new: Incident, level: int | None = None, *, alone: bool = False
    ) -> None:
        self.journal.amend(old, new, level, alone=alone)
        if self.folder is not None:
            self.folder.write(new, None, alone=alone)

    def warn(self, warning: Warning, *, on_each_rank: bool = False) -> None:
        """At `speak`."""
        if self.speaks or on_each_rank:
            self._warnings.append(warning)

    def notice(self, topic: str, text: str, *, on_each_rank: bool = False) -> None:
        """A warning that is given once."""
        if topic not in self._noticed:
            self._noticed.add(topic)
            self.has_news = True
            self.warn(UserWarning(text), on_each_rank=on_each_rank)

    def notice_of_replays(self, reason: str) -> None:
        """Once for each kind of reason, whichever rank or size it names."""
        self.notice(
            re.sub(r"[\d.]+", "", reason)[:60],
            f"a batch could not be replayed: {reason}. Training goes on, and the next audit or "
            "incident is tried afresh. handle.coverage counts those that could not run.",
        )

    def fail(self, error: Exception) -> None:
        """At `speak`, for a user who has asked for an error."""
        self._error = self._error or error

    def speak(self, stacklevel: int = 1) -> None:
        """Only where an error leaves no rank waiting, and no step half done."""
        while self._warnings:
            warning = self._warnings.pop(0)
            warnings.warn(inert(str(warning)), type(warning), stacklevel=stacklevel)
        if self._error is not None:
            try:
                raise self._error
            finally:
                self._error = None


def _name_of_start() -> str:
    return time.strftime("%Y%m%d-%H%M%S-") + secrets.token_hex(2)


def _health_of(homes: Sequence[Home], members: Sequence[int]) -> ChunkHealth:
    ranks, hosts = zip(*sorted(place for rank in members for place in homes[rank]), strict=True)
    return ChunkHealth(ranks, tuple(dict.fromkeys(hosts)))
