"""The runs that a folder holds, or is to hold."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..errors import UserError
from ..files import read_json, write_json
from ..trainer.folder import RunFolder
from ..trainer.settings import Settings

_MANIFEST = "comparison.json"


@dataclass(frozen=True)
class Run:
    method: str
    condition: str
    settings: Settings

    @property
    def title(self) -> str:
        return f"{self.method}, {self.condition}, seed {self.settings.seed}"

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


@dataclass(frozen=True)
class Plan:
    folder: Path
    name: str
    runs: tuple[Run, ...]
    note: str = ""
    published: Mapping[str, Any] = field(default_factory=dict)  # by method, then by column

    @property
    def is_one_run(self) -> bool:
        return self.runs[0].folder.path == self.folder

    @classmethod
    def of_one(cls, settings: Settings) -> "Plan":
        run = Run(settings.rule, " + ".join(settings.fault) or "clean", settings)
        return cls(settings.folder, settings.folder.absolute().name, (run,))

    @classmethod
    def load(cls, folder: Path) -> "Plan":
        """From a comparison's folder or one run's, wherever it has been moved to."""

        def settings_at(stored: Mapping[str, Any], out: Path) -> Settings:
            return Settings.parse(stored["settings"], str(folder)).but(out=out)

        if (manifest := read_json(folder / _MANIFEST)) is not None:
            runs = tuple(
                Run(run["method"], run["condition"], settings_at(run, folder / run["folder"]))
                for run in manifest["runs"]
            )
            return cls(folder, manifest["name"], runs, manifest["note"], manifest["published"])
        # A job's settings are the newer ones if it was submitted for more steps.
        records = filter(None, (read_json(folder / name) for name in ("settings.json", "job.json")))
        if candidates := [settings_at(record, folder) for record in records]:
            return cls.of_one(max(candidates, key=lambda settings: settings.steps))
        raise UserError(f"{folder} holds no comparison and no run")

    def save(self) -> None:
        """Add these runs to those that the folder lists."""
        if self.is_one_run:
            return  # its own folder describes it
        earlier = Plan.load(self.folder).runs if (self.folder / _MANIFEST).exists() else ()
        runs = [
            {
                "method": run.method,
                "condition": run.condition,
                "folder": run.folder.path.relative_to(self.folder).as_posix(),
                "settings": run.settings.model_dump(mode="json"),
            }
            for run in {run.folder: run for run in (*earlier, *self.runs)}.values()
        ]
        about = {"name": self.name, "note": self.note, "published": dict(self.published)}
        write_json(self.folder / _MANIFEST, about | {"runs": runs})

    def check(self, *, read_data: bool) -> None:
        """Refuse the whole plan, before any of it starts, if one run would be refused."""
        from ..trainer.train import check_before_launch

        for run in self.runs:
            try:
                run.settings.check(ranks=1)
            except UserError as error:
                raise UserError(f"{run.title}: {error}") from None
        if read_data:
            check_before_launch([run.settings for run in self.runs], ranks=1)
