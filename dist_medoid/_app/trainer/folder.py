"""A run's folder: its settings, metrics and summary. Does not import torch."""

import json
import math
import os
import uuid
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import UserError
from ..files import set_aside, to_json, write_atomically, write_json, writing
from ..locks import exclusive, is_held
from ..user_code import is_reference
from .damage import find_damage, find_obstacle
from .settings import DEFAULT_CHUNKS, Settings
from .stored import JOB, METRICS, SCHEMAS, SETTINGS, SUMMARY, Row, metrics_lines, step_of


@dataclass(frozen=True)
class RunFolder:
    """Reads and writes a run's files. A damaged one reads as missing, and `damage` reports it."""

    path: Path

    def record(self) -> Row | None:
        """The resolved `settings`, with the run's `id`, `data_sha256`, `data` and `threads`."""
        return self._read(SETTINGS)

    def summary(self) -> Row | None:
        return self._read(SUMMARY)

    def job(self) -> Row | None:
        return self._read(JOB)

    def _read(self, name: str) -> Row | None:
        with suppress(UserError):
            return SCHEMAS[name].read(self.path / name)
        return None

    def metrics(self, *, newest_first: bool = False) -> Iterator[Row]:
        with suppress(UserError):
            lines = metrics_lines(self.path)
            yield from map(json.loads, filter(step_of, lines[::-1] if newest_first else lines))

    def damage(self) -> list[str]:
        return find_damage(self.path)

    def obstacle(self) -> str | None:
        return find_obstacle(self.path)

    def latest(self, key: str) -> Any:
        """The last value of `key` in the metrics, or None."""
        return next((row[key] for row in self.metrics(newest_first=True) if key in row), None)

    def last_evaluation(self) -> Row | None:
        return next((row for row in self.metrics(newest_first=True) if "test_loss" in row), None)

    def check_resumable(self, settings: Settings, data_sha256: str) -> None:
        if obstacle := self.obstacle():
            raise UserError(obstacle)
        if (record := self.record()) is None:
            return
        stored = Settings.parse(record["settings"], str(self.path))
        are_own = is_reference(stored.data) and is_reference(settings.data)
        changes = (
            settings.changes_from(stored, "data") if are_own else settings.changes_from(stored)
        )
        if record["data_sha256"] != data_sha256:
            changes.append(f"data was {stored.data!r}, and {settings.data!r} holds other samples")
        if settings.steps < stored.steps:
            changes.append(f"steps was {stored.steps}, and can't fall to {settings.steps}")
        if changes:
            raise UserError(
                f"{self.path} holds a run with other settings: {'; '.join(changes)}. "
                "Restore them, or use another --out."
            )

    def has_ended(self, steps: int) -> bool:
        """Whether there is nothing left to do. A failed run is worth another try."""
        return status_of(self.summary(), steps) in ("finished", "diverged")

    def begin(self, settings: Settings, about: Row, step: int) -> str:
        """Make the folder as it was at `step`, and return the run's id."""
        run_id: str = (self.record() or {}).get("id") or uuid.uuid4().hex[:16]
        record = {"id": run_id} | about
        lines = metrics_lines(self.path)
        steps = list(map(step_of, lines))
        if None in steps:
            set_aside(self.path / METRICS)
        if self.summary() is None and (self.path / SUMMARY).exists():
            set_aside(self.path / SUMMARY)
        with writing(self.path):
            (self.path / SUMMARY).unlink(missing_ok=True)
        write_json(self.path / SETTINGS, record | {"settings": settings.model_dump(mode="json")})
        kept = (line + b"\n" for line, own in zip(lines, steps, strict=True) if own and own <= step)
        write_atomically(self.path / METRICS, b"".join(kept))
        return run_id

    def append(self, rows: Sequence[Row], *, durably: bool) -> None:
        path = self.path / METRICS
        with writing(path), path.open("ab") as file:
            file.write("".join(to_json(row) + "\n" for row in rows).encode())
            if durably:
                file.flush()
                os.fsync(file.fileno())

    def end(self, status: str, **results: Any) -> Row:
        always = ("steps", "test_accuracy", "test_loss", "train_loss", "seconds", "weights_sha256")
        summary = {"status": status} | dict.fromkeys(always) | results
        write_json(self.path / SUMMARY, summary)
        return summary

    def fail(self, cause: str) -> None:
        """Note a failure if possible: a full disk may be the cause."""
        with suppress(UserError):
            self.end("failed", steps=self.latest("step") or 0, error=cause)

    def fail_from_outside(self, cause: str) -> None:
        """Note a failure from the launcher, for ranks that died before they could."""
        with suppress(UserError), exclusive(self.path, patience=0):
            if self.summary() is None:
                self.fail(cause)

    def forget_failure(self) -> None:
        """Delete a failed summary, which would pass for the outcome of the next try."""
        if (self.summary() or {}).get("status") == "failed":
            with writing(self.path):
                (self.path / SUMMARY).unlink()

    def is_running(self) -> bool:
        return is_held(self.path)


def resolve(settings: Settings, ranks: int) -> Settings:
    """Fill in `chunks`, `batch_size` and `out`. A run keeps its chunks on any number of ranks."""
    record = RunFolder(settings.folder).record() if settings.out is not None else None
    default = record["settings"]["chunks"] if record else ranks if ranks > 1 else DEFAULT_CHUNKS
    settings = settings.with_chunks(settings.chunks or default)
    return settings.but(out=settings.folder)


def status_of(summary: Row | None, steps: int) -> str:
    """Return the summary's status, or "unfinished" if the run has yet to reach `steps`."""
    if summary is None or (summary["status"] == "finished" and summary["steps"] < steps):
        return "unfinished"
    return str(summary["status"])


def describe_score(row: Row) -> str:
    """Describe the test accuracy in a summary or a line of metrics, or else the test loss."""
    if (accuracy := row.get("test_accuracy")) is not None:
        return f"test accuracy {accuracy:.2%}"
    return f"test loss {math.nan if row['test_loss'] is None else row['test_loss']:.4g}"
