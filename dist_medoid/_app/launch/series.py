"""Several runs on one set of ranks, since starting ranks can take longer than a short run."""

import logging
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch

from ..files import read_json, write_json
from ..trainer.settings import Settings
from ..trainer.signals import StopRequest
from ..trainer.train import train

log = logging.getLogger(__name__)
Announced = tuple[str, Settings]  # a line to print, and the run


@dataclass(frozen=True)
class Series:
    """A scratch folder that the launcher shares with its ranks."""

    folder: Path

    def save(self, runs: Sequence[Announced]) -> None:
        stored = [(line, settings.model_dump(mode="json")) for line, settings in runs]
        write_json(self.folder / "runs.json", {"runs": stored})

    def reached(self) -> int:
        """The index of the last run that any rank started."""
        return max((int(path.stem) for path in self.folder.glob("*.started")), default=0)

    def run(self) -> None:
        """What each rank does. An error ends the series, since the ranks may be out of step."""
        stored, threads = read_json(self.folder / "runs.json"), torch.get_num_threads()
        assert stored is not None
        with StopRequest() as stop:  # one for all, so that a signal between two runs isn't lost
            for index, (line, values) in enumerate(stored["runs"]):
                (self.folder / f"{index}.started").touch()
                log.info("%s", line)
                torch.set_num_threads(threads)  # as in a fresh process
                with warnings.catch_warnings():  # so that each run gives its own
                    train(Settings.parse(values), stop)
