"""The runs that a folder holds, or is to hold."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from ..._rules.specs import unknown
from ..console import one_line
from ..errors import DamagedFileError, UserError
from ..files import set_aside, write_json
from ..trainer.folder import RunFolder, status_of
from ..trainer.settings import Settings
from ..trainer.stored import FileSchema, Row, StoredSettings
from ..user_code import short_name
from .sweeps import SweepPoint

log = logging.getLogger(__name__)
_MANIFEST = "comparison.json"
_RESULTS = (
    "test_accuracy", "test_loss", "train_loss", "seconds", "ranks", "skipped_steps",
    "clip_rate", "tail_index", "weights_sha256", "error",
)  # fmt: skip


class _StoredPoint(FileSchema):
    name: str
    values: Row


class _StoredRun(FileSchema):
    method: str
    condition: str
    folder: str
    settings: StoredSettings
    points: list[_StoredPoint] = Field(default_factory=list, max_length=2)


class _Manifest(FileSchema):
    name: str
    note: str
    published: dict[str, dict[str, Annotated[list[float], Field(min_length=2, max_length=2)]]]
    runs: Annotated[list[_StoredRun], Field(min_length=1)]


@dataclass(frozen=True)
class Run:
    """One method in one condition on one seed, whether or not it has started."""

    method: str
    condition: str
    settings: Settings
    points: tuple[SweepPoint, ...] = ()  # in a sweep: its method's, and its condition's

    @property
    def rule(self) -> str:
        return short_name(self.settings.rule)

    def is_of(self, method: str) -> bool:
        """Whether it is a run of `method`. A swept method's name stands for all of its points."""
        return method in (self.method, *(point.name for point in self.points[:1]))

    def renamed(self, suffix: str) -> "Run":
        points = [replace(point, name=point.name + suffix) for point in self.points[:1]]
        return replace(self, method=self.method + suffix, points=(*points, *self.points[1:]))

    @property
    def title(self) -> str:
        return one_line(f"{self.method}, {self.condition}, seed {self.settings.seed}")

    @property
    def folder(self) -> RunFolder:
        return RunFolder(self.settings.folder)

    @property
    def chunks(self) -> int:
        assert self.settings.chunks is not None  # a plan's settings are resolved
        return self.settings.chunks

    @property
    def has_ended(self) -> bool:
        return self.folder.has_ended(self.settings.steps)

    def as_record(self) -> Row:
        """Its results and settings as one flat record, for runs.csv and for notebooks."""
        summary = self.folder.summary()
        results = summary or {}
        low, high = results.get("tail_index_interval") or (None, None)
        swept = {key: value for point in self.points for key, value in point.values.items()}
        return {
            "method": self.method,
            "condition": self.condition,
            "seed": self.settings.seed,
            "status": status_of(summary, self.settings.steps),
            "last_step": results.get("steps") or self.folder.latest("step") or 0,
            **{key: results.get(key) for key in _RESULTS},
            "tail_index_low": low,
            "tail_index_high": high,
            **swept,
            **self.settings.model_dump(mode="json"),
        }


