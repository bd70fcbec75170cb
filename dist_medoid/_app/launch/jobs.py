"""Several launchers at once, each in a fork of this process, since torchrun's takes one over."""

import multiprocessing
import os
import signal
import sys
from collections.abc import Callable

from ..errors import StoppedError
from ..trainer.signals import STOP_SIGNALS
from .orphans import exit_with

_EXIT_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def run_in_forks(work: Callable[[int], None], jobs: int) -> None:
    """Run `work` in `jobs` processes at once, giving each its number.

    A signal is passed on once, and `StoppedError` follows when all have saved and ended.
    """
    parent, stops = os.getpid(), list[int]()

    def job(number: int) -> None:
        os.setpgid(0, 0)  # or a terminal's Ctrl-C would reach it twice
        exit_with(parent)
        for each in _EXIT_SIGNALS:
            signal.signal(each, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        try:
            work(number)
        except StoppedError as stopped:
            sys.exit(stopped.exit_code)

    def pass_on(number: int, _frame: object) -> None:
        stops.append(number)
        for process in processes:
            if process.pid is not None and process.exitcode is None:
                os.kill(process.pid, number)

    fork = multiprocessing.get_context("fork")
    processes = [fork.Process(target=job, args=(number,)) for number in range(jobs)]
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, _EXIT_SIGNALS)  # until all have started
    handlers = {number: signal.signal(number, pass_on) for number in _EXIT_SIGNALS}
    try:
        for process in processes:
            process.start()
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        for process in processes:
            if process.pid is not None:
                process.join()
        for number, handler in handlers.items():
            signal.signal(number, handler)
    codes = [process.exitcode or 0 for process in processes]
    stops += [code - 128 for code in codes if code - 128 in STOP_SIGNALS]
    if stops:
        raise StoppedError(stops[0])
