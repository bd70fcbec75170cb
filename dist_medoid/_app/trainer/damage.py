"""What is wrong with a run's files, and what to do about it."""

import zipfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import pairwise
from pathlib import Path

from ..errors import DamagedFileError, UserError
from ..files import read_if_there
from .stored import JOB, METRICS, SCHEMAS, SETTINGS, SUMMARY, metrics_lines, saved_steps, step_of

_REMEDIES = {
    SETTINGS: "A resume needs it: restore it, or move the folder away to start again.",
    SUMMARY: "The run's own command writes it anew, from the last checkpoint.",
    JOB: "Its job can't be followed or cancelled from here: look in squeue, then delete the file.",
}
_MOST_LISTED = 3


def find_damage(run: Path) -> list[str]:
    """Return a message for each damaged file, with its remedy."""
    checks: list[Callable[[], None]] = [partial(_check_file, run, name) for name in SCHEMAS]
    checks += [partial(_check_metrics, run), partial(_check_checkpoint, run)]
    found = []
    for check in checks:
        try:
            check()
        except UserError as error:
            found.append(str(error))
    return found


def find_obstacle(run: Path) -> str | None:
    """Say why the run can't be resumed, if its files are the reason."""
    try:
        _check_file(run, SETTINGS)
        with suppress(DamagedFileError):  # unlike one that is locked away, or a later release's
            _check_file(run, SUMMARY)
        read_if_there(run / METRICS, most_bytes=0)
    except UserError as error:
        return str(error)
    return None


def _check_file(run: Path, name: str) -> None:
    try:
        is_missing = SCHEMAS[name].read(run / name) is None
    except DamagedFileError as error:
        raise DamagedFileError(f"{error}. {_REMEDIES[name]}") from None
    if is_missing and name == SETTINGS and (saved_steps(run) or (run / METRICS).exists()):
        raise DamagedFileError(f"{run} holds results but no {SETTINGS}. {_REMEDIES[name]}")


def _check_metrics(run: Path) -> None:
    reached = max([*saved_steps(run), _step_ended_on(run)])  # first, since the run may be going on
    steps = list(map(step_of, metrics_lines(run)))
    unread = [str(number) for number, step in enumerate(steps, 1) if step is None]
    gaps = [
        str(low + 1) if high - low == 2 else f"{low + 1} to {high - 1}"
        for low, high in pairwise(sorted({0, *filter(None, steps), reached + 1}))
        if high - low > 1
    ]
    faults = [f"line(s) {_some(unread)} can't be read"] if unread else []
    faults += [f"step(s) {_some(gaps)} are missing"] if gaps else []
    remedy = (
        "Gaps before the last checkpoint stay: to fill them, move the folder away and start again."
        if gaps
        else "Delete those lines."
    )
    if faults:
        cause = ", and ".join(faults)
        raise DamagedFileError(
            f"{run / METRICS} is damaged ({cause}). Only the curves suffer. {remedy}"
        )


def _check_checkpoint(run: Path) -> None:
    """Check the newest checkpoint by its end alone. A resume checks every byte."""
    path = next(iter(saved_steps(run).values()), None)
    if path and not zipfile.is_zipfile(path) and path.exists():
        first = f"Delete {SUMMARY}, and the" if _step_ended_on(run) else "The"
        raise DamagedFileError(
            f"{path} is damaged (it is cut short). {first} run's own command goes on "
            "from an earlier state."
        )


def _step_ended_on(run: Path) -> int:
    with suppress(UserError):
        if (summary := SCHEMAS[SUMMARY].read(run / SUMMARY)) and summary["status"] != "failed":
            return int(summary["steps"])
    return 0


def _some(items: Sequence[str]) -> str:
    return ", ".join(items[:_MOST_LISTED]) + (" and others" if len(items) > _MOST_LISTED else "")
