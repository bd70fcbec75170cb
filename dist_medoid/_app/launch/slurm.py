"""Asking SLURM about our jobs. Through squeue, since sacct needs accounting to be on."""

import os
import shutil
import subprocess
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from ..errors import UserError
from ..files import read_json, write_json
from ..trainer.folder import RunFolder


@dataclass(frozen=True)
class Job:
    """The last job that was submitted for a run."""

    id: str
    name: str  # unique to the submission, since SLURM reuses ids
    log: str  # relative to the run's folder

    @classmethod
    def of(cls, folder: RunFolder) -> "Job | None":
        stored = read_json(folder.path / "job.json")
        return None if stored is None else cls(stored["id"], stored["name"], stored["log"])

    def save(self, folder: RunFolder, **more: object) -> None:
        write_json(folder.path / "job.json", asdict(self) | more)

    def log_path(self, folder: RunFolder) -> Path:
        return Path(os.path.normpath(folder.path / self.log))


def call(*command: str) -> str:
    if shutil.which(command[0]) is None:
        raise UserError(f"SLURM is not on this machine: there is no {command[0]} on the PATH")
    # A user's own defaults, such as SQUEUE_PARTITION, would hide jobs.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}
    result = subprocess.run(command, capture_output=True, text=True, env=environment)
    if result.returncode:
        raise UserError(f"{command[0]} failed: {result.stderr.strip()}")
    return result.stdout


def queue_states(folders: Sequence[RunFolder]) -> dict[RunFolder, str]:
    """The state, such as PENDING or RUNNING, of each run that has a job in the queue."""
    jobs = {folder: job for folder in folders if (job := Job.of(folder))}
    if not jobs:
        return {}
    names = ",".join({job.name for job in jobs.values()})
    listing = call(
        "squeue", "--noheader", "--all", "--array", f"--name={names}", "--format=%i %j %T"
    )
    states = {(id_, name): state for id_, name, state in map(str.split, listing.splitlines())}
    return {f: states[job.id, job.name] for f, job in jobs.items() if (job.id, job.name) in states}


def cancel_jobs(folders: Sequence[RunFolder]) -> int:
    ids = [job.id for folder in queue_states(folders) if (job := Job.of(folder))]
    if ids:
        call("scancel", *ids)
    return len(ids)
