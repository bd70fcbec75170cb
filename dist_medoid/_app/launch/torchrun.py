"""Starting runs under torchrun, on this machine."""

import logging
import os
import signal
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import torch.distributed.run
from torch.distributed.elastic.multiprocessing.api import SignalException
from torch.distributed.elastic.multiprocessing.errors import ChildFailedError

from ..doctor.settings import REPORT, DoctorSettings
from ..errors import BadDeviceError, CheckFailedError, StoppedError, UserError
from ..files import writing
from ..schema import Schema
from ..trainer.folder import RunFolder
from ..trainer.ranks import count_gpus, uses_gpu
from ..trainer.settings import Settings
from ..trainer.signals import STOP_SIGNALS
from ..trainer.stored import VERDICT
from .attaching import Attaching
from .orphans import LAUNCHER_PID
from .run import attached
from .series import Announced, Series

# Under -m, a user's own files, such as a queue.py in this folder, would shadow modules.
_OURS = (
    "-c",
    "import sys; sys.path[:] = filter(None, sys.path); "
    "from dist_medoid.__main__ import main; main()",
)


def count_cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def launch(settings: Settings, ranks: int) -> None:
    """Returns when the run has ended. `settings` must be resolved and checked."""
    if uses_gpu(settings.device):
        count_gpus(settings.device, ranks, may_share=settings.share_gpus)
    if cause := _run_ranks([*_OURS, "train", *to_flags(settings)], ranks):
        raise _failure(settings, cause)


def launch_series(runs: Sequence[Announced], ranks: int) -> Iterator[UserError]:
    """Run them in turn on the same ranks. A failure is yielded, and the rest get new ranks."""
    while runs:
        with tempfile.TemporaryDirectory() as folder:
            series = Series(Path(folder))
            series.save(runs)
            if not (cause := _run_ranks([*_OURS, "train", f"--series={folder}"], ranks)):
                return
            (_, failed), *runs = runs[series.reached() :]
        yield _failure(failed, cause)


def launch_doctor(settings: DoctorSettings, ranks: int) -> None:
    if uses_gpu(settings.device):
        count_gpus(settings.device)
    with tempfile.TemporaryDirectory() as scratch:
        report = (settings.out or Path(scratch)) / REPORT
        with writing(report):
            report.unlink(missing_ok=True)
        flags = to_flags(settings.model_copy(update={"out": report.parent}))
        if cause := _run_ranks([*_OURS, "doctor", *flags], ranks):
            raise CheckFailedError if report.exists() else UserError(f"the doctor failed: {cause}")


def launch_script(command: Sequence[str], ranks: int, attaching: Attaching | None) -> None:
    with ExitStack() as stack:
        environment = None if attaching is None else stack.enter_context(attached(attaching))
        cause = _run_ranks(command, ranks, environment)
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
    arguments: Sequence[str], ranks: int, environment: Mapping[str, str] | None = None
) -> str | None:
    """Run Python with `arguments` on each rank, and return the cause if one fails."""
    command = [sys.executable, "-u", *arguments]
    options = ["--standalone", "--local-addr=localhost", f"--nproc-per-node={ranks}", "--no-python"]
    try:
        with _agent_surroundings(threads=max(count_cores() // ranks, 1)):
            os.environ.update(environment or {})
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
def _agent_surroundings(threads: int) -> Iterator[None]:
    """The agent runs in this process, so undo what it changes, and hush its running account."""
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