@dataclass(frozen=True)
class Plan:
    folder: Path
    name: str
    runs: tuple[Run, ...]
    note: str = ""
    published: Mapping[str, Any] = field(default_factory=dict)  # by method, then by column

    @property
    def is_one_run(self) -> bool:
        return len(self.runs) == 1 and self.runs[0].folder.path == self.folder

    @classmethod
    def of_one(cls, settings: Settings) -> "Plan":
        run = Run(short_name(settings.rule), settings.condition, settings)
        return cls(settings.folder, settings.folder.absolute().name, (run,))

    @classmethod
    def load(cls, folder: Path) -> "Plan":
        """Read a comparison's folder or one run's, wherever it has been moved to."""
        if (manifest := _read_manifest(folder)) is not None:
            runs = tuple(
                Run(
                    run["method"],
                    run["condition"],
                    _stored_settings(folder / run["folder"], run),
                    tuple(SweepPoint(p["name"], p["values"]) for p in run.get("points", ())),
                )
                for run in manifest["runs"]
            )
            return cls(folder, manifest["name"], runs, manifest["note"], manifest["published"])
        return cls.of_one(_stored_settings(folder))

    @classmethod
    def merged(cls, plans: Sequence["Plan"], folder: Path) -> "Plan":
        """Join plans. More seeds extend a method's row; other namesakes get their folder's name."""
        by_row = defaultdict(list)
        for plan in plans:
            for run in plan.runs:
                by_row[run.method, run.condition].append((plan.folder, run.settings))
        twins = {method for (method, _), found in by_row.items() if not _are_one_experiment(found)}
        names = [plan.folder.absolute().name for plan in plans]
        names = names if len(set(names)) == len(names) else [str(plan.folder) for plan in plans]
        runs = [
            run.renamed(f" [{name}]") if run.method in twins else run
            for plan, name in zip(plans, names, strict=True)
            for run in plan.runs
        ]
        notes = " ".join(dict.fromkeys(plan.note for plan in plans))
        published = {method: row for plan in plans for method, row in plan.published.items()}
        return cls(folder, ", ".join(names), tuple(runs), notes, published)

    def only(self, methods: Sequence[str]) -> "Plan":
        for name in methods:
            if not any(run.is_of(name) for run in self.runs):
                raise UserError(unknown("method", name, dict.fromkeys(r.method for r in self.runs)))
        return replace(self, runs=tuple(run for run in self.runs if any(map(run.is_of, methods))))

    def save(self) -> None:
        """Add these runs to those that the folder lists."""
        if self.is_one_run:
            return  # its own folder describes it
        earlier: Sequence[Run] = ()
        if (path := self.folder / _MANIFEST).exists():
            try:
                earlier = Plan.load(self.folder).runs
            except DamagedFileError:
                log.warning("warning: %s is damaged; it now lists this command's runs alone", path)
                set_aside(path)
        runs = [
            {
                "method": run.method,
                "condition": run.condition,
                "folder": run.folder.path.relative_to(self.folder).as_posix(),
                "settings": run.settings.model_dump(mode="json"),
                "points": list(map(asdict, run.points)),
            }
            for run in {run.folder: run for run in (*earlier, *self.runs)}.values()
        ]
        about = {"name": self.name, "note": self.note, "published": dict(self.published)}
        write_json(self.folder / _MANIFEST, about | {"runs": runs})

    def check(self, ranks: Sequence[int], *, read_data: bool) -> list[str]:
        """Refuse the whole plan, before any of it starts, if one run would be refused.

        A run that its own damaged files hold back is no reason to refuse the others.
        `ranks` has each run's. Returns what the user should know of the data.
        """
        from ..trainer.train import check_before_launch

        for run, count in zip(self.runs, ranks, strict=True):
            try:
                run.settings.check(count)
            except UserError as error:
                raise UserError(f"{run.title}: {error}") from None
        sound = [run.settings for run in self.runs if self.is_one_run or not run.folder.obstacle()]
        return check_before_launch(sound) if read_data else []


def _are_one_experiment(runs: Sequence[tuple[Path, Settings]]) -> bool:
    """Whether these, each with its plan's folder, are one experiment on different seeds."""
    first = runs[0][1]
    are_alike = not any(
        s.but(seed=first.seed).changes_from(first, "data", "steps") for _, s in runs
    )
    is_one_folders = len({folder for folder, _ in runs}) == 1
    return is_one_folders or (are_alike and len({s.seed for _, s in runs}) == len(runs))


def _read_manifest(folder: Path) -> Row | None:
    try:
        return _Manifest.read(folder / _MANIFEST)
    except DamagedFileError as error:
        raise DamagedFileError(
            f"{error}. The compare or submit command writes it anew, and keeps the runs."
        ) from None


def _stored_settings(folder: Path, planned: Mapping[str, Any] | None = None) -> Settings:
    """Read a run's settings from its record, its job or the plan, with the most steps of any."""
    run = RunFolder(folder)
    records = [run.record(), run.job(), planned]
    found = [Settings.parse(r["settings"], str(folder)) for r in records if r and "settings" in r]
    if not found:
        raise UserError("\n".join(run.damage()) or f"{folder} holds no comparison and no run")
    return found[0].but(out=folder, steps=max(settings.steps for settings in found))
