"""Following the records of one start of a job, as they grow. What is damaged is passed over."""

import os
import re
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ..._incident import Incident
from ..._inject import Injection
from ..._record import (
    EXIT,
    FAULT,
    LINES,
    MOST_LINE_BYTES,
    OLDER_LINES,
    PROGRESS,
    STATE,
    STATE_BYTES,
    TERM,
)
from ..._stacks import Frame, read_dump
from .lines import LINE, Beat, Coverage, Error, Found, FromParent, Line, Model, Remark, Start

_MOST_BEATS = 256  # that are kept, spread evenly over the steps


class LastState(NamedTuple):
    """What a process has left, however it ended."""

    step: int  # that had begun
    steps: int  # that had ended
    phase: int
    forwards: int
    backwards: int
    shape: tuple[int, ...]
    error: Error | None
    fault: str  # as in "Aborted", if a fatal signal came
    has_had_sigterm: bool
    stack: list[Frame]  # at that signal
    from_parent: list[FromParent]


class Record:
    """One process's, as far as it has been read."""

    def __init__(self, stem: Path) -> None:
        self.stem = stem
        self.start: Start | None = None
        self.beat: Beat | None = None
        self.history: list[Beat] = []
        self.sample_beat: Beat | None = None  # the last that looked at where the rank is
        self.loader: Counter[str] = Counter()
        self.models: dict[str, Model] = {}
        self.coverage: dict[str, dict[str, str]] = {}
        self.pending: Incident | None = None
        self.has_ended, self.heard_at, self.damaged_lines = False, time.monotonic(), 0
        self._file: tuple[int, int] | None = None  # its inode, and how much of it has been read
        self._stride = 1

    def read(self) -> Iterator[Line]:
        """The new lines, each of which is also noted here."""
        for content in self._new_content():
            self.heard_at = time.monotonic()
            for line in self._parse(content):
                self._note(line)
                yield line

    def last_state(self) -> LastState:
        state = self._head(STATE, STATE_BYTES).ljust(PROGRESS.size, b"\0")
        numbers = (number % 10**12 for number in PROGRESS.unpack_from(state))
        step, steps, phase, forwards, backwards, *shape = numbers
        error = None
        with suppress(ValueError):
            error = Error.model_validate_json(state[PROGRESS.size :].strip(b" \0"))
        fault, term = (self._head(s, 1 << 20).decode(errors="replace") for s in (FAULT, TERM))
        name = re.search(r"Fatal Python error: (.{1,40})", fault)
        stack = read_dump(fault or term, self.start.thread if self.start else 0)
        told = [n for n in self._parse(self._head(EXIT, 1 << 16)) if isinstance(n, FromParent)]
        counts = step, steps, phase % 4, forwards, backwards, tuple(filter(None, shape))
        return LastState(*counts, error, name[1] if name else "", bool(term), stack, told)

    def _note(self, line: Line) -> None:
        match line:
            case Start():
                self.start = line
            case Beat():
                self._note_beat(line)
            case Model():
                self.models[line.id] = line
            case Coverage():
                self.coverage[line.model] = line.checks
            case Found(is_pending=True):
                self.pending = line.incident
            case Remark(kind="end"):
                self.has_ended = True

    def _note_beat(self, beat: Beat) -> None:
        self.beat = beat
        if beat.patience:
            self.sample_beat = beat
        if beat.loader and (len(self.loader) < 100 or beat.loader in self.loader):
            self.loader[beat.loader] += 1
        if beat.steps >= (self.history[-1].steps + self._stride if self.history else 1):
            self.history.append(beat.model_copy(update={"sample": None}))
        if len(self.history) > _MOST_BEATS:
            self.history = self.history[::2]
            self._stride = 2 * beat.steps // _MOST_BEATS + 1

    def _new_content(self) -> Iterator[bytes]:
        """The writer renames a file that has grown too large, and begins another."""
        for suffix in (OLDER_LINES, LINES):
            with suppress(OSError):
                flags = os.O_RDONLY | os.O_NONBLOCK  # or a pipe of that name would hold us up
                with os.fdopen(os.open(f"{self.stem}{suffix}", flags), "rb") as file:
                    inode = os.fstat(file.fileno()).st_ino
                    known, offset = self._file or (inode, 0)
                    if suffix == OLDER_LINES and known != inode:
                        continue
                    offset = file.seek(offset if known == inode else 0)
                    content = file.read(2 * MOST_LINE_BYTES)
                    end = (
                        content.rfind(b"\n") + 1
                        or len(content) // MOST_LINE_BYTES * MOST_LINE_BYTES
                    )
                    self._file = inode, offset + end
                    if end:
                        yield content[:end]

    def _parse(self, content: bytes) -> Iterator[Line]:
        for text in filter(None, content.split(b"\n")):
            try:
                yield LINE.validate_json(text)
            except ValueError:
                self.damaged_lines += 1

    def _head(self, suffix: str, size: int) -> bytes:
        path = Path(f"{self.stem}{suffix}")
        with suppress(OSError):
            if path.is_file():
                with path.open("rb") as file:
                    return file.read(size)
        return b""


