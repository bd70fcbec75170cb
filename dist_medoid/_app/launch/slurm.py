"""Asking SLURM about our jobs. Through squeue, since sacct needs accounting to be on."""

import logging
import os
import re
import shutil
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..errors import UserError
from ..files import write_json
from ..trainer.folder import RunFolder
from ..trainer.stored import JOB

log = logging.getLogger(__name__)
_LONGEST_ARRAY = 1000  # SLURM's default MaxArraySize is 1001
_ENDED = (
    "BOOT_FAIL",
    "CANCELLED",
    "COMPLETED",
    "DEADLINE",
    "FAILED",
    "NODE_FAIL",
    "OUT_OF_MEMORY",
    "PREEMPTED",
    "TIMEOUT",
)
# Reasons that no amount of waiting ends, by a part of their names.
_ENDLESS = {
    "PartitionTimeLimit": "--time is over the partition's limit",
    "MaxWallDuration": "--time is over the limit of the QOS or the account",
    "PartitionNodeLimit": "--nodes is outside the partition's limits",
    "PartitionConfig": "--time, or what it asks of a node, is over the partition's limit",
    "PerJob": "it asks for more than one job may have",
    "BadConstraints": "no node meets its constraints",
    "DependencyNeverSatisfied": "the job that it waits for has failed",
}


@dataclass(frozen=True)
class Job:
    """The last job that was submitted for a folder."""

    id: str
    name: str  # unique to the submission, since SLURM reuses ids
    log: str  # rank 0's, relative to the folder
    details: dict[str, Any]  # `settings`, `doctor` or `script`, and `cancelled` if we did that

    @classmethod
    def of(cls, folder: RunFolder) -> "Job | None":
        if (stored := folder.job()) is None:
            return None
        return cls(stored.pop("id"), stored.pop("name"), stored.pop("log"), stored)

    def save(self, folder: RunFolder) -> None:
        own = {"id": self.id, "name": self.name, "log": self.log}
        write_json(folder.path / JOB, own | self.details)

    def log_path(self, folder: RunFolder) -> Path:
        return Path(os.path.normpath(folder.path / self.log))


@dataclass(frozen=True)
class JobStatus:
    """A job as squeue shows it, which it does for some minutes after the job's end."""

    state: str
    reason: str

    @property
    def has_ended(self) -> bool:
        return self.state in _ENDED

    @property
    def endless(self) -> str:
        return next((text for part, text in _ENDLESS.items() if part in self.reason), "")

    def why_pending(self) -> str:
        if self.state != "PENDING" or self.reason == "None":
            return ""
        never = f": {self.endless}, so it will never start" if self.endless else ""
        return f"pending on {self.reason}{never}"


def call(*command: str) -> str:
    if shutil.which(command[0]) is None:
        raise UserError(f"SLURM is not on this machine: there is no {command[0]} on the PATH")
    # A user's own defaults, such as SQUEUE_PARTITION, would hide jobs.
    own = ("SQUEUE_", "SCANCEL_", "SINFO_")
    environment = {key: value for key, value in os.environ.items() if not key.startswith(own)}
    result = subprocess.run(command, capture_output=True, text=True, env=environment)
    if result.returncode:
        raise UserError(f"{command[0]} failed: {result.stderr.strip()}")
    return result.stdout


def single_job_kind(folder: Path) -> str | None:
    job = Job.of(RunFolder(folder))
    return next((kind for kind in ("doctor", "script") if job and kind in job.details), None)


def listed_jobs(folders: Sequence[RunFolder]) -> dict[RunFolder, JobStatus]:
    jobs = {folder: job for folder in folders if (job := Job.of(folder))}
    if not jobs:
        return {}
    names = ",".join({job.name for job in jobs.values()})
    options = ["--noheader", "--all", "--array", "--states=all", "--format=%i %j %T %r"]
    lines = (
        line.split(maxsplit=3) for line in call("squeue", *options, f"--name={names}").splitlines()
    )
    listed = {(id_, name): JobStatus(state, reason) for id_, name, state, reason in lines}
    return {f: listed[job.id, job.name] for f, job in jobs.items() if (job.id, job.name) in listed}


def queued_jobs(folders: Sequence[RunFolder]) -> dict[RunFolder, JobStatus]:
    return {folder: job for folder, job in listed_jobs(folders).items() if not job.has_ended}


def cancel_jobs(folders: Sequence[RunFolder]) -> int:
    for folder in folders:
        if folder.job() is None and (folder.path / JOB).exists():
            log.warning("warning: %s is damaged: look for its job in squeue", folder.path / JOB)
    jobs = {folder: job for folder in queued_jobs(folders) if (job := Job.of(folder))}
    if jobs:
        call("scancel", *(job.id for job in jobs.values()))
    for folder, job in jobs.items():  # one that never started leaves no other trace
        replace(job, details=job.details | {"cancelled": True}).save(folder)
    return len(jobs)


def warn_of_endless_waits(folders: Sequence[RunFolder]) -> None:
    with suppress(UserError):
        for text in {job.why_pending() for job in queued_jobs(folders).values() if job.endless}:
            log.warning("warning: %s. Cancel it, and submit it again.", text)


def longest_array() -> int:
    limits = [_LONGEST_ARRAY]
    with suppress(UserError):
        config = call("scontrol", "show", "config")
        limits += map(int, re.findall(r"(?:MaxArraySize|max_array_tasks) *= *(\d+)", config))
    return max(min(limits), 1)  # 0 forbids arrays, and a single job is sent as none


def partition_has_gpus(partition: str | None) -> bool:
    """Whether all the partition's nodes have GPUs, as far as the site lets us see."""
    with suppress(UserError):
        if partition is not None:
            kinds = call("sinfo", "--noheader", f"--partition={partition}", "--format=%G").split()
            return bool(kinds) and all("gpu" in kind for kind in kinds)
    return False
