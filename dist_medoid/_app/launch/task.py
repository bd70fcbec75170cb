"""What each task of a SLURM job runs."""

import logging
import os
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch

from ..._inject import Injection
from ..._record.process import on_run
from ..console import run_program
from ..doctor.examine import examine
from ..doctor.settings import DoctorSettings
from ..errors import StoppedError
from ..trainer.settings import Settings
from ..trainer.signals import StopRequest
from ..trainer.train import train
from .logs import REQUEUE_FILE
from .slurm import call
from .slurm_env import records_of_this_attempt, set_rank_environment

log = logging.getLogger(__name__)


def run_task(values: dict[str, Any]) -> None:
    # In place of submitit's handlers, which would requeue in the middle of a step.
    with StopRequest() as stop:
        _run_as_a_rank(partial(_train, values, stop))


def run_doctor(values: dict[str, Any]) -> None:
    _run_as_a_rank(lambda: examine(DoctorSettings.parse(values)))


def _run_as_a_rank(program: Callable[[], None]) -> None:
    torch.set_num_threads(int(os.environ.get("SLURM_CPUS_PER_TASK", 1)))
    if code := run_program(set_rank_environment) or run_program(program):
        sys.exit(code)


def _train(values: dict[str, Any], stop: StopRequest) -> None:
    settings, is_first = Settings.parse(values), os.environ["RANK"] == "0"
    (injection := Injection({}, str(records_of_this_attempt(settings.folder)), "time")).install()
    try:
        with on_run():  # since `run_program` catches the error
            train(settings, stop)
    except StoppedError:
        injection.leave("signal", "a signal")
        if is_first and REQUEUE_FILE in os.environ:
            Path(os.environ[REQUEUE_FILE]).touch()
        elif is_first:
            _requeue_from_here()


def _requeue_from_here() -> None:
    """Requeue a job that an earlier release queued, whose batch script can't be asked to."""
    job_id = os.environ["SLURM_JOB_ID"]
    if "SLURM_ARRAY_TASK_ID" in os.environ:  # the bare id of an array's last job means them all
        job_id = f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    if "JobState=RUNNING" in call("scontrol", "show", "job", job_id):
        log.info("requeueing job %s", job_id)
        call("scontrol", "requeue", job_id)
