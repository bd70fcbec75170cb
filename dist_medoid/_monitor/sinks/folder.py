"""Writing incidents to a folder. Nothing here may stop training, or spoil what is there.

The first rank appends the lines, and a later line replaces an earlier one with its `id`. Each
rank saves its own batches. All ranks see the same incidents, so they agree on the files' names.
"""

import errno
import io
import json
import os
import tempfile
import time
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from ..._kernels.windows import Floats
from ..._model.batches.recorder import Batch
from ..health import ChunkHealth
from ..incident import BATCHES, FORMAT, LINES, OLDER_LINES, OPERATORS, PENDING, Incident
from .heat import HeatGrid

_MOST_LINE_BYTES = 8 << 20  # in each of two files
_FEWEST_BATCHES, _MOST_BATCHES, _MOST_HEAT_MAPS = 4, 100, 20
_UNFOLDED, _LONGEST_GAP = 3, 5  # after these few, incidents within so many steps are repeats
_PUBLIC = ("step", "kind", "rank", "host", "layer", "cause", "rows", "chunk", "operator")
_COVERAGE_BYTES, _COVERAGE_SECONDS = 8192, 10


def check_folder(path: str | os.PathLike[str]) -> None:
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):  # which may pass
            raise ValueError(f"can't keep incidents in {path}: {error.strerror}") from None


@dataclass
class _Repeats:
    """A run of like incidents, close together."""

    last_step: int
    count: int = 0
    line: dict[str, Any] | None = None  # which the later ones are folded into
    is_written: bool = True


