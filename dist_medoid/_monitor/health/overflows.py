"""Telling a float16 overflow, which a lower loss scale cures, from a fault, which it does not.

A GradScaler lowers its scale only when it sees a non-finite gradient. Masking every one would
leave a rank overflowing for ever, and passing every one on would let a broken rank drive the scale
to zero. So a chunk that keeps overflowing is passed on until the scale has fallen 256-fold.
"""

from collections.abc import Collection
from dataclasses import astuple, dataclass
from typing import Any

_DEEPEST_FALL = 256
_REPEATS, _WITHIN_STEPS = 2, 50  # after these, the next overflow is passed on
_STEPS_TO_FORGET = 1000


@dataclass
class _Episode:
    """One chunk's run of non-finite steps."""

    quiet: int = 0  # steps since the last
    repeats: int = 0
    floor: float = 0  # the lowest scale worth trying, once one is being tried
    broken: bool = False  # it was non-finite there too


class Overflows:
    def __init__(self) -> None:
        self._episodes: dict[int, _Episode] = {}

    @property
    def persistent(self) -> tuple[int, ...]:
        return tuple(
            chunk
            for chunk, episode in self._episodes.items()
            if episode.repeats >= _REPEATS and episode.quiet < _WITHIN_STEPS
        )

    @property
    def broken(self) -> tuple[int, ...]:
        return tuple(chunk for chunk, episode in self._episodes.items() if episode.broken)

    def record(self, non_finite: Collection[int], witnesses: int, scale: float) -> None:
        """`witnesses` is how many chunks were finite at this scale without being zero."""
        for chunk in non_finite:
            episode = self._episodes.setdefault(chunk, _Episode())
            episode.repeats = 1 + episode.repeats * (episode.quiet < _WITHIN_STEPS)
            episode.quiet = -1
            if witnesses < len(non_finite):  # the scale may be far too high for all
                episode.floor = min(episode.floor, scale / _DEEPEST_FALL)
            elif not episode.floor:
                episode.floor = scale / _DEEPEST_FALL
            elif scale <= episode.floor:
                episode.broken = True
        for chunk, episode in list(self._episodes.items()):
            episode.quiet += 1
            if episode.quiet >= _STEPS_TO_FORGET:
                del self._episodes[chunk]

    def save(self) -> list[Any]:
        return [[chunk, *astuple(episode)] for chunk, episode in self._episodes.items()]

    def load(self, saved: list[Any]) -> None:
        self._episodes = {chunk: _Episode(*values) for chunk, *values in saved}
