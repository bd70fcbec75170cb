"""A rank that is slower than the rest, step after step.

Every rank waits for the slowest, so all steps take equally long. What differs is a rank's own
time, in each phase up to where the ranks meet, without its waits. The test is sequential, as in
`health/evidence.py`: if ranks are alike, each is among the k slowest of M with chance k/M.
"""

import math
import threading
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from torch.nn.parallel.distributed import _find_tensors

from ..._kernels.windows import Floats
from ..._model.batches.samples import LOAD_TIMERS
from ..._model.calls import ForwardCall
from ..incident import Incident
from ..job import WatchedJob
from .base import Detector, Report

# The loader is timed apart, since a trainer may make all ranks wait for it before the forward.
_LOADING, _BETWEEN, _FORWARD, _AFTER, _WHOLE, _VALUES = range(6)
_PHASES = "in its loader", "between steps", "in forward", "in or around backward"
# A smaller excess is no event: of the others' time in that phase, of a step, and in seconds.
_OF_THE_PHASE, _OF_A_STEP, _LEAST_SECONDS = 0.1, 0.025, 0.002
_CHANCE_IF_SLOW, _FEWEST_STEPS, _STEPS_BETWEEN_FALSE_ALARMS = 0.9, 30, 1e9
_MOST_EVEN_STEPS = 3  # on end that count for nothing: a GAN loads once for several steps
_FIRST_STEPS = 2  # which compile, and start loaders


class Stragglers(Detector):
    name, looks_for = "stragglers", "slow ranks"
    width = 6  # seconds in each phase and in all, and how many values its inputs had

    def __init__(self, job: WatchedJob) -> None:
        super().__init__(job)
        ranks = job.wire.size
        self._values, self._trainer = 0, threading.get_ident()
        self._places, self._threshold = (
            max(ranks // 4, 1),
            math.log(_STEPS_BETWEEN_FALSE_ALARMS * ranks),
        )
        chance = min(self._places / ranks, 1 / 2)
        self._gain = min(math.log(_CHANCE_IF_SLOW / chance), self._threshold / _FEWEST_STEPS)
        self._loss = math.log((1 - _CHANCE_IF_SLOW) / (1 - chance))
        self._sums = np.zeros((ranks, len(_PHASES)))
        self._recent: deque[tuple[Floats, Any]] = deque(maxlen=_FEWEST_STEPS)  # with the hits
        self._even = np.zeros(len(_PHASES))  # steps since a rank stood out
        self._told: dict[int, float] = {}  # the seconds that it cost a step

    def why_off(self) -> str:
        return "there is one rank" * (self.job.wire.size == 1) or super().why_off()

    def start(self) -> None:
        LOAD_TIMERS.add(self)

    def close(self) -> None:
        LOAD_TIMERS.discard(self)

    def metrics(self) -> dict[str, float]:
        if not self._recent:
            return {}
        own = self._recent[-1][0][:, :_AFTER].sum(1)
        return {"own_seconds_median": float(np.median(own)), "own_seconds_max": float(own.max())}

    def after_step(self) -> None:
        self.job.stopwatch.start(_BETWEEN)

    @contextmanager
    def loading(self) -> Iterator[None]:
        """A thread that loads ahead keeps nobody waiting."""
        stopwatch = self.job.stopwatch
        if threading.get_ident() != self._trainer or stopwatch.phase is None:
            yield
            return
        with stopwatch.paused():
            stopwatch.start(_LOADING)
            yield

    def before_forward(self, call: ForwardCall) -> None:
        self._values += sum(t.numel() for t in _find_tensors((call.args, call.kwargs)))
        self.job.stopwatch.start(_FORWARD)

    def after_forward(self, call: ForwardCall, outputs: object) -> None:
        self.job.stopwatch.start(_AFTER)

    def before_reduction(self) -> None:
        self.job.stopwatch.stop()

    def figures(self) -> Sequence[float]:
        values, self._values = self._values, 0
        return self.job.stopwatch.lap(values)

    def observe(self, report: Report) -> Iterable[Incident]:
        figures = report.figures
        if np.isnan(figures).any() or self.job.is_joinable:
            return ()
        self.runs += 1
        if self.runs <= _FIRST_STEPS:
            return ()
        times, step = figures[:, :_WHOLE], figures[:, _WHOLE].min()
        ordered, middle = np.sort(times, axis=0), (len(times) - 1) // 2
        usual = ordered[middle]
        least = np.maximum(_OF_THE_PHASE * usual, max(_OF_A_STEP * step, _LEAST_SECONDS))
        hits = (times - usual > least) & (times > ordered[-self._places - 1])
        # A rank that is early waits in the job's own next collective, and is no later for that.
        ends = times.cumsum(1)
        hits &= ends - np.sort(ends, axis=0)[middle] > least
        self._recent.append((figures, hits))
        self._even = np.where(hits.any(0), 0, self._even + 1)
        losses = np.where((self._even > 0) & (self._even <= _MOST_EVEN_STEPS), 0, self._loss)
        self._sums = np.clip(self._sums + np.where(hits, self._gain, losses), 0, self._threshold)
        slow = np.flatnonzero(self._sums.max(1) >= self._threshold).tolist()
        return [incident for rank in slow if (incident := self._describe(report.number, rank))]

    def _describe(self, number: int, rank: int) -> Incident | None:
        phase = int(self._sums[rank].argmax())
        self._sums[rank] = 0
        recent = np.stack([figures for figures, hits in self._recent if hits[rank, phase]])
        rest = [each[rank, _WHOLE] for each, hits in self._recent if not hits[rank, phase]]
        own, others = np.median(recent[:, rank], 0), np.median(np.delete(recent, rank, 1), (0, 1))
        excess, lost = own[phase] - others[phase], (own - others)[:_WHOLE].clip(min=0).sum()
        if excess < _LEAST_SECONDS or lost < 2 * self._told.get(rank, 0):
            return None
        self._told[rank] = lost
        whole = own[_WHOLE] + np.median(rest or 0) * len(rest) / len(recent)
        ratio = own[phase] / max(others[phase], 1e-9)
        size = own[_VALUES] / others[_VALUES] if others[_VALUES] else 1
        # Its square, for attention.
        is_data = size > 1.05 and 1.3 * (size**2 - 1) >= ratio - 1
        how = (
            f"{ratio - 1:.0%} slower than the rest"
            if ratio < 3
            else f"{excess * 1e3:,.0f} ms slower than the rest"
        )
        inputs = "inputs as large as theirs" if abs(size - 1) < 0.05 else f"{size:.2g}x their input"
        return Incident(
            *(number, "slow", *self.job.places[rank]),
            cause="data" if is_data else "unknown",
            _seen=f"it is {how}, {_PHASES[phase]}, with {inputs}",
            _action=f"That costs the job {min(lost / whole, 1):.0%} of its time.",
        )
