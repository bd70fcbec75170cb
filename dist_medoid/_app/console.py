"""Printing for the commands: once for all ranks, and with errors as one line."""

import io
import logging
import os
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .._text import inert
from .._text import one_line as one_line
from .errors import (
    AlreadyShownError,
    CheckFailedError,
    LostRankError,
    StoppedError,
    UserError,
    is_out_of_memory,
)

log = logging.getLogger("dist_medoid")
_SECONDS_TO_LEAVE_IT_TO_THE_FIRST = 20


def say(text: str) -> None:
    """Print text that may come from a user, with its control characters escaped."""
    print(inert(text))


class _InertFormatter(logging.Formatter):
    label = ""

    def format(self, record: logging.LogRecord) -> str:
        return inert(self.label + super().format(record))


@contextmanager
def labelled(label: str) -> Iterator[None]:
    """Begin each line of the log with `label`."""
    _InertFormatter.label = label
    try:
        yield
    finally:
        _InertFormatter.label = ""


def _may_defer_to_local_rank_0() -> bool:
    """Whether the launcher will end this rank while it waits. Not if it handles SIGTERM.

    SLURM would then send that signal again, to the job's next attempt.
    """
    ends_when_told = signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    return ends_when_told and os.environ.get("LOCAL_RANK", "0") != "0"


def run_program(program: Callable[[], object]) -> int:
    """Run `program`, and return the process's exit code."""
    is_first = os.environ.get("RANK", "0") == "0"
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every locale has ±
    log.handlers = [logging.StreamHandler()]
    log.handlers[0].setFormatter(_InertFormatter())
    log.propagate = False
    log.setLevel(logging.INFO if is_first else logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: log.warning("warning: %s", message)
            program()
    except StoppedError as stop:
        log.info("%s", stop)
        return stop.exit_code
    except CheckFailedError:
        return 1
    except KeyboardInterrupt:
        log.info("interrupted")
        return 130
    except BrokenPipeError:  # as in `status | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except AlreadyShownError:
        return 2
    except UserError as error:
        if _may_defer_to_local_rank_0() and not isinstance(error, LostRankError):
            # The node's first rank says the same, and the launcher then ends this one.
            time.sleep(_SECONDS_TO_LEAVE_IT_TO_THE_FIRST)
        log.error("error: %s", error)
        return error.exit_code
    except OSError as error:
        if error.filename is None:
            raise
        log.error("error: can't use %s: %s", error.filename, error.strerror)
        return 2
    except ModuleNotFoundError as error:  # the library can be installed with --no-deps
        log.error("error: %s; this command needs dist-medoid's dependencies installed", error)
        return 2
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        log.error(
            "error: out of memory; try a smaller --batch-size or --image-size, or more --chunks"
        )
        return 2
    return 0
