"""A folder of incidents, as the library wrote it. What is damaged is passed over, and counted."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, TypeVar

from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, PositiveInt

from ..._monitor.incidents.incident import BATCHES, FORMAT, LINES, OLDER_LINES, Cause, Kind
from ..errors import UserError

IN_A_RUN = "incidents"  # the trainer's folder for them
T = TypeVar("T", bound=BaseModel)


class _Shape(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)


class Entry(_Shape):
    """An incident, and the like ones that were folded into it."""

    id: str
    step: NonNegativeInt
    kind: Kind
    rank: NonNegativeInt | None
    host: str | None
    layer: str
    cause: Cause
    rows: list[NonNegativeInt]
    chunk: NonNegativeInt | None
    text: str
    replayed: bool = False
    count: PositiveInt = 1
    last_step: int | None = None
    batch: Annotated[str, Field(pattern=rf"^{BATCHES}/[\w-]+\.pt$")] | None = None
    samples: list[str] = []  # the trainer's names for the rows, or else for the whole batch

    @property
    def start(self) -> str:
        """Which of the jobs that wrote to the folder it is from."""
        return self.id.partition("-step")[0]


class _Home(_Shape):
    ranks: Annotated[list[int], Field(min_length=1)]
    hosts: list[str]


class HeatMap(_Shape):
    chunks: Annotated[list[_Home], Field(min_length=1)]
    first_step: int
    last_step: int
    steps_a_column: PositiveInt
    ratios: list[Annotated[list[float], Field(min_length=1)]]  # by chunk, and then by column


@dataclass(frozen=True)
class Record:
    path: Path
    entries: list[Entry]  # oldest first. `batch` is set only if that file is there
    damaged_lines: int

    @classmethod
    def read(cls, path: Path) -> "Record":
        """`path` may be a run's folder. One that does not exist has no incidents."""
        path = path / IN_A_RUN if (path / IN_A_RUN).is_dir() else path
        by_id, damaged = dict[str, Entry](), 0
        for file in (path / OLDER_LINES, path / LINES):
            for line in filter(bytes.strip, _content(file).split(b"\n")):
                if (entry := _parsed(Entry, line, file)) is None:
                    damaged += 1
                else:
                    by_id[entry.id] = entry
        for entry in by_id.values():
            entry.batch = entry.batch if entry.batch and (path / entry.batch).is_file() else None
        return cls(path, list(by_id.values()), damaged)

    @classmethod
    def read_existing(cls, path: Path) -> "Record":
        """A folder that is something else must not pass for one with no incidents."""
        record = cls.read(path)
        if not record.path.is_dir():
            raise UserError(f"{path} is not a folder")
        names = [file.name for file in record.path.iterdir()]
        if names and not any(name.startswith(("incidents.", "heat-", BATCHES)) for name in names):
            raise UserError(
                f"{path} holds no record of incidents: give the folder of incidents=, or a run's"
            )
        return record

    @property
    def count(self) -> int:
        return sum(entry.count for entry in self.entries)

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
