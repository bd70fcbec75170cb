"""Starting runs under torchrun, on this machine."""

import logging
import os
import signal
import sys
import tempfile
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

import torch.distributed.run
from torch.distributed.elastic.multiprocessing.api import SignalException
from torch.distributed.elastic.multiprocessing.errors import ChildFailedError

from ..doctor.settings import REPORT, DoctorSettings
from ..errors import BadDeviceError, CheckFailedError, StoppedError, UserError
from ..files import writing
from ..schema import Schema
from ..trainer.folder import RunFolder, resolve
from ..trainer.ranks import FIRST_GPU, count_gpus, uses_gpu
from ..trainer.settings import Settings
from ..trainer.signals import STOP_SIGNALS
from ..trainer.stored import VERDICT
from ..trainer.train import check_before_launch, train
from .attaching import Attaching
from .orphans import LAUNCHER_PID
from .run import Watch
from .series import Series

log = logging.getLogger(__name__)
# Under -m, a user's own files, such as a queue.py in this folder, would shadow modules.
_PYTHON_ARGUMENTS = (
    "-c",
    "import sys; sys.path[:] = filter(None, sys.path); "
    "from dist_medoid.__main__ import main; main()",
)


def count_cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def train_here(settings: Settings, ranks: int | None) -> None:
    """Train to the end, in this process or on `ranks` new ones."""
    if ranks is None:
        train(settings)
        return
    settings = resolve(settings, ranks)
    settings.check(ranks)
    check_before_launch([settings])
    if uses_gpu(settings.device):
        count_gpus(settings.device, ranks, may_share=settings.share_gpus)
    if cause := _run_ranks([*_PYTHON_ARGUMENTS, "train", *to_flags(settings)], ranks):
        raise _failure(settings, cause)


def launch_series(series: Series, group: int, ranks: int, job: int) -> None:
    """Take the group's runs until none is left. After a failure, the rest get new ranks."""
    indices, environment = series.in_group(group), {FIRST_GPU: str(job * ranks)}
    jobs = series.runs[indices[0]].jobs
    while not all(map(series.owner, indices)):
        launch_id = f"{group}-{uuid.uuid4().hex}"
        command = [*_PYTHON_ARGUMENTS, "train", f"--series={series.folder / launch_id}"]
        if cause := _run_ranks(command, ranks, environment, jobs):
            # If the ranks died before they took any, the next run takes the blame.
            taken = [index for index in indices if series.owner(index) == launch_id][-1:]
            for index in taken or islice((i for i in indices if series.claim(i, launch_id)), 1):
                log.error("%s", _failure(series.runs[index].settings, cause))


def launch_doctor(settings: DoctorSettings, ranks: int) -> None:
    if uses_gpu(settings.device):
        count_gpus(settings.device)
    with tempfile.TemporaryDirectory() as scratch:
        report = (settings.out or Path(scratch)) / REPORT
        with writing(report):
            report.unlink(missing_ok=True)
        flags = to_flags(settings.model_copy(update={"out": report.parent}))
        if cause := _run_ranks([*_PYTHON_ARGUMENTS, "doctor", *flags], ranks):
            raise CheckFailedError if report.exists() else UserError(f"the doctor failed: {cause}")


def launch_script(command: Sequence[str], ranks: int, attaching: Attaching | None) -> None:
    if watch := attaching and Watch(attaching):
        watch.begin()
    cause: str | None = "it was stopped"
    try:
        cause = _run_ranks(command, ranks, watch.environment if watch else None)
    finally:
        if watch:
            watch.end(int(cause is not None))
    if cause:
        raise UserError(f"{command[0]} failed: {cause}")


def _failure(settings: Settings, cause: str) -> UserError:
    RunFolder(settings.folder).fail_from_outside(cause)
    if cause.endswith(f"exited with code {BadDeviceError.exit_code}"):
        return BadDeviceError(
            f"the run in {settings.folder} has a faulty device: see its {VERDICT}"
        )
    return UserError(f"the run in {settings.folder} failed: {cause}")


def _run_ranks(
    arguments: Sequence[str], ranks: int, extra_env: Mapping[str, str] | None = None, jobs: int = 1
) -> str | None:
    """Run Python with `arguments` on each rank, and return the cause if one fails."""
    command = [sys.executable, "-u", *arguments]
    options = ["--standalone", "--local-addr=localhost", f"--nproc-per-node={ranks}", "--no-python"]
    try:
        with _agent_environment(threads=max(count_cores() // (ranks * jobs), 1)):
            os.environ.update(extra_env or {})
            torch.distributed.run.run(torch.distributed.run.parse_args([*options, *command]))
    except SignalException as stop:
        raise StoppedError(stop.sigval) from None
    except ChildFailedError as error:
        rank, failure = error.get_first_failure()
        if failure.exitcode - 128 in STOP_SIGNALS:
            raise StoppedError(failure.exitcode - 128) from None
        if failure.exitcode < 0:
            return f"rank {rank} was killed by {failure.signal_name()}"
        return f"rank {rank} exited with code {failure.exitcode}"
    return None


def to_flags(settings: Schema) -> list[str]:
    flags = []
    for key, value in settings.model_dump(mode="json").items():  # a default may depend on others
        if value is None or value is False:
            continue
        flag = f"--{key.replace('_', '-')}"
        values = value if isinstance(value, list) else [value]
        flags += [flag if item is True else f"{flag}={item}" for item in values]
    # torchrun would put the rank in place of this text.
    if any("${local_rank}" in flag or "$$" in flag for flag in flags):
        raise UserError("torchrun rewrites `$$` and `${local_rank}`, so a setting can't hold them")
    return flags


@contextmanager
def _agent_environment(threads: int) -> Iterator[None]:
    """Silence torchrun's agent, which runs in this process, and undo what it changes."""
    environment = dict(os.environ)
    numbers = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)
    handlers = {number: signal.getsignal(number) for number in numbers}
    os.environ[LAUNCHER_PID] = str(os.getpid())
    os.environ.setdefault("OMP_NUM_THREADS", str(threads))
    logging.disable(logging.ERROR)
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)
        os.environ.clear()
        os.environ.update(environment)
        for number, handler in handlers.items():
            signal.signal(number, handler)
