"""Starting one run under torchrun, on this machine."""

import logging
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import torch.distributed.run
from torch.distributed.elastic.multiprocessing.api import SignalException
from torch.distributed.elastic.multiprocessing.errors import ChildFailedError

from ..errors import StoppedError, UserError
from ..trainer.folder import RunFolder
from ..trainer.ranks import count_gpus, uses_cuda
from ..trainer.settings import Settings
from ..trainer.signals import STOP_SIGNALS
from .orphans import LAUNCHER_PID


def count_cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def launch(settings: Settings, ranks: int) -> None:
    """Returns when the run has ended. `settings` must be resolved and checked."""
    if uses_cuda(settings.device):
        count_gpus(ranks)
    # -P keeps a user's own files, such as a queue.py in this folder, from shadowing modules.
    command = [sys.executable, "-u", "-P", "-m", "dist_medoid", "train", *to_flags(settings)]
    folder = RunFolder(settings.folder)
    options = ["--standalone", "--local-addr=localhost", f"--nproc-per-node={ranks}", "--no-python"]
    try:
        with _agent_surroundings(threads=max(count_cores() // ranks, 1)):
            torch.distributed.run.run(torch.distributed.run.parse_args([*options, *command]))
    except SignalException as stop:
        raise StoppedError(stop.sigval) from None
    except ChildFailedError as error:
        rank, failure = error.get_first_failure()
        if failure.exitcode - 128 in STOP_SIGNALS:
            raise StoppedError(failure.exitcode - 128) from None
        cause = (
            f"rank {rank} was killed by {failure.signal_name()}"
            if failure.exitcode < 0
            else f"rank {rank} exited with code {failure.exitcode}"
        )
        folder.fail_from_outside(cause)
        raise UserError(f"the run in {folder.path} failed: {cause}") from None


def to_flags(settings: Settings) -> list[str]:
    flags = []
    for key, value in settings.model_dump(mode="json", exclude_defaults=True).items():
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
