"""A job that has stopped: whom the ranks are waiting for, and where that rank is.

A thread on each rank does nothing until no step has ended for long. It then posts where its rank
is to the group's store. It ends nothing.
"""

import os
import threading
import time
import weakref
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from ..._compat import all_groups
from ..._exchanges.store import NoStoreError
from ..._exchanges.wire import timeout_of
from ..._model.calls import ForwardCall
from ..._stalls.analysis import Stall, find_stall
from ..._stalls.gather import StackGatherer
from ..._stalls.sample import WATCHDOG_THREAD, Sampler, StackSample, patience_for, usual_step
from ..context import JobContext, RankContext
from ..findings import Finding
from ..stall_reports import StallReports
from .base import Collectives, Detector, FollowUp, Probe

_LOOKS = 24  # within the time after which a wait is a stall


class _Process:
    """Shared, since a job may step one model while another rests."""

    progress = 0.0  # when a step last ended
    reports = StallReports()


class CallCounter(Probe):
    """Counts forwards and backwards, which tell who has fallen behind."""

    forwards = backwards = 0

    def before_forward(self, call: ForwardCall) -> None:
        self.forwards += 1

    def before_reduction(self) -> None:
        self.forwards, self.backwards = 0, self.backwards + 1


class Watchdog(FollowUp):
    """Runs the thread, and compares the ranks' samples if it falls to this rank."""

    def __init__(self, job: JobContext, rank: RankContext, tools: Collectives, probe: Any) -> None:
        super().__init__(job, rank, tools, probe)
        group = tools.coordinator.wire.group
        assert group is not None
        self._group, self._timeout = weakref.ref(group), timeout_of(group, rank.device)
        self._gatherer = StackGatherer(group, f"dist_medoid/{tools.coordinator.draw_name()}")
        self._sampler = Sampler(threading.get_ident())
        self._step_seconds, self._stepped, self._storeless = 0.0, 0.0, 0
        _Process.progress, self._stop = time.monotonic(), threading.Event()
        arguments = weakref.ref(self), self._stop, self.patience / _LOOKS
        self._thread = threading.Thread(None, _watch, WATCHDOG_THREAD, arguments, daemon=True)
        self._thread.start()
        weakref.finalize(self, self._stop.set)

    @property
    def patience(self) -> float:
        return patience_for(self._step_seconds, self._timeout)

    def coverage(self, steps: int) -> str:
        return f"on, and speaks once ranks have waited for {self.patience:,.0f} s."

    def run(self, leads: Sequence[Any]) -> Iterable[Finding]:
        _Process.progress = now = time.monotonic()
        if self._stepped:
            self._step_seconds = usual_step(self._step_seconds, now - self._stepped)
        self._stepped = now
        self._gatherer.forget()
        _Process.reports.end()
        return ()

    def close(self) -> None:
        self._stop.set()
        self._thread.join(1)

    def look(self) -> bool:
        """Take one sample, on the thread. Returns whether the job is still there."""
        if self._group() not in all_groups():
            return False
        if (idle := time.monotonic() - _Process.progress) < self.patience / 2:
            return True
        counts, timer = (self.probe.forwards, self.probe.backwards), self.rank.timer
        own, hosts = self._sampler.take(idle, *counts, timer.unfinished), dict(self.job.places)
        try:
            samples, self._storeless = self._gatherer.gather(own, self.patience / _LOOKS), 0
            by_place = {self.job.places[rank][0]: each for rank, each in (samples or {}).items()}
            stall = find_stall(by_place, hosts, self.patience)
        except NoStoreError:
            stall = self._blame_the_store(StackSample(**own), hosts)
        if stall is not None and idle >= self.patience:
            _Process.reports.begin(stall, self.rank.progress.steps, hosts, self.rank.emit)
        return True

    def _blame_the_store(self, own: StackSample, hosts: Mapping[int, str]) -> Stall | None:
        self._storeless += 1
        is_stuck = own.is_waiting and own.still_seconds > 0.9 * self.patience
        if self._storeless < 2 or self.rank.model.place[0] != 1 or not is_stuck:
            return None
        is_torchruns = os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True"
        whose = "torchrun's store" if is_torchruns else f"the store of rank 0 on {hosts.get(0)}"
        text = f"Rank 1 waits in {own.location}, and {whose} does not answer."
        return Stall(() if is_torchruns else (0,), text, own.still_seconds)


def _watch(watchdog: "weakref.ref[Watchdog]", stop: threading.Event, seconds: float) -> None:
    while not stop.wait(seconds) and (alive := watchdog()) is not None:
        with suppress(Exception):  # there is nobody to tell, and the next look may succeed
            if not alive.look():
                return
        seconds, alive = alive.patience / _LOOKS, None


STALLS = Detector(
    "stalls",
    "stalls",
    CallCounter,
    follow_up=Watchdog,
    why_off=lambda job: job.why_alone or job.why_no_checks,
)