@dataclass
class Attempt:
    """The ranks of one process group, from their start to their end or the next restart."""

    job: str
    size: int
    ranks: dict[int, Record] = field(default_factory=dict)

    @property
    def hosts(self) -> dict[int, str]:
        return {rank: r.start.host for rank, r in sorted(self.ranks.items()) if r.start}

    @property
    def unseen(self) -> list[int]:
        return [rank for rank in range(self.size) if rank not in self.ranks]


class Records:
    """Those in one start's folder, and of the same job's other hosts, if they share its parent."""

    def __init__(self, folder: Path, *, is_live: bool = False) -> None:
        self.folder, self.notes, self._is_live = folder, Injection({}, str(folder)), is_live
        self.by_stem: dict[Path, Record] = {}
        self.others = {folder.with_name(n) for n in (self.notes.read("others") or "").split()}
        # A record that no longer grows when we begin is an earlier job's, whatever its address.
        self._sizes = {path: _size_of(path) for path in self._beside()} if is_live else {}

    def read(self) -> Iterator[tuple[Record, Line]]:
        """All new lines."""
        for folder in (self.folder, *self.others):
            for path in folder.glob(f"*{STATE}"):
                if (stem := path.with_suffix("")) not in self.by_stem:
                    self.by_stem[stem] = Record(stem)
        for record in self.by_stem.values():
            yield from ((record, line) for line in record.read())
        if self._is_live and any(attempt.unseen for attempt in self.attempts()):
            self._find_other_hosts()

    def attempts(self) -> list[Attempt]:
        """The oldest first. A helper that has merely inherited a rank's environment is in none."""
        started = [(record.start, record) for record in self.by_stem.values() if record.start]
        ranks = {(start.host, start.pid) for start, _ in started if start.has_joined}
        found: list[Attempt] = []
        for start, record in sorted(started, key=lambda pair: pair[0].time):
            is_rank = start.rank is not None or record.models
            if not start.has_joined and (not is_rank or (start.host, start.parent) in ranks):
                continue
            alike = [each for each in found if (each.job, each.size) == (start.job, start.size)]
            if not alike or (start.rank or 0) in alike[-1].ranks:
                found.append(Attempt(start.job, start.size))
                alike = found
            alike[-1].ranks[start.rank or 0] = record
        return found

    def _beside(self) -> list[Path]:
        ours = {self.folder, *self.others}
        return [p for p in self.folder.parent.glob(f"*/*{LINES}") if p.parent not in ours]

    def _find_other_hosts(self) -> None:
        wanted = [attempt for attempt in self.attempts() if attempt.unseen]
        for path in self._beside():
            if path.parent in self.others or self._sizes.get(path) == (size := _size_of(path)):
                continue
            self._sizes[path], record = size, Record(path.with_suffix(""))
            start = next((n for n in record.read() if isinstance(n, Start) and n.has_joined), None)
            if start and any(
                start.job == each.job and start.rank in each.unseen for each in wanted
            ):
                self.others.add(path.parent)
                self.notes.leave("others", " ".join(other.name for other in self.others))


def _size_of(path: Path) -> int:
    with suppress(OSError):
        return path.stat().st_size
    return 0
