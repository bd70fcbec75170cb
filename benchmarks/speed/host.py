"""The host's work in one step on many ranks, in CPU time on one thread.

python -m benchmarks.speed.host

What the other ranks would send is made up. What a GPU would do is done on the CPU, and not timed.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from statistics import fmean, median
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.harness import print_row
from dist_medoid._config import Config
from dist_medoid._exchanges.base import Layout
from dist_medoid._exchanges.wire import Wire
from dist_medoid._kernels.distances import squared_distances
from dist_medoid._monitor.context import JobContext
from dist_medoid._monitor.detectors import DIVERGENCE, DRIFT, ERRORS, REPEATS, STRAGGLERS, UNTRAINED
from dist_medoid._monitor.detectors.base import StepReport
from dist_medoid._monitor.health import ChunkHealth, Health
from dist_medoid._monitor.step import ChunkStats, ChunkStatus, Step
from dist_medoid._reducers.agreement import SignAgreement
from dist_medoid._reducers.context import Backward, StepContext
from dist_medoid._reducers.decision import decide, decode, encode
from dist_medoid._reducers.guarding import GuardReducer
from dist_medoid._rules import DistanceRule
from dist_medoid._rules.guard import Guard
from dist_medoid._rules.names import resolve_rule
from dist_medoid._rules.past import RECENT_STEPS, REMEMBERED_STEPS

TIMED_STEPS, VALUES = 21, 64


class Crowd(Wire):
    """One rank of many. The others' figures are like its own, and their votes are random."""

    def __init__(self, ranks: int) -> None:
        super().__init__(None, torch.device("cpu"))
        self.size = ranks

    def begin(self) -> None:
        self._sizes = torch.ones(self.size, 3, dtype=torch.float64)
        self._sizes[:, :2] = torch.randn(self.size, 1).mul(0.2).exp()
        self._sizes[torch.randint(self.size, ()), 0] *= 100

    def gather_everywhere(self, values: Tensor) -> Tensor:
        rows = values.repeat(self.size, 1)
        if values.is_floating_point():
            rows[:, 0] *= 1 + torch.rand(self.size) / 4
            return rows * self._sizes
        rows[:, len(values) // 2 :].random_(-1, 2)  # a ballot ends with its votes
        return rows


@contextmanager
def _timed(seconds: list[float]) -> Iterator[None]:
    start = time.process_time()
    yield
    seconds[-1] += time.process_time() - start


def _health(chunks: int) -> Health:
    return Health([ChunkHealth((chunk,), ("",)) for chunk in range(chunks)], excludes=False)


def _filled(history: dict[str, Any]) -> dict[str, Any]:
    """From a history of one step to a full one, which would take long to run up."""

    def varied(past: list[list[float]], steps: int) -> Any:
        return (torch.randn(steps, len(past[0])).mul(0.1).exp() * median(past[0])).tolist()

    return history | {
        "norms": [[bucket, varied(past, REMEMBERED_STEPS)] for bucket, past in history["norms"]],
        "errors": [varied(history["errors"][0], RECENT_STEPS)] * len(history["errors"]),
    }


@cache
def guard_seconds(ranks: int, buckets: int, *, strict: bool = False) -> float:
    """All but the launches, with a full history, and with one chunk limited on every step."""
    wire, health, seconds = Crowd(ranks), _health(ranks), list[float]()
    agreement = SignAgreement(wire, Layout(ranks, ranks), [VALUES] * buckets)
    guard, one = GuardReducer(Guard(strict), agreement, watch_only=False), torch.ones(1).double()
    for step in range(2 + TIMED_STEPS):
        if step == 1:
            guard.load_history(_filled(guard.history()))
        wire.begin()
        seconds.append(0)
        with _timed(seconds):
            guard.begin(StepContext(Backward(lambda: one), health.suspicions(), 0, None, one.clone))
        for bucket, rows in enumerate(torch.randn(buckets, 1, VALUES)):
            agreement.sample((bucket,), rows[0])
            guard.weigh_((bucket,), rows, ranks, one, [one])
        late = guard.finish([])
        with _timed(seconds):
            health.record(late.read())
    return median(seconds[-TIMED_STEPS:])


@cache
def decision_seconds(chunks: int) -> float:
    """What the first rank's host does with the medoid's distances, while every GPU waits."""
    health, findings, seconds = _health(chunks), ChunkStats.blank(chunks), list[float]()
    rule = resolve_rule("medoid", chunks)
    assert isinstance(rule, DistanceRule)
    for _ in range(TIMED_STEPS):
        squares = squared_distances(torch.randn(chunks, VALUES))
        seconds.append(0)
        with _timed(seconds):
            step = decide(squares, rule, findings, health.suspicions(), ())
            health.record(decode(encode(step)))
    return median(seconds)


@cache
def detectors_seconds(ranks: int) -> float:
    """What the other checks make of the ranks' messages."""
    job = JobContext(Config(ranks, "guard"), [[(rank, "")] for rank in range(ranks)], ["weight"])
    detectors, seconds = (ERRORS, DIVERGENCE, REPEATS, UNTRAINED, STRAGGLERS, DRIFT), list[float]()
    analyses = [each.analysis(job) for each in detectors if each.analysis]
    for number in range(1, 100):
        norms = torch.rand(ranks, dtype=torch.float64) + 1
        step = Step(
            norms=norms,
            _errors=tuple(norms.tolist()),
            _findings=ChunkStats.blank(ranks),
            _verdicts=(ChunkStatus.INLIER,) * ranks,
        )
        figures = [torch.rand(1, ranks, each.width).double().numpy() for each in detectors]
        figures[-1][:] = 0 if number % 5 == 0 else np.nan
        seconds.append(0)
        with _timed(seconds):
            for analysis, own in zip(analyses, figures, strict=True):
                list(analysis.update(StepReport(number, own, step)))
    return fmean(seconds[-20:])


def main() -> None:
    torch.set_num_threads(1)
    sizes = (8, 64, 512, 1024, 4096)
    print_row("The host's work in a step", *(f"{ranks:,} ranks" for ranks in sizes))
    print_row(*["---"] * (len(sizes) + 1))
    for name, times in {
        "`guard`, 226 buckets": (guard_seconds(ranks, 226) for ranks in sizes),
        "`guard-strict`, 226 buckets": (guard_seconds(ranks, 226, strict=True) for ranks in sizes),
        "The other checks": map(detectors_seconds, sizes),
        "The medoid's decision": map(decision_seconds, sizes),
    }.items():
        print_row(name, *(f"{seconds * 1e3:.1f} ms" for seconds in times))


if __name__ == "__main__":
    main()
