"""A folder of incidents, as the library wrote it. What is damaged is passed over, and counted."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, TypeVar

from pydantic import BaseModel, ConfigDict, Field

from ..._incident import (
    BATCHES,
    FORMAT,
    LINES,
    OLDER_LINES,
    OPERATORS,
    PENDING,
    SAMPLES,
    Cause,
    Kind,
)
from ..._record import RECORDS
from ..errors import UserError

IN_A_RUN = "incidents"  # the trainer's folder for them
ENDING = "ending"
_OURS = ("incidents.", "heat-", "coverage-", ENDING, BATCHES, RECORDS)
T = TypeVar("T", bound=BaseModel)
# Bounded, since a file may have been edited by hand.
Count = Annotated[int, Field(ge=0, lt=10**15)]
Positive = Annotated[int, Field(gt=0, lt=10**15)]


class _Shape(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)


class Entry(_Shape):
    """An incident, and the like ones that were folded into it."""

    id: str
    step: Count
    kind: Kind
    rank: Count | None
    host: str | None
    layer: str
    cause: Cause
    rows: list[Count]
    chunk: Count | None
    text: str
    replayed: bool = False
    has_rows: bool = True  # whether a replay could split the batch
    has_passed: bool = False  # a stall
    count: Positive = 1
    last_step: Count | None = None
    batch: Annotated[str, Field(pattern=rf"^{BATCHES}/[\w-]+\.pt$")] | None = None
    operator: str = ""
    proof: Annotated[str, Field(pattern=rf"^{OPERATORS}/[\w-]+\.pt$")] | None = None
    samples: list[str] = []  # the rows' names; with no rows, those of the whole batch

    @property
    def start(self) -> str:
        """Which of the jobs that wrote to the folder it is from."""
        return self.id.partition("-step")[0]


class _Home(_Shape):
    ranks: Annotated[list[Count], Field(min_length=1)]
    hosts: list[str]


class HeatMap(_Shape):
    chunks: Annotated[list[_Home], Field(min_length=1)]
    first_step: Count
    last_step: Count
    steps_a_column: Positive
    ratios: list[Annotated[list[float], Field(min_length=1)]]  # by chunk, and then by column


class Coverage(_Shape):
    step: Count
    checks: dict[str, str]
    has_ended: bool = False  # or the job may have taken more steps


class _Samples(_Shape):
    id: str
    samples: list[str]


class Ending(_Shape):
    """How a start of the job ended, which are the verdict's first lines."""

    lines: Annotated[list[str], Field(min_length=1)]
    has_failed: bool = False
    rank: Count | None = None  # that went first, if the records show it
    host: str | None = None
    step: Count = 0


@dataclass(frozen=True)
class FolderContents:
    path: Path
    entries: list[Entry]  # oldest first. `batch` and `proof` are set only if they are there
    damaged_lines: int
    ending: Ending | None = None  # of the job that started last

    @classmethod
    def read(cls, path: Path) -> "FolderContents":
        """`path` may be a run's folder. One that does not exist has no incidents."""
        path = path / IN_A_RUN if (path / IN_A_RUN).is_dir() else path
        by_id, damaged = dict[str, Entry](), 0
        for file in (path / OLDER_LINES, path / LINES, *sorted(path.glob(f"{PENDING}-*.jsonl"))):
            for line in filter(bytes.strip, _content(file).split(b"\n")):
                if (entry := _parsed(Entry, line, file)) is None:
                    damaged += 1
                else:
                    by_id[entry.id] = entry
        for file in (path / f"{SAMPLES}.older", path / SAMPLES):
            for line in _content(file).splitlines():
                if (names := _parsed(_Samples, line, file)) and names.id in by_id:
                    by_id[names.id].samples += names.samples
        for entry in by_id.values():
            entry.batch = entry.batch if entry.batch and (path / entry.batch).is_file() else None
            entry.proof = entry.proof if entry.proof and (path / entry.proof).is_file() else None
        # A job that has started since, without the command, outdates an ending.
        dated = [*path.glob(f"{ENDING}-*.json"), *path.glob("coverage-*.json")]
        last = max(dated, key=lambda f: (f.name.split("-")[1:3], f.name), default=path / ENDING)
        return cls(path, list(by_id.values()), damaged, _parsed(Ending, _content(last), last))

    @classmethod
    def read_existing(cls, path: Path) -> "FolderContents":
        """A folder that is something else must not pass for one with no incidents."""
        record = cls.read(path)
        if not record.path.is_dir():
            raise UserError(f"{path} is not a folder")
        names = [file.name for file in record.path.iterdir()]
        if names and not any(name.startswith(_OURS) for name in names):
            raise UserError(
                f"{path} holds no record of incidents: give the folder of incidents=, or a run's"
            )
        return record

    @property
    def count(self) -> int:
        return sum(entry.count for entry in self.entries)

    def coverage(self) -> Coverage | None:
        """That of the job that started last."""
        starts = {file.stem.partition("-")[2] for file in self.path.glob("[hc]*-*.json")}
        file = self.path / f"coverage-{max(starts, default='')}.json"
        return _parsed(Coverage, _content(file), file)

    def heat_maps(self) -> dict[str, HeatMap]:
        """By start, oldest first."""
        found = {}
        for file in sorted(self.path.glob("heat-*.json")):
            heat = _parsed(HeatMap, _content(file), file)
            shapes = heat and {(len(heat.ratios), len(row)) for row in heat.ratios}
            if heat and shapes and len(shapes) == 1 and len(heat.ratios) == len(heat.chunks):
                found[file.stem.removeprefix("heat-")] = heat
        return found


def _content(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        return b""
    except OSError as error:
        raise UserError(f"can't read {file}: {error.strerror}") from None


def _parsed(shape: type[T], content: bytes, file: Path) -> T | None:
    try:
        values = json.loads(content)
        if values["format"] > FORMAT:
            raise UserError(
                f"{file} has format {values['format']}, and this version of dist-medoid reads "
                f"format {FORMAT}"
            )
        return shape.model_validate(values)
    except (ValueError, TypeError, KeyError, RecursionError):
        return None
