"""Waiting for a command, and passing on each signal that it would otherwise not get."""

import os
import re
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_STOPPING = {signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM}
_PASSED_ON = _STOPPING | {signal.SIGUSR1, signal.SIGUSR2}
_AWAITED = _PASSED_ON | {signal.SIGCHLD}
_SECONDS_FOR_THE_REST = 0.1  # of a sender that goes through a job's processes one by one


@contextmanager
def signals_held() -> Iterator[Callable[[], object]]:
    """Hold the signals back, in new threads too. Gives the function that frees a child of that."""
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, _AWAITED)
    try:
        yield lambda: signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    finally:
        while pending := signal.sigpending() & _AWAITED:
            signal.sigwait(pending)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def is_stop_pending() -> bool:
    return bool(signal.sigpending() & _STOPPING)


def wait_for(child: "subprocess.Popen[bytes]", on_stop: Callable[[str], None]) -> int:
    """The child's exit code. Call it while the signals are held."""
    witness = _Witness()
    try:
        while (code := child.poll()) is None:
            if (number := _next_signal()) not in _PASSED_ON:
                continue
            if number in _STOPPING:
                on_stop(signal.Signals(number).name)
            with suppress(OSError):
                if not (witness.has_had(number) and os.getpgid(child.pid) == os.getpgrp()):
                    child.send_signal(number)
        for number in signal.sigpending() & _STOPPING:  # which has ended the child before we woke
            on_stop(signal.Signals(signal.sigwait([number])).name)
        return code
    finally:
        witness.close()


def _next_signal() -> int:
    if sys.platform != "linux":
        return signal.sigwait(_AWAITED)
    return info.si_signo if (info := signal.sigtimedwait(_AWAITED, 1)) else 0


class _Witness:
    """An idle process in our group. A signal that it has had went to the whole job, not just us."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        with suppress(OSError):  # it inherits our mask, so a signal stays pending there
            self._process = subprocess.Popen(
                ["cat"], stdin=subprocess.PIPE, stdout=subprocess.DEVNULL
            )

    def has_had(self, number: int) -> bool:
        time.sleep(_SECONDS_FOR_THE_REST)
        with suppress(OSError):
            status = Path(f"/proc/{self._process and self._process.pid}/status").read_text()
            found = re.search(r"ShdPnd:\s*(\w+)", status)
            if found and int(found[1], 16) >> (number - 1) & 1:
                self.close()
                self.__init__()  # type: ignore[misc]
                return True
        return False

    def close(self) -> None:
        if self._process is not None:
            with self._process:
                self._process.kill()