class IncidentFolder:
    def __init__(
        self, path: Path, start: str, chunks: Sequence[ChunkHealth], rank: int, *, speaks: bool
    ) -> None:
        """`start` tells this job's incidents from those of earlier jobs in the folder."""
        self._path, self._start, self._rank, self._speaks = path.absolute(), start, rank, speaks
        self._homes = [{"ranks": chunk.ranks, "hosts": chunk.hosts} for chunk in chunks]
        self._repeats: dict[tuple[object, ...], _Repeats] = {}
        self._heat, self._heat_saved, self._heat_seconds = HeatGrid(len(chunks)), 0.0, 0.0
        self._failure, self._failures = "", 0
        self._pending: list[Path] = []
        self._coverage: dict[str, Any] = {}
        self._coverage_saved, self._coverage_length = 0.0, _COVERAGE_BYTES
        self.most_batch_bytes = 256 << 20
        self.name_samples: Callable[[Incident], list[str]] | None = None

    def note_step(self, step: int, norms: Floats) -> None:
        if self._speaks and len(norms):
            self._heat.add(step, norms)
            if self._repeats:
                self._save_heat(share_of_time=0.001)

    def coverage(self) -> str:
        if self._failures:
            return f"incomplete: {self._failures:,} write(s) failed ({self._failure})."
        return "on, and every write has succeeded."

    def note_coverage(
        self, step: int, checks: Callable[[], dict[str, str]], *, at_once: bool
    ) -> None:
        now = time.monotonic()
        if self._speaks and (at_once or now > self._coverage_saved + _COVERAGE_SECONDS):
            self._coverage, self._coverage_saved = {"step": step, "checks": checks()}, now
            self._save_coverage()

    def save_proof(self, incident: Incident, proof: dict[str, Any]) -> None:
        self._save(self._path / self._proof_of(incident), lambda: proof)

    def add(self, incident: Incident, batch: Callable[[], Batch] | None = None) -> None:
        """`batch` gives this rank's, for an incident that is about one."""
        key = incident.kind, incident.rank, incident.chunk
        repeats = self._repeats.get(key)
        if repeats is None or not 0 <= incident.step - repeats.last_step <= _LONGEST_GAP:
            self._flush(repeats)
            repeats = self._repeats[key] = _Repeats(incident.step)
        repeats.last_step, repeats.count = incident.step, repeats.count + 1
        if repeats.line is None:
            line = self.write(incident, batch)
            repeats.line = line if repeats.count > _UNFOLDED else None
            return
        repeats.is_written = False
        if repeats.count & (repeats.count - 1) == 0:  # so that a killed job has told half at least
            self._flush(repeats)

    def _name_of(self, incident: Incident) -> str:
        about: object = incident.rank if incident.chunk is None else f"chunk{incident.chunk}"
        if about is None:  # one step may have several of these
            about = f"job{zlib.crc32(incident._seen.encode()):08x}"
        return f"{self._start}-step{incident.step}-{incident.kind}-{about}"

    def _proof_of(self, incident: Incident) -> str:
        return f"{OPERATORS}/{self._name_of(incident)}.pt"

    def write(
        self, incident: Incident, batch: Callable[[], Batch] | None, *, alone: bool = False
    ) -> dict[str, Any]:
        """A line of its own, in place of any that it had. If `alone`, no other rank knows of it."""
        self._append(line := self._line_of(incident, batch, alone=alone), alone=alone)
        self._save_heat(share_of_time=0.02)
        return line

    def write_pending(self, incident: Incident, batch: Callable[[], Batch] | None) -> None:
        """Write a line that stands only if this rank dies before `clear_pending`."""
        line = self._line_of(incident, batch, alone=True)
        path = self._path / f"{PENDING}-{self._start}-rank{self._rank}.jsonl"
        self._pending = [path, *([self._path / line["batch"]] if "batch" in line else [])]
        with self._writing():
            _replace(path, json.dumps(line).encode())

    def clear_pending(self) -> None:
        with self._writing():
            while self._pending:
                self._pending.pop().unlink(missing_ok=True)

    def _line_of(
        self, incident: Incident, batch: Callable[[], Batch] | None, *, alone: bool
    ) -> dict[str, Any]:
        """It also saves the batch, if that is this rank's."""
        name = self._name_of(incident)
        line = {"format": FORMAT, "id": name, "time": round(time.time(), 3)}
        line |= {key: getattr(incident, key) for key in _PUBLIC}
        line |= {"replayed": incident._replayed, "text": str(incident)}
        line |= {"samples": list(map(str, incident.samples)), "has_passed": incident._has_passed}
        chunk = incident._source if incident.chunk is None else incident.chunk
        owners = [self._rank] * alone if chunk is None else self._homes[chunk]["ranks"]
        if owners and (batch is not None or incident._source is not None):
            line["batch"] = (
                f"{BATCHES}/{name}-rank{owners[0] if incident.rank is None else incident.rank}.pt"
            )
        if batch is not None and self._rank in owners:
            path = self._path / BATCHES / f"{name}-rank{self._rank}.pt"
            self._save(path, lambda: (forwards := batch()) and {"forwards": forwards})
        if batch is not None and incident.chunk is not None and self._speaks and self.name_samples:
            line["samples"] = self.name_samples(incident)
        if incident.operator and incident.kind == "audit":
            line["proof"] = self._proof_of(incident)
        return line

    def close(self) -> None:
        for repeats in self._repeats.values():
            self._flush(repeats)
        if self._path.exists():  # a temporary one may be gone by the time that the job ends
            self._save_heat(share_of_time=1e9)
            self._save_coverage()

    def _flush(self, repeats: _Repeats | None) -> None:
        if repeats is not None and repeats.line is not None and not repeats.is_written:
            folded = {"count": repeats.count - _UNFOLDED, "last_step": repeats.last_step}
            self._append(repeats.line | folded)
            repeats.is_written = True

    def _append(self, line: dict[str, Any], *, alone: bool = False) -> None:
        if not (self._speaks or alone):
            return
        path = self._path / LINES
        with self._writing(), path.open("a+b", buffering=0) as file:
            size = file.seek(0, os.SEEK_END)
            is_torn = size > 0 and os.pread(file.fileno(), 1, size - 1) != b"\n"
            content = b"\n" * is_torn + json.dumps(line).encode() + b"\n"
            if file.write(content) < len(content):
                file.truncate(size)
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            if size > _MOST_LINE_BYTES:
                path.replace(self._path / OLDER_LINES)

    def _save(self, path: Path, take: Callable[[], Any]) -> None:
        with self._writing():
            if path.exists() or not (tensors := take()):
                return
            content = io.BytesIO()  # torch.save reports a full disk as an obscure stream error
            torch.save({"format": FORMAT, **tensors}, content)
            path.parent.mkdir(parents=True, exist_ok=True)  # its host may have no such folder
            _replace(path, content.getbuffer())
            _keep_newest(path.parent, "*.pt*", _MOST_BATCHES, self.most_batch_bytes)

    def _save_coverage(self) -> None:
        """In place, in room that was taken at the start, so that it can tell of a full disk."""
        if not self._coverage:
            return
        self._coverage["checks"]["folder"] = self.coverage()
        content = json.dumps({"format": FORMAT} | self._coverage).encode()
        with self._writing():
            file = os.open(
                self._path / f"coverage-{self._start}.json", os.O_WRONLY | os.O_CREAT, 0o666
            )
            try:
                if os.write(file, padded := content.ljust(self._coverage_length)) < len(padded):
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            finally:
                os.close(file)
            if self._coverage_length == _COVERAGE_BYTES:
                _keep_newest(self._path, "coverage-*.json", _MOST_HEAT_MAPS, 32 << 20)
            self._coverage_length = len(content)

    def _save_heat(self, *, share_of_time: float) -> None:
        start = time.monotonic()
        if self._heat.last and (start - self._heat_saved) * share_of_time >= self._heat_seconds:
            with self._writing():
                stored = {"format": FORMAT, "chunks": self._homes} | self._heat.save()
                _replace(self._path / f"heat-{self._start}.json", json.dumps(stored).encode())
                _keep_newest(self._path, "heat-*.json*", _MOST_HEAT_MAPS, 32 << 20)
            self._heat_saved = time.monotonic()
            self._heat_seconds = self._heat_saved - start

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # a batch's objects are the user's, and may raise anything
            self._failure = str(getattr(error, "strerror", None) or error)
            self._failures += 1
            if self._failures == 1:
                self._save_coverage()
                warnings.warn(
                    f"can't write to {self._path}: {self._failure}. Training goes on, and "
                    "handle.incidents still has the latest incidents.",
                    stacklevel=1,
                )


def _replace(path: Path, content: bytes | memoryview) -> None:
    partial = path.with_name(f"{path.name}.partial")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _keep_newest(folder: Path, pattern: str, most_files: int, most_bytes: int) -> None:
    found = []
    for path in folder.glob(pattern):
        with suppress(FileNotFoundError):  # another rank may be tidying too
            found.append((path.stat(), path))
    found.sort(key=lambda pair: -pair[0].st_mtime_ns)
    total = 0
    for count, (status, path) in enumerate(found, 1):
        total += status.st_size
        if count > most_files or (count > _FEWEST_BATCHES and total > most_bytes):
            path.unlink(missing_ok=True)
