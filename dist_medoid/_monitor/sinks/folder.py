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
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch

from ..._files import append_lines, keep_newest, replace_file
from ..._incident import BATCHES, FORMAT, LINES, OLDER_LINES, OPERATORS, PENDING, SAMPLES, Incident
from ..._kernels.windows import Floats
from ..._model.batches.recorder import BatchRecorder
from ..._notices import warn
from ..context import JobContext
from ..findings import Publication
from .base import Sink
from .heat import HeatGrid

_MOST_BATCH_BYTES = 256 << 20
_MOST_LINE_BYTES = 8 << 20  # in each of two files
_MOST_BATCHES, _MOST_HEAT_MAPS = 100, 20
_UNFOLDED, _LONGEST_GAP = 3, 5  # after these few, incidents within so many steps are repeats
_PUBLIC = ("step", "kind", "rank", "host", "layer", "cause", "rows", "chunk", "operator")
_COVERAGE_BYTES, _COVERAGE_SECONDS = 8192, 10


def check_folder(path: str | os.PathLike[str]) -> None:
    """Make the folder, or raise if it can never be written to."""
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


class IncidentFolder(Sink):
    """One start of a job, in a folder that earlier starts may have written to."""

    def __init__(
        self, job: JobContext, start: str, rank: int, batches: BatchRecorder | None, *, speaks: bool
    ) -> None:
        """`batches` are those of `rank`. Of all ranks, one `speaks`, and writes the lines."""
        self._path = Path(job.config.incidents or "").absolute()
        self._job, self._start, self._rank, self._speaks = job, start, rank, speaks
        self._batches, chunks = batches, range(job.layout.chunks)
        self._homes = [{"ranks": r, "hosts": h} for r, h in map(job.members_of, chunks)]
        self._repeats: dict[tuple[object, ...], _Repeats] = {}
        self._heat, self._heat_saved, self._heat_seconds = HeatGrid(len(chunks)), 0.0, 0.0
        self._failure, self._failures = "", 0
        self._pending: list[Path] = []
        self._coverage: dict[str, Any] = {}
        self._coverage_saved, self._coverage_length = 0.0, _COVERAGE_BYTES

    def note_step(self, step: int, norms: Floats) -> None:
        """Add the chunks' norms to the heat map."""
        if self._speaks and len(norms):
            self._heat.add(step, norms)
            if self._repeats:
                self._save_heat(share_of_time=0.001)

    def coverage(self) -> str:
        if self._failures:
            return f"incomplete: {self._failures:,} write(s) failed ({self._failure})."
        return "on, and every write has succeeded."

    def is_coverage_due(self, step: int) -> bool:
        """Often at first, so that a job that is soon killed has told of half its steps."""
        is_old = time.monotonic() > self._coverage_saved + _COVERAGE_SECONDS
        return self._speaks and (is_old or step & (step - 1) == 0)

    def note_coverage(self, step: int, checks: dict[str, str], *, has_ended: bool = False) -> None:
        """Write down what is watched."""
        if self._speaks:
            self._coverage = {"step": step, "checks": checks, "has_ended": has_ended}
            self._coverage_saved = time.monotonic()
            self._save_coverage()

    def add(self, publication: Publication) -> None:
        incident = publication.incident
        if publication.proof is not None:
            self._save(self._path / self._proof_of(incident), lambda: publication.proof)
        if publication.is_local:
            self._write(publication)
            return
        key = incident.kind, incident.rank, incident.chunk
        repeats = self._repeats.get(key)
        if repeats is None or not 0 <= incident.step - repeats.last_step <= _LONGEST_GAP:
            self._flush(repeats)
            repeats = self._repeats[key] = _Repeats(incident.step)
        repeats.last_step, repeats.count = incident.step, repeats.count + 1
        if repeats.line is None:
            line = self._write(publication)
            repeats.line = line if repeats.count > _UNFOLDED else None
            return
        repeats.is_written = False
        if repeats.count & (repeats.count - 1) == 0:  # so that a killed job has told half at least
            self._flush(repeats)

    def amend(self, old: Incident, publication: Publication) -> None:
        self._append(self._line_of(publication), is_local=publication.is_local)

    def set_pending(self, publication: Publication | None) -> None:
        with self._writing():
            while self._pending:
                self._pending.pop().unlink(missing_ok=True)
            if publication is not None:
                line = self._line_of(publication)
                path = self._path / f"{PENDING}-{self._start}-rank{self._rank}.jsonl"
                self._pending = [path, *([self._path / line["batch"]] if "batch" in line else [])]
                self._save_batch(publication)
                replace_file(path, json.dumps(line).encode())

    def close(self) -> None:
        for repeats in self._repeats.values():
            self._flush(repeats)
        if self._path.exists():  # a temporary one may be gone by the time that the job ends
            self._save_heat(share_of_time=1e9)
            self._save_coverage()

    def _name_of(self, incident: Incident) -> str:
        about: object = incident.rank if incident.chunk is None else f"chunk{incident.chunk}"
        if about is None:  # one step may have several of these
            about = f"job{zlib.crc32(incident._seen.encode()):08x}"
        return f"{self._start}-step{incident.step}-{incident.kind}-{about}"

    def _proof_of(self, incident: Incident) -> str:
        return f"{OPERATORS}/{self._name_of(incident)}.pt"

    def _write(self, publication: Publication) -> dict[str, Any]:
        self._save_batch(publication)
        self._append(line := self._line_of(publication), is_local=publication.is_local)
        self._save_heat(share_of_time=0.02)
        return line

    def _line_of(self, publication: Publication) -> dict[str, Any]:
        incident, name = publication.incident, self._name_of(publication.incident)
        line = {"format": FORMAT, "id": name, "time": round(time.time(), 3)}
        line |= {key: getattr(incident, key) for key in _PUBLIC}
        line |= {"replayed": incident._replayed, "text": str(incident)}
        line |= {"samples": list(map(str, incident.samples)), "has_passed": incident._has_passed}
        line["has_rows"] = incident._has_rows
        if (chunk := _chunk_of(incident)) is not None or publication.batch is not None:
            rank = self._homes[chunk or 0]["ranks"][0] if incident.rank is None else incident.rank
            line["batch"] = f"{BATCHES}/{name}-rank{rank}.pt"
        if incident.operator and incident.kind == "audit":
            line["proof"] = self._proof_of(incident)
        return line

    def _save_batch(self, publication: Publication) -> None:
        """Save this rank's part of the batch that the incident is about, and its samples' names."""
        incident, batch = publication.incident, publication.batch
        name, chunk = self._name_of(incident), _chunk_of(incident)
        if self._batches and chunk is not None and self._rank in self._homes[chunk]["ranks"]:
            turn = self._job.layout.source_of(chunk)[0]
            batch = partial(self._batches.batch, turn)
            with self._writing():
                if not incident.samples and (names := self._batches.all_samples(turn)):
                    line = {"format": FORMAT, "id": name, "samples": list(map(str, names))}
                    self._append_to(SAMPLES, f"{SAMPLES}.older", line)
        if batch is not None:
            path = self._path / BATCHES / f"{name}-rank{self._rank}.pt"
            self._save(path, lambda: (forwards := batch()) and {"forwards": forwards})

    def _flush(self, repeats: _Repeats | None) -> None:
        if repeats is not None and repeats.line is not None and not repeats.is_written:
            folded = {"count": repeats.count - _UNFOLDED, "last_step": repeats.last_step}
            self._append(repeats.line | folded)
            repeats.is_written = True

    def _append(self, line: dict[str, Any], *, is_local: bool = False) -> None:
        if self._speaks or is_local:
            with self._writing():
                self._append_to(LINES, OLDER_LINES, line)

    def _append_to(self, name: str, older: str, line: dict[str, Any]) -> None:
        if append_lines(self._path / name, json.dumps(line).encode() + b"\n") > _MOST_LINE_BYTES:
            (self._path / name).replace(self._path / older)

    def _save(self, path: Path, take: Callable[[], Any]) -> None:
        with self._writing():
            if path.exists() or not (tensors := take()):
                return
            content = io.BytesIO()  # torch.save reports a full disk as an obscure stream error
            torch.save({"format": FORMAT, **tensors}, content)
            replace_file(path, content.getbuffer())
            keep_newest(path.parent, "*.pt", _MOST_BATCHES, _MOST_BATCH_BYTES)

    def _save_coverage(self) -> None:
        """In place, in room that was taken at the start, so that it can tell of a full disk."""
        if not self._coverage:
            return
        self._coverage["checks"]["folder"] = self.coverage()
        content = json.dumps({"format": FORMAT} | self._coverage).encode()
        with self._writing():
            path = self._path / f"coverage-{self._start}.json"
            file = os.open(path, os.O_WRONLY | os.O_CREAT, 0o666)
            try:
                if os.write(file, padded := content.ljust(self._coverage_length)) < len(padded):
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            finally:
                os.close(file)
            if self._coverage_length == _COVERAGE_BYTES:
                keep_newest(self._path, "coverage-*.json", _MOST_HEAT_MAPS, 32 << 20)
            self._coverage_length = len(content)

    def _save_heat(self, *, share_of_time: float) -> None:
        start = time.monotonic()
        if self._heat.last and (start - self._heat_saved) * share_of_time >= self._heat_seconds:
            with self._writing():
                stored = {"format": FORMAT, "chunks": self._homes} | self._heat.save()
                replace_file(self._path / f"heat-{self._start}.json", json.dumps(stored).encode())
                keep_newest(self._path, "heat-*.json", _MOST_HEAT_MAPS, 32 << 20)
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
                warn(
                    f"can't write to {self._path}: {self._failure}. Training goes on, and "
                    "handle.incidents still has the latest incidents."
                )


def _chunk_of(incident: Incident) -> int | None:
    """The chunk whose batch is worth keeping."""
    if incident.chunk is None or incident.kind == "suspect":
        return incident._source
    return incident.chunk
