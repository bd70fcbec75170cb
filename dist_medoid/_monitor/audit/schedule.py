"""When to replay. Every rank holds the same figures, so all replay at the same forward."""

import time
from collections.abc import Callable
from typing import TypeVar

from ..._exchanges.base import Layout
from ..._exchanges.wire import Wire
from .coordinator import Ask, Bench, Replayer, Task
from .root_cause import Case, Finding, find_cause
from .vote import Fault, Jury, Verdict

T = TypeVar("T")
FREE_CASES = 8
_SHARE, _MOST_SAVED = 0.02, 50  # later cases get this share of the time, counted in steps


class Audits:
    def __init__(self, every: int, wire: Wire, layout: Layout) -> None:
        self._every, self._wire, self._layout = every, wire, layout
        self._jury = Jury()
        self.convicted: dict[int, Fault] = {}
        self.count = self._audited = self.vouched_step = 0
        self._free_cases, self._credit = FREE_CASES, 0.0
        self._steps, self._started = 0, 0.0

    def note_step(self) -> None:
        self._started = self._started or time.monotonic()
        self._steps += 1
        self._credit = min(self._credit + _SHARE, _MOST_SAVED)

    def take_if_due(self, step: int) -> bool:
        is_due = self._wire.size > 1 and step // self._every != self._audited // self._every
        self._audited = step if is_due else self._audited
        return is_due

    def audit(self, replayer: Replayer, step: int) -> Verdict:
        """A collective. The ranks take turns to lend their batch."""
        ranks = self._wire.size
        source = step // self._every % ranks

        def inquire(ask: Ask) -> Verdict:
            first = ask([Task(source, seeded=True)] * ranks)
            return self._jury.judge(
                first, lambda: ask([Task(source, seeded=True, fine=True)] * ranks)
            )

        verdict, _ = self._conduct(replayer, inquire)
        self.count += 1
        if len(verdict.passed) == ranks:
            self.vouched_step = step
        return verdict

    @property
    def can_take_a_case(self) -> bool:
        return self._free_cases > 0 or self._credit > 0

    def explain(self, replayer: Replayer, case: Case) -> Finding:
        """A collective."""
        layout, is_free = self._layout, self._free_cases > 0
        self._free_cases -= 1
        self._credit -= not is_free  # in case it fails
        finding, steps = self._conduct(
            replayer,
            lambda ask: find_cause(
                ask, case, self._jury, layout.ranks, layout.turns, self.convicted
            ),
        )
        self._credit -= 0 if is_free else max(steps - 1, 0)
        return finding

    def dismiss(self) -> None:
        """The replays differed for a reason that is not the devices'."""
        self._jury = Jury()

    def save(self) -> list[int]:
        """Convictions are not kept, since a restart may bring other devices. An audit is due."""
        return [-1 if self.convicted else self._audited, self.vouched_step]

    def load(self, saved: list[int]) -> None:
        self._audited, self.vouched_step = saved or (0, 0)
        self.convicted = {}

    def _conduct(self, replayer: Replayer, inquiry: Callable[[Ask], T]) -> tuple[T, float]:
        """Also gives the time that it took in steps, by the first rank's clock."""
        start = time.monotonic()
        a_step = (start - self._started) / max(self._steps - 1, 1)

        def timed(ask: Ask) -> tuple[T, float]:
            return inquiry(ask), (time.monotonic() - start) / a_step

        try:
            return Bench(self._wire, replayer).conduct(timed)
        finally:
            self._started += time.monotonic() - start
