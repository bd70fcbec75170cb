"""What each task of a SLURM job runs."""

import logging
import os
import re
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import submitit
import torch

from ..console import run_program
from ..doctor.examine import examine
from ..doctor.settings import DoctorSettings
from ..errors import StoppedError
from ..trainer.settings import Settings
from ..trainer.signals import StopRequest
from ..trainer.train import train
from .slurm import call

log = logging.getLogger(__name__)


def run_task(values: dict[str, Any]) -> None:
    # In place of submitit's handlers, which would requeue in the middle of a step.
    with StopRequest() as stop:
        _run_as_a_rank(partial(_train, values, stop))


def run_doctor(values: dict[str, Any]) -> None:
    _run_as_a_rank(lambda: examine(DoctorSettings.parse(values)))


def _run_as_a_rank(program: Callable[[], None]) -> None:
    job = submitit.JobEnvironment()
    # Not submitit's TorchDistributedEnvironment: it hides GPUs, and draws ephemeral ports.
    os.environ.update(
        RANK=str(job.global_rank),
        LOCAL_RANK=str(job.local_rank),
        WORLD_SIZE=str(job.num_tasks),
        MASTER_PORT=str(20_000 + int(os.environ["SLURM_JOB_ID"]) % 10_000),
    )
    torch.set_num_threads(int(os.environ.get("SLURM_CPUS_PER_TASK", 1)))

    def addressed() -> None:
        # A node's SLURM name need not resolve, but its NodeAddr must.
        node = call("scontrol", "show", "node", job.hostnames[0])
        (os.environ["MASTER_ADDR"],) = re.findall(r"\bNodeAddr=(\S+)", node)
        program()

    if code := run_program(addressed):
        sys.exit(code)


def _train(values: dict[str, Any], stop: StopRequest) -> None:
    try:
        train(Settings.parse(values), stop)
    except StoppedError:
        if os.environ["RANK"] == "0":
            _requeue()


def _requeue() -> None:
    # A job that SLURM is already ending was cancelled, or will be requeued by SLURM itself.
    job_id = os.environ["SLURM_JOB_ID"]
    if "SLURM_ARRAY_TASK_ID" in os.environ:  # the bare id of an array's last job means them all
        job_id = f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    if "JobState=RUNNING" in call("scontrol", "show", "job", job_id):
        log.info("requeueing job %s", job_id)
        call("scontrol", "requeue", job_id)
