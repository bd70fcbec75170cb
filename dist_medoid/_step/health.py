"""Naming the rank that keeps standing out, so that masking it does not hide it."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from .decision import Step

# A chunk is suspect once flagged in 15 of 20 steps. Heavy tails flag chunks too, but spread
# over all of them.
WINDOW, THRESHOLD = 20, 15
_STEPS_BETWEEN_WARNINGS = 1000


class SuspectRankWarning(UserWarning):
    """One rank's gradients are persistently non-finite or far from the others."""


class SuspectRankError(RuntimeError):
    """Raised on every rank, at the end of the same backward, under `on_suspect="raise"`."""


@dataclass
class ChunkHealth:
    """How often one chunk was chosen, non-finite or an outlier, and where it is computed."""

    ranks: tuple[int, ...]
    hosts: tuple[str, ...]
    chosen: int = 0
    non_finite: int = 0
    outlier: int = 0
    _recent: deque[bool] = field(default_factory=lambda: deque(maxlen=WINDOW), repr=False)
    _quiet_until: int = field(default=0, repr=False)

    @property
    def suspect(self) -> bool:
        return sum(self._recent) >= THRESHOLD


def record(health: Sequence[ChunkHealth], step: Step) -> None:
    if step.discarded:  # no minority to blame: the model or the loss scale is at fault
        return
    non_finite, outliers = set(step.non_finite), set(step.outliers)
    for index, chunk in enumerate(health):
        chunk.chosen += index == step.selected
        chunk.non_finite += index in non_finite
        chunk.outlier += index in outliers
        chunk._recent.append(index in non_finite or index in outliers)


def name_suspects(health: Sequence[ChunkHealth], steps: int, *, repeat: bool) -> str:
    """A message about the suspects; without `repeat`, about those not named lately."""
    lines = []
    for index, chunk in enumerate(health):
        if chunk.suspect and (repeat or steps >= chunk._quiet_until):
            chunk._quiet_until = steps + _STEPS_BETWEEN_WARNINGS
            first, last = chunk.ranks[0], chunk.ranks[-1]
            ranks = f"rank {first}" if first == last else f"ranks {first}-{last}"
            lines.append(
                f"{ranks} on {', '.join(chunk.hosts)} (chunk {index}) stood out in "
                f"{sum(chunk._recent)} of the last {len(chunk._recent)} steps; in {steps} steps it "
                f"was non-finite {chunk.non_finite} times and an outlier {chunk.outlier} times. "
                "Check its device and its data."
            )
    return "\n".join(lines)


def save(chunk: ChunkHealth) -> dict[str, Any]:
    return {
        "chosen": chunk.chosen,
        "non_finite": chunk.non_finite,
        "outlier": chunk.outlier,
        "recent": list(chunk._recent),
    }


def load(chunk: ChunkHealth, state: dict[str, Any]) -> ChunkHealth:
    counts = (state["chosen"], state["non_finite"], state["outlier"])
    return ChunkHealth(chunk.ranks, chunk.hosts, *counts, deque(state["recent"], WINDOW))
