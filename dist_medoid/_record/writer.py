"""Writing one process's record. The training thread only leaves things for another to write."""

import faulthandler
import json
import os
import signal
import socket
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from .._files import append_lines
from .._stacks import locate, stack_of
from .._stalls.sample import WATCHDOG_THREAD, Sampler, patience_for, usual_step
from . import (
    BETWEEN,
    FAULT,
    FORMAT,
    LINES,
    LOADING,
    MOST_LINE_BYTES,
    OLDER_LINES,
    PROGRESS,
    STATE,
    STATE_BYTES,
    TERM,
    memory,
)

Line = dict[str, Any]
_TICK, _TICKS_A_BEAT = 0.25, 4  # seconds. A rank that stands still writes only at each beat
_MOST_WAITING = 8192  # lines, if the disk has stopped answering


class RecordWriter:
    """It may raise as it is built, and never after that."""

    def __init__(self, folder: Path, host: str) -> None:
        folder.mkdir(parents=True, exist_ok=True)  # another host may have no such folder
        self.stem = folder / f"{stem_of(os.getpid())}-{time.time_ns():x}"
        self._files = ExitStack()
        self._state = self._open(STATE)
        os.write(self._state, bytes(STATE_BYTES))
        self.start: Line = {"kind": "start", "format": FORMAT, "host": host, "time": time.time()}
        self.start |= {"pid": os.getpid(), "parent": os.getppid(), "kills": memory.kills()}
        self.start["thread"] = threading.get_ident()
        self.headers = [self.start]  # which each file begins with
        self.step = self.steps = self.forwards = self.backwards = 0
        self.phase = BETWEEN
        self.shape: tuple[int, ...] = (0,) * 5
        self.facts: Line = {}  # for each beat
        self.unfinished: Callable[[], object] = lambda: None  # see `PhaseTimer.unfinished`
        self._waiting: deque[Line | Callable[[], object]] = deque(maxlen=_MOST_WAITING)
        self._sampler, self._stepped_at = Sampler(threading.get_ident()), time.monotonic()
        self._step_seconds, self._room = 0.0, 0
        self._lock, self._stop = threading.RLock(), threading.Event()
        self._catch_signals()
        threading.Thread(target=self._run, name="dist-medoid-record", daemon=True).start()

    def put(self, line: Line | Callable[[], object]) -> None:
        """Leave a line to be written, or a function to be called, in order."""
        self._waiting.append(line)

    def is_training_thread(self) -> bool:
        return bool(threading.get_ident() == self.start["thread"])

    def note_phase(self, phase: int) -> None:
        """Write down where the rank is, at once, so that it outlasts SIGKILL.

        It is no mapped file, which on a network's disk could end the job with SIGBUS.
        """
        self.phase = phase
        values = self.step, self.steps, phase, self.forwards, self.backwards, *self.shape
        with suppress(OSError):
            os.pwrite(self._state, PROGRESS.pack(*values), 0)

    def note_step(self, steps: int) -> None:
        """A model has ended so many steps."""
        now = time.monotonic()
        if steps > self.steps:
            if self.steps:
                self._step_seconds = usual_step(self._step_seconds, now - self._stepped_at)
            self.steps, self.step = steps, max(steps, self.step)
            if steps & (steps - 1) == 0:  # so that a job of a second has a few
                self.put(self._beat())
        self._stepped_at, self.forwards = now, 0
        self.note_phase(BETWEEN)

    def note_error(self, error: Line) -> None:
        """Keep the process's last error, even on a full disk."""
        content = json.dumps(error | {"time": time.time(), "step": self.step, "phase": self.phase})
        with suppress(OSError):
            os.pwrite(
                self._state, content.encode().ljust(STATE_BYTES - PROGRESS.size), PROGRESS.size
            )
        self.flush()

    def flush(self, *last: Line) -> None:
        """Write all that is waiting, and a beat."""
        with suppress(Exception):
            self._write([self._beat() | {"kills": memory.kills()}, *last])

    def abandon(self) -> None:
        """In a forked child, whose parent this record is."""
        self._stop.set()
        self._files.close()

    def _open(self, suffix: str) -> int:
        file = os.open(f"{self.stem}{suffix}", os.O_WRONLY | os.O_CREAT, 0o666)
        self._files.callback(os.close, file)
        return file

    def _catch_signals(self) -> None:
        """Only where the job has no handler, and so that each signal still does what it did."""
        self._files.callback(setattr, self, "_state", -1)
        if not faulthandler.is_enabled():
            faulthandler.enable(self._open(FAULT))
            self._files.callback(faulthandler.disable)
        if signal.getsignal(signal.SIGTERM) is signal.SIG_DFL:
            faulthandler.register(signal.SIGTERM, self._open(TERM), chain=True)
            self._files.callback(_release_sigterm)

    def _run(self) -> None:
        ticks = 0
        while not self._stop.wait(_TICK):
            with suppress(Exception):  # there is nobody to tell, and the next tick may succeed
                if (ticks := ticks + 1) % _TICKS_A_BEAT == 1:
                    self._room = memory.room()
                    self._write([self._beat() | self._look()])
                elif self._waiting:
                    self._write([])

    def _beat(self) -> Line:
        beat = {"kind": "beat", "time": time.time(), "steps": self.steps}
        return beat | {"memory": memory.held(), "room": self._room} | self.facts

    def _look(self) -> Line:
        """Where the rank is, if it has stopped stepping or waits for its loader."""
        idle, found = time.monotonic() - self._stepped_at, Line()
        patience = patience_for(self._step_seconds, self.start.get("timeout", 600))
        if self.phase == LOADING:
            found["loader"] = str(locate(stack_of(self.start["thread"])))
        if self.start.get("size", 1) > 1 and idle > min(1 + 3 * self._step_seconds, patience / 2):
            counts = self.forwards, self.backwards
            found["sample"] = self._sampler.take(idle, *counts, self.unfinished)
            found["has_watchdog"] = any(t.name == WATCHDOG_THREAD for t in threading.enumerate())
        return found | {"patience": patience}

    def _write(self, last: list[Line]) -> None:
        if not self._lock.acquire(timeout=1):  # the disk hangs, and the job must be able to exit
            return
        try:
            lines, path = [], Path(f"{self.stem}{LINES}")
            for item in [self._waiting.popleft() for _ in range(len(self._waiting))]:
                with suppress(Exception):
                    lines.append(item() if callable(item) else item)
            lines = [*([] if path.exists() else self.headers), *filter(None, lines), *last]
            content = "".join(f"{json.dumps(line)}\n" for line in lines).encode()
            if append_lines(path, content) + len(content) > MOST_LINE_BYTES:
                path.replace(f"{self.stem}{OLDER_LINES}")
        finally:
            self._lock.release()


def stem_of(pid: int) -> str:
    """How the names of a process's files begin."""
    return f"{socket.gethostname()}-{pid}"


def _release_sigterm() -> None:
    """faulthandler would put the default back, over any handler that the job has set since."""
    handler = signal.getsignal(signal.SIGTERM)
    faulthandler.unregister(signal.SIGTERM)
    if handler is not None:
        signal.signal(signal.SIGTERM, handler)
