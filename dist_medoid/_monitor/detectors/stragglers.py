"""A rank that is slower than the rest, step after step.

Every rank waits for the slowest, so all steps take equally long. What differs is a rank's own
time, in each phase up to where the ranks meet, without its waits.
"""

import threading
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..._exchanges.wire import count_all_collectives
from ..._incident import Incident
from ..._kernels.windows import Floats
from ..._model.batches.samples import LOAD_TIMERS
from ..._model.calls import ForwardCall
from ..._model.tensors import tensors_in
from ..._record import BACKWARD, BETWEEN, FORWARD, LOADING
from ..context import JobContext, RankContext
from ..cusum import Cusum, log_ratios
from ..findings import Finding
from ..timer import FIRST_STEPS, PHASES
from .base import Analysis, Detector, Probe, StepReport

_WHOLE, _VALUES = len(PHASES), len(PHASES) + 1
# A smaller excess is no event: of the others' time in that phase, of a step, and in seconds.
_OF_THE_PHASE, _OF_A_STEP, _LEAST_SECONDS = 0.1, 0.025, 0.002
_CHANCE_IF_SLOW, _FEWEST_STEPS, _STEPS_BETWEEN_FALSE_ALARMS = 0.9, 30, 1e9
_MOST_EVEN_STEPS = 3  # on end that count for nothing: a GAN loads once for several steps


class TimeProbe(Probe):
    """Its figures are the seconds in each phase and in all, and how many values its inputs had."""

    def __init__(self, job: JobContext, rank: RankContext) -> None:
        super().__init__(job, rank)
        self._values, self._trainer = 0, threading.get_ident()
        self._collectives: int | None = None  # at the end of the last step
        LOAD_TIMERS.add(self)

    def close(self) -> None:
        LOAD_TIMERS.discard(self)

    def after_step(self) -> None:
        self.rank.timer.start(BETWEEN)
        if "unreduced" in self.job.hidden:
            self._collectives = count_all_collectives()

    def after_optimizer_step(self, optimizer: object) -> None:
        """Where an optimizer reduces the gradients itself, the quick ranks wait in its step."""
        before, self._collectives = self._collectives, None
        is_due = before is not None and self.rank.timer.phase == BETWEEN
        if is_due and count_all_collectives() != before:
            self.rank.timer.restart()

    @contextmanager
    def loading(self) -> Iterator[None]:
        """A thread that loads ahead keeps nobody waiting."""
        timer = self.rank.timer
        if threading.get_ident() != self._trainer or timer.phase is None:
            yield
            return
        with timer.paused():
            timer.start(LOADING)
            yield

    def before_forward(self, call: ForwardCall) -> None:
        self._values += sum(t.numel() for t in tensors_in((call.args, call.kwargs)))
        self.rank.timer.start(FORWARD)

    def after_forward(self, call: ForwardCall, outputs: object) -> None:
        self.rank.timer.start(BACKWARD)

    def before_reduction(self) -> None:
        self.rank.timer.stop()

    def figures(self) -> Sequence[float]:
        values, self._values = self._values, 0
        return self.rank.timer.lap(values)


class StragglerAnalysis(Analysis):
    def __init__(self, job: JobContext) -> None:
        super().__init__(job)
        ranks = job.layout.ranks
        self._places = max(ranks // 4, 1)
        self._gain, self._loss = log_ratios([(min(self._places / ranks, 1 / 2), _CHANCE_IF_SLOW)])
        self._tests = Cusum((len(PHASES), ranks), _STEPS_BETWEEN_FALSE_ALARMS, _FEWEST_STEPS)
        self._recent: deque[tuple[Floats, Any]] = deque(maxlen=_FEWEST_STEPS)  # with the hits
        self._even = np.zeros(len(PHASES))  # steps since a rank stood out
        self._told: dict[int, float] = {}  # the seconds that it cost a step

    def metrics(self) -> dict[str, float]:
        if not self._recent:
            return {}
        own = self._recent[-1][0][:, :BACKWARD].sum(1)
        return {"own_seconds_median": float(np.median(own)), "own_seconds_max": float(own.max())}

    def update(self, report: StepReport) -> Iterable[Finding]:
        figures = report.figures
        if np.isnan(figures).any() or report.is_joinable:
            return ()
        self.runs += 1
        if self.runs <= FIRST_STEPS:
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
        counts = (self._even == 0) | (self._even > _MOST_EVEN_STEPS)
        self._tests.add(..., hits.T, counts[:, None], self._gain, self._loss)
        slow = np.flatnonzero(self._tests.sums.max(0) >= self._tests.threshold).tolist()
        return [incident for rank in slow if (incident := self._describe(report.number, rank))]

    def _describe(self, number: int, rank: int) -> Incident | None:
        phase = int(self._tests.sums[:, rank].argmax())
        self._tests.sums[:, rank] = 0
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
            number,
            "slow",
            *self.job.places[rank],
            cause="data" if is_data else "unknown",
            _seen=f"it is {how}, {PHASES[phase]}, with {inputs}",
            _action=f"That costs the job {min(lost / whole, 1):.0%} of its time.",
        )


STRAGGLERS = Detector(
    "stragglers",
    "slow ranks",
    TimeProbe,
    StragglerAnalysis,
    width=len(PHASES) + 2,
    why_off=lambda job: job.why_alone or job.why_no_checks,
)
