"""Turning steps into lines of metrics, a few at a time so that no step waits for the device."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ..._adapters.handle import Handle
from ..._monitor.step import Step
from ..._monitor.tails import TailIndex
from .folder import Row
from .ranks import Ranks


class MetricsBuffer:
    def __init__(self, ranks: Ranks, counts: dict[str, int]) -> None:
        self._ranks = ranks
        self._pending: list[tuple[Row, Step]] = []
        self._losses: list[Tensor] = []
        self.counts = Counter(counts)  # of steps: clipped, skipped, skipped_in_a_row

    def note(self, step: int, lr: float, losses: Tensor, handle: Handle, *, skipped: bool) -> None:
        assert handle.last is not None
        suspects = [index for index, chunk in enumerate(handle.health) if chunk.suspect]
        row = {"step": step, "lr": lr, "suspects": suspects, "skipped": skipped}
        self._pending.append((row, handle.last))
        self._losses.append(losses)

    def take_rows(self) -> list[Row]:
        """Return a row for each step noted since the last call. All ranks must call it together."""
        ours = torch.stack(self._losses).cpu().double()
        everyones = ours.new_zeros(*ours.shape, self._ranks.size)
        everyones[..., self._ranks.rank] = ours
        losses = self._ranks.sum(everyones).flatten(1).nan_to_num(torch.nan, torch.nan).nanmean(1)
        rows = [
            self._row(row, step, loss)
            for (row, step), loss in zip(self._pending, losses.tolist(), strict=True)
        ]
        self._pending, self._losses = [], []
        return rows

    def _row(self, row: Row, step: Step, loss: float) -> Row:
        counts = self.counts
        counts.update(clipped=int(step.clipped), skipped=int(row["skipped"]))
        counts["skipped_in_a_row"] = counts["skipped_in_a_row"] + 1 if row["skipped"] else 0
        return {
            "step": row["step"],
            "loss": loss,
            "lr": row["lr"],
            "clipped": step.clipped,
            "clip_rate": counts["clipped"] / row["step"],
            "skipped": row["skipped"],
            "selected": step.selected,
            "rejected": step.rejected,
            "suspects": row["suspects"],
            "excluded": step.excluded,
            "factors": _rounded(step._factors),
            "scores": _rounded(step.scores.tolist()),
            "norms": _rounded(step.norms.tolist()),
        }


def describe_health(handle: Handle) -> list[dict[str, Any]]:
    keys: tuple[str, ...] = ("ranks", "hosts", "chosen", "non_finite", "outlier", "limited")
    keys += ("suspect", "signs", "excluded")
    measured = any(chunk.chosen for chunk in handle.health)
    return [{key: getattr(chunk, key) for key in keys} for chunk in handle.health if measured]


def describe_tail(handle: Handle) -> Row:
    return {"tail_index": handle.tail_index, "tail_index_interval": handle.tail_index_interval}


def read_tail(summary: Row | None) -> TailIndex | None:
    """Read back what `describe_tail` put in a summary."""
    if not summary or not summary.get("tail_index") or not summary.get("tail_index_interval"):
        return None
    return TailIndex(summary["tail_index"], summary["tail_index_interval"])


def _rounded(values: Iterable[float]) -> list[float]:
    return [float(f"{value:.6g}") for value in values]
