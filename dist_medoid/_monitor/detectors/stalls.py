"""A job that has stopped: whom the ranks are waiting for, and where that rank is.

A thread on each rank looks at its stack now and then. It uses the store only once no step has
ended for long, and it ends nothing.
"""

import logging
import os
import sys
import threading
import time
import weakref
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import torch.distributed as dist

from ..._exchanges.wire import count_collectives, timeout_of
from ..incident import STALL_SUFFIX, VERDICT_FILE, Incident
from ..job import WatchedJob
from ..stalls.gather import NoStoreError, StackGatherer
from ..stalls.stacks import StackSample, Stall, find, locate
from .base import Detector

LEAST_SECONDS, _USUAL_STEPS = 60.0, 10
_LOOKS = 16  # in that time


class _Process:
    """Shared, since a job may step one model while another rests."""

    progress = 0.0  # when a step last ended
    told: dict[str, float] = {}  # noqa: RUF012  # how long each wait has been seen to last


class Stalls(Detector):
    name, looks_for = "stalls", "stalls"

    def __init__(self, job: WatchedJob) -> None:
        super().__init__(job)
        self._trainer, self._backwards = threading.get_ident(), 0
        self._step_seconds, self._stepped = 0.0, 0.0
        self._stop = threading.Event()
        self._thread: threading.Thread | None = None
        self._place: object = None
        self._still_since = 0.0
        self._open: tuple[Incident, Stall, float] | None = None  # with when it began
        self._storeless = 0

    def why_off(self) -> str:
        return "there is one rank" * (self.job.wire.size == 1) or super().why_off()

    def start(self) -> None:
        group = self.job.wire.group
        assert group is not None
        self._timeout = timeout_of(group, self.job.wire.device)
        prefix = f"dist_medoid/{self.job.coordinator.draw_name()}"
        self._gatherer = StackGatherer(group, prefix, self.patience / _LOOKS)
        _Process.progress = time.monotonic()
        arguments = weakref.ref(self), self._stop, self.patience / _LOOKS
        self._thread = threading.Thread(
            target=_watch, args=arguments, name="dist-medoid-stalls", daemon=True
        )
        self._thread.start()
        weakref.finalize(self, self._stop.set)

    @property
    def patience(self) -> float:
        return min(max(LEAST_SECONDS, _USUAL_STEPS * self._step_seconds), self._timeout / 2)

    def coverage(self) -> str:
        return f"on, and speaks once ranks have waited for {self.patience:,.0f} s."

    def before_reduction(self) -> None:
        self._backwards += 1

    def after_step(self) -> None:
        _Process.progress = now = time.monotonic()
        if self._stepped:  # it follows a quicker pace at once, and a pause hardly at all
            seconds = now - self._stepped
            self._step_seconds = min(seconds, 2 * self._step_seconds or seconds)
        self._stepped, opened, self._open = now, self._open, None
        if opened is not None:
            self._go_on(*opened)

    def close(self) -> None:
        self._stop.set()
        if self._thread is not None:
            self._thread.join(1)

    def look(self) -> bool:
        """On the thread. Whether the job is still there."""
        group, now, patience = self.job.wire.group, time.monotonic(), self.patience
        if group not in dist.distributed_c10d._world.pg_map:
            return False
        frame = sys._current_frames().get(self._trainer)
        place, queued = locate(frame), count_collectives(group)
        if (mark := (place, id(frame), frame and frame.f_lasti, queued)) != self._place:
            self._place, self._still_since = mark, now
        if (idle := now - _Process.progress) < 0.6 * patience:
            return True
        is_queued = self.job.wire.device.type != "cpu"
        own = StackSample(
            *place, self._backwards, queued * is_queued, min(now - self._still_since, idle)
        )
        if (finding := self._ask(own)) and idle >= patience and self._open is None:
            self._tell(finding, min(idle, finding.seconds + 2 * patience / _LOOKS))
        return True

    def _ask(self, own: StackSample) -> Stall | None:
        job = self.job
        try:
            answers, self._storeless = self._gatherer.call(own), 0
        except NoStoreError:
            self._storeless += 1
            is_waiting = (
                own.is_in_collective or own.collectives
            ) and own.still_seconds > 0.9 * self.patience
            if self._storeless < 2 or job.model_info.place[0] != 1 or not is_waiting:
                return None
            ranks, whose = (0,), f"the store of rank 0 on {job.places[0][1]}"
            if os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True":
                return Stall(
                    (),
                    "store",
                    f"Rank 1 waits in {own.text}. torchrun's store does not answer.",
                    own.still_seconds,
                )
            return Stall(
                ranks,
                whose,
                f"Rank 1 waits in {own.text}, and {whose} does not answer.",
                own.still_seconds,
            )
        return find(answers, job.places, self.patience) if answers else None

    def _tell(self, finding: Stall, seconds: float) -> None:
        """One rank that saves or evaluates for minutes does so again and again."""
        if seconds < 2 * _Process.told.get(finding.topic, 0):
            return
        _Process.told[finding.topic] = seconds
        rank, host = self.job.places[finding.ranks[0]] if len(finding.ranks) == 1 else (None, None)
        seen = f"stalled for {seconds:,.0f} s"
        incident = Incident(self.job.steps, "stalled", rank, host, _seen=seen, _action=finding.text)
        self._open = incident, finding, time.monotonic() - seconds
        self.job.tell_alone(incident)
        _leave_for_status(incident)

    def _go_on(self, incident: Incident, finding: Stall, began: float) -> None:
        _Process.told[finding.topic] = seconds = time.monotonic() - began
        action = f"{incident._action} The job went on after {seconds:,.0f} s."
        ended = replace(incident, _action=action, _has_passed=True)
        self.job.amend(incident, ended, logging.INFO, alone=True)
        _leave_for_status(None)


def _watch(detector: "weakref.ref[Stalls]", stop: threading.Event, seconds: float) -> None:
    while not stop.wait(seconds) and (stalls := detector()) is not None:
        with suppress(Exception):  # there is nobody to tell, and the next look may succeed
            if not stalls.look():
                return
        seconds, stalls = stalls.patience / _LOOKS, None


def _leave_for_status(incident: Incident | None) -> None:
    if VERDICT_FILE in os.environ:
        path = Path(os.environ[VERDICT_FILE]).with_suffix(STALL_SUFFIX)
        with suppress(OSError):
            path.write_text(f"{incident}\n") if incident else path.unlink()
