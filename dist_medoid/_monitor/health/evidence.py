"""The signs by which one chunk may differ from the others, each with its sequential test."""

from functools import cache, lru_cache

import numpy as np

from ..._kernels.windows import Floats, Mask, Whole, median
from ..cusum import Cusum, log_ratios

SIGNS = ("larger", "smaller", "zero", "opposed", "intermittent", "surer")
LARGER, SMALLER, ZERO, OPPOSED, INTERMITTENT, SURER = range(len(SIGNS))

# The faults that are looked for: to be in this part of the chunks, with this chance. A wide part
# finds several bad chunks at once, and a narrow one is quicker when M is large.
_EXTREMES = ((1 / 2, 0.8), (1 / 4, 0.9), (1 / 4, 0.7), (1 / 16, 0.9))
_FLAG_ODDS = (100, 30, 10, 3)  # or to be flagged at these times the others' odds

# Real steps are not independent, and real ranks never quite alike.
_FEWEST_STEPS = 15
NORM_RATIO = 1.25  # against the median; a smaller difference is no event
_MORE_SAMPLES_RATIO = 2.5  # the most that having more samples excuses
_AGREEMENT_GAP = 0.1  # likewise, as a share of the median

_STEPS_BETWEEN_FALSE_ALARMS = 1e8
_QUIET_GAPS, _SHORTEST_GAP, _LONGEST_GAP = 15, 1.5, 100
_MEMORY = 0.98  # of an `Attribution`, a step


class Evidence:
    def __init__(self, chunks: int) -> None:
        shape = len(SIGNS), len(_EXTREMES), chunks
        self._tests = Cusum(shape, _STEPS_BETWEEN_FALSE_ALARMS, _FEWEST_STEPS)
        self._sums, self._threshold = self._tests.sums, self._tests.threshold
        self.proven = np.zeros((len(SIGNS), chunks), np.bool_)
        self._quiet = np.zeros(chunks)  # steps since the last flag
        self._gap = np.zeros(chunks)  # the usual steps between flags

    @property
    def strength(self) -> Floats:
        """For each sign and chunk: 0 for no evidence, and 1 for enough."""
        return np.asarray(self._sums.max(1) / self._threshold)

    def add(self, norms: Floats, agreement: Floats, *, finite: Mask, flagged: Mask) -> None:
        # An all-zero chunk has no direction, and could be neither the largest nor flagged.
        moving = finite & (norms > 0)
        if moving.any():
            usual, usual_agreement = median(norms[moving]), median(agreement[moving])
            apart = usual_agreement - agreement > _AGREEMENT_GAP * abs(usual_agreement)
            # More samples make a summed loss's gradient larger, as a fault does, but also less
            # noisy. So a chunk that keeps agreeing best with the others may be somewhat larger.
            larger = norms > NORM_RATIO * usual
            modest = finite & (norms < _MORE_SAMPLES_RATIO * usual)
            self._add_extremes(SURER, -agreement, moving, larger & modest)
            excused = modest & (self._sums[SURER].max(0) > self._threshold // 2)
            flagged = flagged & ~excused
            self._add_extremes(LARGER, -norms, moving, larger & ~excused)
            self._add_extremes(SMALLER, norms, moving, norms * NORM_RATIO < usual)
            self._add_extremes(ZERO, norms, finite, ~moving)
            self._add_extremes(OPPOSED, agreement, moving, apart)
        self._add_flags(flagged, among=moving | flagged)
        most = self._sums.max(1)
        self.proven = (most >= self._threshold) | (self.proven & (most > self._threshold // 4))
        self.proven[SURER] = False  # it is no fault

    def save(self, chunk: int) -> list[float]:
        sums, proven = self._sums[..., chunk].ravel(), self.proven[:, chunk]
        return list(map(float, [*sums, *proven, self._quiet[chunk], self._gap[chunk]]))

    def load(self, chunk: int, values: list[float]) -> None:
        *numbers, self._quiet[chunk], self._gap[chunk] = values
        self._sums[..., chunk] = np.reshape(numbers[: -len(SIGNS)], self._sums.shape[:2])
        self.proven[:, chunk] = numbers[-len(SIGNS) :]

    def _add_extremes(self, sign: int, values: Floats, among: Mask, large_enough: Mask) -> None:
        """Low `values` are the extreme ones. Ties count against being extreme."""
        count = np.count_nonzero(among)
        if count < 3 or not (np.count_nonzero(large_enough) or np.count_nonzero(self._sums[sign])):
            return
        places, gain, loss = _extreme_ratios(int(count))
        is_extreme = values < np.sort(values[among])[places]
        self._tests.add(sign, is_extreme & large_enough, among, gain, loss)

    def _add_flags(self, flagged: Mask, among: Mask) -> None:
        self._quiet += among
        if 0 < (flags := int(np.count_nonzero(flagged))) < (count := int(np.count_nonzero(among))):
            self._tests.add(INTERMITTENT, flagged, among, *_flag_ratios(flags, count))
        if flags:
            self._gap += flagged * (np.minimum(self._quiet, _LONGEST_GAP) - self._gap) / 4
            self._quiet[flagged] = 0
        # With no flags the sums stand still, so an unusually long silence clears a chunk.
        if np.count_nonzero(self.proven[INTERMITTENT]):
            silent = self._quiet > _QUIET_GAPS * np.maximum(self._gap, _SHORTEST_GAP)
            self._sums[INTERMITTENT] *= ~(silent & self.proven[INTERMITTENT])


@cache
def _extreme_ratios(count: int) -> tuple[Whole, Whole, Whole]:
    places = [min(max(int(part * count), 1), (count - 1) // 2) for part, _ in _EXTREMES]
    chances = [(k / count, chance) for k, (_, chance) in zip(places, _EXTREMES, strict=True)]
    return np.array(places)[:, None], *log_ratios(chances)


@lru_cache(maxsize=1024)
def _flag_ratios(flags: int, count: int) -> tuple[Whole, Whole]:
    chances = [(flags / count, r * flags / (r * flags + count - flags)) for r in _FLAG_ODDS]
    return log_ratios(chances)


class Attribution:
    """Whether a chunk's error explains its size, which tells where to look for the cause.

    It is the slope of each chunk's log error on its log norm, both against the step's median: near
    1 where the error explains the size, and near 0 where the gain does. The steps on which the
    chunk stands out most count the most.
    """

    def __init__(self, chunks: int) -> None:
        self._sums = np.zeros((2, chunks))

    def add(self, norms: Floats, errors: Floats) -> None:
        seen = (norms > 0) & (norms < np.inf) & (errors > 0) & (errors < np.inf)
        if np.count_nonzero(seen) > 1:
            size, error = (np.log(v[seen] / median(v[seen])) for v in (norms, errors))
            self._sums[:, seen] = _MEMORY * self._sums[:, seen] + [size * error, size * size]

    def explain(self, chunk: int) -> str:
        """A sentence, or nothing if no error was seen."""
        together, alone = self._sums[:, chunk]
        if not alone:
            return ""
        if together > alone / 2:
            return (
                " Its error at the model's outputs explains that size, so look first at its data "
                "or its loss."
            )
        return (
            " Its error at the model's outputs does not explain that size, so look first at its "
            "device, and then for junk among its inputs."
        )
