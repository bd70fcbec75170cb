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
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from ..health import ChunkHealth
from ..health.evidence import Floats
from .heat import Heat
from .incident import BATCHES, FORMAT, LINES, OLDER_LINES, Incident

Batch = list[dict[str, Any]]  # for each forward, its `first_row` and its `inputs` by name

_MOST_LINE_BYTES = 8 << 20  # in each of two files
_FEWEST_BATCHES, _MOST_BATCHES, _MOST_HEAT_MAPS = 4, 100, 20
_UNFOLDED, _LONGEST_GAP = 3, 5  # after these few, incidents within so many steps are repeats
_PUBLIC = ("step", "kind", "rank", "host", "layer", "cause", "rows", "chunk")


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


class Folder:
    def __init__(
        self, path: Path, start: str, chunks: Sequence[ChunkHealth], rank: int, *, speaks: bool
    ) -> None:
        """`start` tells this job's incidents from those of earlier jobs in the folder."""
        self._path, self._start, self._rank, self._speaks = path.absolute(), start, rank, speaks
        self._homes = [{"ranks": chunk.ranks, "hosts": chunk.hosts} for chunk in chunks]
        self._repeats: dict[tuple[object, ...], _Repeats] = {}
        self._heat, self._heat_saved, self._heat_seconds = Heat(len(chunks)), 0.0, 0.0
        self._has_failed = False
        self.most_batch_bytes = 256 << 20
        self.name_samples: Callable[[Incident], list[str]] | None = None

    def note_step(self, step: int, norms: Floats) -> None:
        if self._speaks and len(norms):
            self._heat.add(step, norms)
            if self._repeats:
                self._save_heat(share_of_time=0.001)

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

    def write(self, incident: Incident, batch: Callable[[], Batch] | None) -> dict[str, Any]:
        """A line of its own, in place of any that it had."""
        about = incident.rank if incident.chunk is None else f"chunk{incident.chunk}"
        name = f"{self._start}-step{incident.step}-{incident.kind}-{about}"
        line = {"format": FORMAT, "id": name, "time": round(time.time(), 3)}
        line |= {key: getattr(incident, key) for key in _PUBLIC}
        line |= {"replayed": incident._replayed, "text": str(incident)}
        if batch is not None and incident.chunk is not None:
            line["batch"] = f"{BATCHES}/{name}-rank{incident.rank}.pt"
            if self._rank in self._homes[incident.chunk]["ranks"]:
                self._save_batch(self._path / BATCHES / f"{name}-rank{self._rank}.pt", batch)
            if self._speaks and self.name_samples is not None:
                line["samples"] = self.name_samples(incident)
        for repeats in self._repeats.values():
            if repeats.line is not None and repeats.line["id"] == name:
                repeats.line = line
        self._append(line)
        self._save_heat(share_of_time=0.02)
        return line

    def close(self) -> None:
        for repeats in self._repeats.values():
            self._flush(repeats)
        if self._path.exists():  # a temporary one may be gone by the time that the job ends
            self._save_heat(share_of_time=1e9)

    def _flush(self, repeats: _Repeats | None) -> None:
        if repeats is not None and repeats.line is not None and not repeats.is_written:
            folded = {"count": repeats.count - _UNFOLDED, "last_step": repeats.last_step}
            self._append(repeats.line | folded)
            repeats.is_written = True

    def _append(self, line: dict[str, Any]) -> None:
        if not self._speaks:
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

    def _save_batch(self, path: Path, batch: Callable[[], Batch]) -> None:
        with self._writing():
            if path.exists() or not (forwards := batch()):
                return
            content = io.BytesIO()  # torch.save reports a full disk as an obscure stream error
            torch.save({"format": FORMAT, "forwards": forwards}, content)
            path.parent.mkdir(parents=True, exist_ok=True)  # its host may have no such folder
            _replace(path, content.getbuffer())
            _keep_newest(path.parent, "*.pt*", _MOST_BATCHES, self.most_batch_bytes)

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
            if not self._has_failed:
                self._has_failed = True
                warnings.warn(
                    f"can't write to {self._path}: {getattr(error, 'strerror', None) or error}. "
                    "Training goes on, and handle.incidents still has the latest incidents.",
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
