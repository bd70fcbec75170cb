"""Noticing that a rule fits the job badly, though no chunk is at fault."""

from collections import Counter, deque
from collections.abc import Mapping, Sequence
from statistics import median

from ..step import Step
from . import STEPS_BETWEEN_WARNINGS, ChunkHealth, name_of

_CHANGED, _WITHIN = 20, 1000  # steps
_EXCESS = 1 / 5  # of the changed steps: how far over the mean any one chunk's count may be
_REACHED = 3 / 4  # of the chunks that chance would reach, which a few faulty ones fall short of
_FAR_WORSE = 1 / 100  # of the usual factor, which a norm of about 3 times the size gets
_WIN_WINDOW, _MANY_WINS = 50, 47


class Widespread:
    """Notices that `guard` changes many steps, and that no one rank accounts for them.

    Its methods take a step's limited chunks, with their factors.
    """

    def __init__(self, *, acts: bool) -> None:
        self._acts = acts
        self._changed: deque[tuple[int, Mapping[int, float]]] = deque(maxlen=_CHANGED)
        self._usual_factor: float | None = None  # once it has spoken

    def record(
        self, number: int, limited: Mapping[int, float], chunks: Sequence[ChunkHealth]
    ) -> str:
        """The notice, on the one step on which it is due."""
        if self._usual_factor is not None:
            return ""
        if self._changed and number <= self._changed[-1][0]:  # back at a checkpoint
            self._changed.clear()
        self._changed.append((number, limited))
        steps = number - self._changed[0][0] + 1
        if len(self._changed) < _CHANGED or steps > _WITHIN:
            return ""
        counts = Counter(index for _, some in self._changed for index in some)
        if any(chunks[index].suspect for index in counts) or not _are_alike(counts, len(chunks)):
            return ""
        self._usual_factor = median(f for _, some in self._changed for f in some.values())
        if self._acts:
            verb, advice = "has changed", "set watch_only=True and clip the gradient instead"
        else:
            verb, advice = "would have changed", "keep to watching, and clip the gradient"
        return (
            f"rule 'guard' {verb} {_CHANGED} of the last {steps} steps, on all ranks alike: "
            f"{len(counts)} of {len(chunks)} chunks were over the limit, and none more than "
            f"{max(counts.values())} time(s). So look at what the ranks share, such as the data "
            "and the loss; incidents=FOLDER keeps the batches. If they are bad, the guard is right "
            "to limit them. If they are meant, as with strong augmentation or a loss that weights "
            f"a few samples heavily, give each rank a larger batch, or {advice}. Such steps are "
            "still counted, but now get a line only if they are far worse, or their rank keeps "
            "standing out."
        )

    def routine(self, limited: Mapping[int, float], chunks: Sequence[ChunkHealth]) -> list[int]:
        """The chunks that are like those of the notice, and so need no line of their own."""
        if self._usual_factor is None:
            return []
        least = _FAR_WORSE * self._usual_factor
        return [i for i, factor in limited.items() if factor > least and not chunks[i].suspect]


def _are_alike(counts: Counter[int], chunks: int) -> bool:
    total = counts.total()
    by_chance = chunks * (1 - (1 - 1 / chunks) ** total)
    is_even = max(counts.values()) <= total / chunks + _EXCESS * _CHANGED
    return is_even and len(counts) >= _REACHED * by_chance


class Wins:
    """Notices that one chunk wins nearly always, which leaves the others' data unused."""

    def __init__(self) -> None:
        self._winners: deque[int | None] = deque(maxlen=_WIN_WINDOW)
        self._quiet = 0

    def record(self, step: Step, chunks: Sequence[ChunkHealth]) -> str:
        """The notice, if one is due."""
        self._quiet -= 1
        if step.scores.isfinite().sum() > 1:  # a lone contender takes nothing from the others
            is_sole = step.selected is not None and step.weights[step.selected] > 0.9
            self._winners.append(step.selected if is_sole else None)
        winner = self._winners[-1] if self._winners else None
        if winner is None or self._quiet > 0 or (wins := self._winners.count(winner)) < _MANY_WINS:
            return ""
        self._quiet = STEPS_BETWEEN_WARNINGS
        return (
            f"{name_of(chunks[winner], winner)} was picked in {wins} of the last "
            f"{len(self._winners)} steps, so the other chunks' data goes unused. Its batches may "
            "be larger or easier than theirs, or all ranks may be reading the same data. "
            "Rule 'guard' uses every chunk."
        )
