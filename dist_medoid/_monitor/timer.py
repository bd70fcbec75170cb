"""A rank's own time in a step. On a GPU it goes by events, which are read a step late."""

import math
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import torch

from .._record import BACKWARD, BETWEEN

# The loader is timed apart, since a trainer may make all ranks wait for it before the forward.
PHASES = "in its loader", "between steps", "in forward", "in or around backward"
FIRST_STEPS = 2  # which compile, and start loaders


class PhaseTimer:
    """Times the `PHASES` of a step. One runs from `start` to the next `start` or `stop`."""

    def __init__(self, device: torch.device) -> None:
        self._device, self._count = device, 0
        self.totals = [0.0] * (len(PHASES) + 3)  # the sums of what `lap` has given, and a count
        self._marks: list[tuple[int | None, Any]] = []  # a phase that begins, and when
        self._laps: deque[tuple[list[tuple[int | None, Any]], float]] = deque(maxlen=3)

    @property
    def phase(self) -> int | None:
        return self._marks[-1][0] if self._marks else None

    def start(self, phase: int | None) -> None:
        if len(self._marks) > 4096:  # a long evaluation, with gradients on
            self._marks = []
        if self._device.type == "cpu":
            self._marks.append((phase, time.perf_counter()))
        else:
            backend = torch.get_device_module(self._device)
            event = backend.Event(enable_timing=True)
            event.record(backend.current_stream(self._device))
            self._marks.append((phase, event))

    def stop(self) -> None:
        self.start(None)

    def restart(self) -> None:
        """Leave out the running phase so far, which has turned out to hold a wait."""
        phase, when = self._marks[-1]
        self._marks[-1] = None, when
        self.start(phase)

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Leave out a wait for other ranks."""
        if (phase := self.phase) is not None:
            self.stop()
        try:
            yield
        finally:
            if phase is not None:
                self.start(phase)

    def unfinished(self) -> tuple[int, int] | None:
        """The step and the phase that the device is still in, if any. Any thread may ask."""
        laps, phase = [*(marks for marks, _ in list(self._laps)), self._marks], BETWEEN
        for step, marks in enumerate(laps, self._count + 1 - len(laps)):
            for following, event in list(marks):
                if not isinstance(event, float) and not event.query():
                    return step, phase
                phase = BACKWARD if following is None else following
        return None

    def lap(self, note: float) -> list[float]:
        """For the newest step that is over: each phase's seconds, the whole's, and its `note`."""
        self.stop()
        self._laps.append((self._marks, note))
        self._marks, self._count = [], self._count + 1
        if self._device.type != "cpu" and (
            len(self._laps) < 2 or not self._laps[0][0][-1][1].query()
        ):
            return [math.nan] * (len(PHASES) + 2)
        (marks, note), seconds = self._laps.popleft(), [0.0] * len(PHASES)
        for (phase, begin), (_, end) in pairwise(marks):
            if phase is not None:
                seconds[phase] += _between(begin, end)
        lap = [*seconds, _between(marks[0][1], marks[-1][1]), note]
        if self._count > FIRST_STEPS:
            self.totals = [total + own for total, own in zip(self.totals, [*lap, 1], strict=True)]
        return lap


def _between(begin: Any, end: Any) -> float:
    return float(end - begin if isinstance(end, float) else begin.elapsed_time(end) / 1000)
