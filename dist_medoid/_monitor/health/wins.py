"""Noticing that one chunk wins nearly always, which leaves the others' data unused."""

from collections import deque
from collections.abc import Sequence

from ..step import Step
from . import STEPS_BETWEEN_WARNINGS, ChunkHealth, name_of

_WINDOW, _THRESHOLD = 50, 47


class Wins:
    def __init__(self) -> None:
        self._winners: deque[int | None] = deque(maxlen=_WINDOW)
        self._quiet = 0

    def record(self, step: Step) -> None:
        self._quiet -= 1
        if step.scores.isfinite().sum() > 1:  # a lone contender takes nothing from the others
            is_sole = step.selected is not None and step.weights[step.selected] > 0.9
            self._winners.append(step.selected if is_sole else None)

    def notice(self, chunks: Sequence[ChunkHealth]) -> str:
        winner = self._winners[-1] if self._winners else None
        if winner is None or self._quiet > 0 or (wins := self._winners.count(winner)) < _THRESHOLD:
            return ""
        self._quiet = STEPS_BETWEEN_WARNINGS
        return (
            f"{name_of(chunks[winner], winner)} was picked in {wins} of the last "
            f"{len(self._winners)} steps, so the other chunks' data goes unused. Its batches may "
            "be larger or easier than theirs, or all ranks may be reading the same data. "
            "Rule 'guard' uses every chunk."
        )
