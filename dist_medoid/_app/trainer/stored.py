"""What readers rely on in a run's files. Other keys may come and go."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    PositiveInt,
    ValidationError,
    model_validator,
)
from typing_extensions import Self

from ..errors import DamagedFileError, UserError
from ..files import read_if_there, read_json
from .settings import Settings

Row = dict[str, Any]
SETTINGS, SUMMARY, JOB, METRICS = "settings.json", "summary.json", "job.json", "metrics.jsonl"
VERDICT = "verdict.json"  # the last audit that stopped the run


def _resolved(values: Row) -> Row:
    try:
        settings = Settings.parse(values)
    except UserError as error:
        raise ValueError(str(error)) from None
    if settings.chunks is None:
        raise ValueError("chunks is missing")
    return values


StoredSettings = Annotated[Row, AfterValidator(_resolved)]


class FileSchema(BaseModel):
    """The base of the models that validate a stored JSON file, or a part of one."""

    model_config = ConfigDict(strict=True, allow_inf_nan=False, defer_build=True)

    @classmethod
    def read(cls, path: Path) -> Row | None:
        """The file's values, or None if there is no such file."""
        if (values := read_json(path)) is not None:
            try:
                cls.model_validate(values)
            except ValidationError as error:
                first = error.errors()[0]
                place = ".".join(map(str, first["loc"]))
                cause = first["msg"].removeprefix("Value error, ").removeprefix("Input ")
                problem = f"{place}: {cause}" if place else cause
                raise DamagedFileError(f"{path} is damaged ({problem})") from None
        return values


class _SettingsFile(FileSchema):
    id: str
    data_sha256: str
    data: Row | None = None
    threads: PositiveInt
    settings: StoredSettings


class _HealthEntry(FileSchema):
    ranks: list[int]
    suspect: bool


class _SummaryFile(FileSchema):
    status: Literal["finished", "diverged", "failed"]
    steps: int
    test_accuracy: float | None
    test_loss: float | None
    train_loss: float | None
    seconds: float | None
    skipped_steps: int | bool | None = None  # earlier releases gave a run of one step a bool
    tail_index: float | None = None
    tail_index_interval: Annotated[list[float], Field(min_length=2, max_length=2)] | None = None
    ranks: int | None = None
    error: str | None = None
    health: list[_HealthEntry] = []

    @model_validator(mode="after")
    def _suits_its_status(self) -> Self:
        for key in ["error"] if self.status == "failed" else ["seconds", "skipped_steps"]:
            if getattr(self, key) is None:
                raise ValueError(f"{key} is missing")
        return self


class _ScriptEntry(FileSchema):
    command: list[str]


class _JobFile(FileSchema):
    id: str
    name: str
    log: str
    settings: StoredSettings | None = None
    doctor: Row | None = None
    script: _ScriptEntry | None = None

    @model_validator(mode="after")
    def _has_one_task(self) -> Self:
        given = self.model_fields_set & {"settings", "doctor", "script"}
        if len(given) != 1 or getattr(self, given.pop()) is None:
            raise ValueError("it does not say what it runs")
        return self


class _MetricsLine(FileSchema):
    step: PositiveInt
    loss: float | None
    selected: int | None
    rejected: list[int]
    norms: list[float | None]
    test_loss: float | None = None
    test_accuracy: float | None = None


SCHEMAS: dict[str, type[FileSchema]] = {
    SETTINGS: _SettingsFile,
    SUMMARY: _SummaryFile,
    JOB: _JobFile,
}


def metrics_lines(run: Path) -> list[bytes]:
    """Read the lines, less a last one that is still being written, or that a kill cut short."""
    return (read_if_there(run / METRICS) or b"").split(b"\n")[:-1]


def step_of(line: bytes) -> int | None:
    """Return the step of a line of metrics, or None if the line is damaged."""
    try:
        row = _MetricsLine.model_validate_json(line)
    except ValidationError:
        return None
    given = row.model_fields_set
    return row.step if ("test_loss" in given) == ("test_accuracy" in given) else None


def saved_steps(run: Path) -> dict[int, Path]:
    """List the checkpoints by step, newest first."""
    steps = {path.stem.removeprefix("step-"): path for path in run.glob("checkpoints/step-*.pt")}
    return {int(s): steps[s] for s in sorted(filter(str.isdecimal, steps), reverse=True)}
