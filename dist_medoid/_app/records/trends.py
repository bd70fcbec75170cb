"""What a rank's beats show over time: memory that grows, steps that slow, a rate that stays at 0.

Caches, allocators and compilers all grow and then level off, and a loaded host is slow for a while.
So a trend must have gone on steadily, over each part of its span and up to now.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from ..._incident import Incident
from ..._text import times
from .lines import Beat

PHASES = "waiting for the loader", "between steps", "in forward", "in backward"
_WHOLE, _VALUES, _COUNT = 4, 5, 6  # among a beat's `seconds`
_LEAST_GROWTH = 64 << 20
_FEWEST_STEPS, _FEWEST_AT_ZERO = 200, 50
# It would run out within so many times the steps that it has grown for, on the host and the device.
# A loader's cache may fill for as many epochs as there are ranks, so on the host it must be close.
_SOON = 1, 20
_SLOWER, _WINDOWS = 2, 6


class Growth(NamedTuple):
    """Memory that has grown steadily."""

    since: Beat
    a_step: float  # bytes

    def __str__(self) -> str:
        return f"{size_of(self.a_step)} a step since step {self.since.steps:,}"


def size_of(count: float) -> str:
    """So many bytes, to two figures."""
    unit, power = next(((u, p) for u, p in [("GB", 1e9), ("MB", 1e6)] if count >= p), ("kB", 1e3))
    return f"{float(f'{count / power:.2g}'):,g} {unit}"


def growth_of(beats: Sequence[Beat], *, on_device: bool, parts: int = 4) -> Growth | None:
    """The longest span up to the last beat in each of whose `parts` it grew about alike."""
    for first in [*range(min(len(beats), 4)), len(beats) // 4, len(beats) // 2]:
        if len(ends := _ends_of(beats[first:], parts)) <= parts:
            continue
        rates = [
            (b.memory[on_device] - a.memory[on_device]) / (b.steps - a.steps)
            for a, b in pairwise(ends)
        ]
        total = ends[-1].memory[on_device] - ends[0].memory[on_device]
        usual = total / (ends[-1].steps - ends[0].steps)
        if total > _LEAST_GROWTH and min(rates) > 0.6 * usual:
            return Growth(ends[0], usual)
    return None


def find_trends(beats: Sequence[Beat], rank: int, host: str, sharers: int) -> Iterator[Incident]:
    """Those that are worth a line now. So many `sharers` use this host's memory."""
    last = beats[-1]
    for on_device in (False, True) if last.steps >= _FEWEST_STEPS else ():
        if (growth := growth_of(beats, on_device=on_device)) is None:
            continue
        room = last.memory[2] - last.memory[1] if on_device else last.room / sharers
        left, span = room / growth.a_step, last.steps - growth.since.steps
        if 0 < left < span * _SOON[on_device]:
            seen = f"its {'device' if on_device else 'host'} memory has grown by {growth}"
            action = f"At that rate it runs out near step {float(f'{last.steps + left:.2g}'):,.0f}."
            yield Incident(last.steps, "memory", rank, host, _seen=seen, _action=action)
    if slowing := _slowing(beats):
        yield Incident.of_job(last.steps, "slowing", slowing)
    if last.last_stepped - last.last_learned >= max(_FEWEST_AT_ZERO, last.last_stepped // 10):
        seen = f"the learning rate has been 0 since step {last.last_learned + 1:,}"
        action = "No weight has changed since. Check the schedule's length, and how often it steps."
        yield Incident.of_job(last.steps, "untrained", seen, action)


def _slowing(beats: Sequence[Beat]) -> str:
    ends = _ends_of([beat for beat in beats if beat.seconds and beat.seconds[_COUNT]], _WINDOWS)
    if len(ends) <= _WINDOWS or ends[-1].steps - ends[0].steps < _FEWEST_STEPS:
        return ""
    totals = [beat.seconds or [] for beat in ends]
    means = [
        [(y - x) / max(b[_COUNT] - a[_COUNT], 1) for x, y in zip(a, b, strict=True)]
        for a, b in pairwise(totals)
    ]
    first, last = means[0], means[-1]
    phase = max(range(len(PHASES)), key=lambda phase: last[phase] - first[phase])
    rise = last[phase] - first[phase]
    is_steady = all(b[phase] - a[phase] > rise / (2 * _WINDOWS) for a, b in pairwise(means))
    is_a_curriculum = last[_VALUES] > 1.1 * first[_VALUES]
    if is_a_curriculum or not is_steady or not rise > (_SLOWER - 1) * first[_WHOLE] > 0:
        return ""
    return (
        f"steps have kept getting slower since step {ends[0].steps:,}, and take "
        f"{times(last[_WHOLE] / first[_WHOLE])} as long, most of it {PHASES[phase]}"
    )


def _ends_of(beats: Sequence[Beat], parts: int) -> list[Beat]:
    """The beats that cut their span of steps most evenly, or fewer if there are too few."""
    if not beats:
        return []
    first, span = beats[0].steps, beats[-1].steps - beats[0].steps

    def near(step: float) -> Callable[[Beat], float]:
        return lambda beat: abs(beat.steps - step)

    ends = (min(beats, key=near(first + span * part / parts)) for part in range(parts + 1))
    return list({beat.steps: beat for beat in ends}.values())


def describe_time(beats: Sequence[Beat], loader: str) -> str:
    """Where the ranks' time went, as in "of 0.41 s: 63% waiting for the loader, ..."."""
    totals = [sum(column) for column in zip(*(b.seconds for b in beats if b.seconds), strict=True)]
    if not totals or not totals[_WHOLE] or not totals[_COUNT]:
        return ""
    names = [
        f"{PHASES[0]} (in {loader})" if loader and totals[0] > totals[_WHOLE] / 4 else PHASES[0]
    ]
    shares = dict(zip([*names, *PHASES[1:]], totals, strict=False))
    shares["waiting for other ranks"] = totals[_WHOLE] - sum(totals[:_WHOLE])
    parts = [f"{s / totals[_WHOLE]:.0%} {n}" for n, s in shares.items() if s > totals[_WHOLE] / 200]
    return f" of {totals[_WHOLE] / totals[_COUNT]:.2g} s: {', '.join(parts)}"
