"""A queue of runs. One launch of ranks takes several in turn, since ranks are slow to start."""

import logging
import os
import time
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from ..console import labelled
from ..files import read_json, write_json
from ..trainer.settings import Settings
from ..trainer.signals import StopRequest
from ..trainer.train import train

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class QueuedRun:
    number: str  # as in [3/8]
    title: str
    settings: Settings
    group: int  # one set of ranks can take all the runs of a group
    jobs: int  # how many of that group go on at a time


@dataclass(frozen=True)
class Series:
    """A scratch folder that the launcher shares with its ranks. A link there claims each run."""

    folder: Path

    def save(self, runs: Sequence[QueuedRun]) -> None:
        stored = [vars(run) | {"settings": run.settings.model_dump(mode="json")} for run in runs]
        write_json(self.folder / "runs.json", {"runs": stored})

    @cached_property
    def runs(self) -> list[QueuedRun]:
        stored: Any = read_json(self.folder / "runs.json")
        return [
            QueuedRun(**r | {"settings": Settings.parse(r["settings"])}) for r in stored["runs"]
        ]

    def owner(self, index: int) -> str | None:
        with suppress(FileNotFoundError):
            return str((self.folder / f"{index}.claim").readlink())
        return None

    def claim(self, index: int, launch_id: str) -> bool:
        """Try to take a run for a launch. All the ranks of that launch get the same answer."""
        with suppress(FileExistsError):
            (self.folder / f"{index}.claim").symlink_to(launch_id)
        return self.owner(index) == launch_id

    def in_group(self, group: int) -> list[int]:
        return [index for index, run in enumerate(self.runs) if run.group == group]

    def run(self, launch_id: str) -> None:
        """Claim and train runs on this rank. An error ends it, since ranks may be out of step."""
        threads, group = torch.get_num_threads(), int(launch_id.partition("-")[0])
        with StopRequest() as stop:  # one for all, so that a signal between two runs isn't lost
            for index in (index for index in self.in_group(group) if self.claim(index, launch_id)):
                run, began = self.runs[index], time.monotonic()
                label = f"{run.number} " if run.jobs > 1 else ""  # since their lines will mix
                log.info("%s %s%s", run.number, run.title, self._time_left())
                torch.set_num_threads(threads)  # as in a fresh process
                with warnings.catch_warnings(), labelled(label):  # each run gives its own warnings
                    train(run.settings, stop, with_bar=not label)
                if os.environ.get("RANK", "0") == "0":
                    write_json(self.folder / f"{index}.done", {"took": time.monotonic() - began})

    def _time_left(self) -> str:
        """Estimate the time left, from the seconds a sample of the runs that have ended."""
        done = {int(path.stem): read_json(path) or {} for path in self.folder.glob("*.done")}
        if not done:
            return ""
        pace = sum(d["took"] for d in done.values()) / sum(self.runs[i].settings.work for i in done)
        waiting = (run for index, run in enumerate(self.runs) if index not in done)
        seconds = pace * sum(run.settings.work / run.jobs for run in waiting)
        return f"; about {tqdm.format_interval(seconds)} left in all"
