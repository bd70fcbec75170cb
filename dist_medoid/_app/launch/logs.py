"""How a job ended, from its logs, which outlast SLURM's memory of it."""

import re
from dataclasses import dataclass
from pathlib import Path

# What the batch script writes, and the variable by which a task asks it to requeue the job.
STARTED = "starting on"
ENDED = "the ranks ended with code"
SETUP_FAILED = "error: a setup line failed"
REQUEUE_FILE = "DIST_MEDOID_REQUEUE_FILE"
_LAST_BYTES = 1 << 16
_NOT_A_CAUSE = ("srun:", "slurmstepd", "submitit ", STARTED, ENDED)


@dataclass(frozen=True)
class JobState:
    state: str
    cause: str = ""
    log: Path | None = None
    is_from_outside: bool = False  # so that the ranks can't have known the cause


def read_ending(log: Path) -> JobState | None:
    """From rank 0's log, which srun and the batch script write to as well. None if it is empty."""
    if not (lines := _last_attempt(log)):
        return None
    text = "\n".join(lines)
    # Of the job: srun says "STEP ... CANCELLED" too when it ends a failed rank's peers.
    if found := re.search(r"\*\*\* JOB .* CANCELLED AT \S+(?: DUE TO (.*?))? *\*\*\*", text):
        if found[1] in (None, "SIGNAL Terminated"):
            return JobState("cancelled")
        return JobState("failed", f"SLURM ended it, due to {found[1].lower()}", log, True)
    if lines[-1] == f"{ENDED} 0":
        return JobState("finished", log=log)
    if SETUP_FAILED in lines[-1]:
        said = f" ({lines[-2]})" if len(lines) > 1 and not lines[-2].startswith(STARTED) else ""
        return JobState("failed", lines[-1].removeprefix("error: ") + said, log, True)
    exits = re.findall(r"srun: error: (\S+): tasks? (\d+)\S*: (.*)", text)
    for node, rank, how in exits:
        own_log = log.with_name(log.name.replace("_0_log.", f"_{rank}_log."))
        if how.startswith("Exited"):
            if (cause := _last_error(_last_attempt(own_log))) and "lost contact" not in cause:
                return JobState("failed", cause, own_log)
        elif how != "Terminated":  # which is what srun itself does to the others
            oom = "out of memory" if re.search("oom.kill|Out Of Memory", text) else how
            return JobState("failed", f"rank {rank} on {node} died: {oom.lower()}", own_log, True)
    has_ended = bool(exits) or ENDED in text
    return JobState("failed" if has_ended else "unknown", _last_error(lines) or lines[-1], log)


def _last_error(lines: list[str]) -> str:
    lines = [line for line in lines if not line.startswith(_NOT_A_CAUSE)]
    starts = [index for index, line in enumerate(lines) if line.startswith("error: ")]
    if not starts:
        return ([line for line in lines if "error" in line.lower()] or lines or [""])[-1]
    first, *rest = lines[starts[-1] :]
    traceback_end = rest[-1:] if first.endswith(":") else []
    return " ".join([first.removeprefix("error: "), *traceback_end])


def _last_attempt(log: Path) -> list[str]:
    """A requeued job appends to its logs."""
    try:
        with log.open("rb") as file:
            file.seek(max(log.stat().st_size - _LAST_BYTES, 0))
            text = file.read().decode(errors="replace")
    except OSError:
        return []
    last = re.split(rf"(?m)^(?={STARTED} \S+$)|.*DUE TO JOB REQUEUE.*", text)[-1]
    return [line for line in last.splitlines() if line.strip()]
