"""`dist-medoid run`: any command, with `attach` applied inside its processes."""

import os
import signal
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from ..._inject import Injection
from ..console import one_line
from ..errors import UserError
from ..incidents.contents import FolderContents
from ..incidents.summary import describe, verdict
from .attaching import Attaching

_PASSED_ON = {
    *(signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM),
    *(signal.SIGUSR1, signal.SIGUSR2),
}
_FROM_THE_TERMINAL = 0x80  # Linux's SI_KERNEL
_MOST_LISTED = 10
_NOTHING = (
    "found no model in training, so nothing was watched or protected. It looks in the command's "
    "Python processes for DDP, FSDP, DeepSpeed, or a torch optimizer that takes a few steps. Those "
    "processes must inherit PYTHONPATH, and not run with -E, -I or -S."
)


def run(command: Sequence[str], attaching: Attaching) -> int:
    """Gives the command's exit code, as a shell would."""
    with attached(attaching) as environment:
        try:
            # With all open files, as a command that a shell starts has them.
            child = subprocess.Popen(command, env=environment, close_fds=False)
        except OSError as error:
            hint = ". To run a script, put python before it" * command[0].endswith(".py")
            raise UserError(f"can't run {command[0]}: {error.strerror}{hint}") from None
        code = _wait(child)
    return code if code >= 0 else 128 - code


@contextmanager
def attached(attaching: Attaching) -> Iterator[dict[str, str]]:
    """Gives the environment for a job, and ends with its verdict."""
    with _scratch_folder() as scratch:
        injection = Injection(attaching.options(scratch / "incidents"), str(scratch))
        folder = Path(injection.options["incidents"])
        earlier = FolderContents.read(folder)
        known, covered = {entry.id for entry in earlier.entries}, set(folder.glob("coverage-*"))
        yield injection.added_to(os.environ)
        record = FolderContents.read(folder)
        record = replace(record, entries=[e for e in record.entries if e.id not in known])
        is_here = bool(set(folder.glob("coverage-*")) - covered)
        for line in _last_words(injection, record if is_here else None, attaching.incidents):
            print(one_line(f"dist-medoid: {line}"), file=sys.stderr)


def _last_words(
    injection: Injection, record: FolderContents | None, kept: Path | None
) -> Iterator[str]:
    """The job has said some of this already, maybe hours ago, or above a launcher's traceback."""
    if final := injection.read("own") or injection.read("stopped"):
        yield final
        return
    if unwatched := injection.read("unwatched"):
        yield unwatched
    if record is None:
        if injection.read("attached"):
            yield "the verdict is with the job's first rank, whose folder is not this one."
        elif not unwatched:
            yield _NOTHING
        return
    if found := record.coverage():
        off = defaultdict(list)
        for name, text in found.checks.items():
            if text.startswith("off"):
                off[text.removeprefix("off").strip(": .")].append(name)
        missed = "; ".join(f"{', '.join(names)} ({reason})" for reason, names in off.items())
        yield (
            f"watched {'' if found.has_ended else 'at least '}{found.step:,} step(s)."
            + f" Off: {missed}." * bool(off)
        )
    yield from map(describe, record.entries[-_MOST_LISTED:])
    if record.entries:
        where = f"See dist-medoid incidents {kept}" if kept else "--incidents DIR would keep them"
        yield f"{record.count:,} incident(s) in all. {where}."
    yield from verdict(record)


@contextmanager
def _scratch_folder() -> Iterator[Path]:
    """In the working directory if it can be, since other hosts are likelier to share that."""
    where = "." if os.access(".", os.W_OK) else None
    with tempfile.TemporaryDirectory("", ".dist-medoid-", where, True) as name:
        Path(name, ".gitignore").write_text("*\n")
        yield Path(name).absolute()


def _wait(child: "subprocess.Popen[bytes]") -> int:
    """Pass signals on, but not a terminal's Ctrl-C, which the child gets by itself."""
    awaited = _PASSED_ON | {signal.SIGCHLD}
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, awaited)
    try:
        while (code := child.poll()) is None:
            if (number := _next_signal(awaited)) in _PASSED_ON:
                child.send_signal(number)
        return code
    finally:
        while pending := signal.sigpending() & awaited:  # which would cut the verdict short
            signal.sigwait(pending)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _next_signal(awaited: set[signal.Signals]) -> int:
    if sys.platform != "linux":  # where a signal's sender can't be told
        return signal.sigwait(awaited)
    info = signal.sigtimedwait(awaited, 1)
    return 0 if info is None or info.si_code == _FROM_THE_TERMINAL else info.si_signo
