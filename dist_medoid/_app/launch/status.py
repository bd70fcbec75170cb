"""Where each run of a plan stands, from SLURM's queue and the run folders."""

import logging
from collections import Counter
from pathlib import Path

from ..doctor.settings import REPORT
from ..errors import CheckFailedError, UserError
from ..experiments.plan import Plan, Run
from ..experiments.tables import plain_table
from ..files import read_json
from ..trainer.folder import RunFolder
from .slurm import Job, queue_states

log = logging.getLogger(__name__)


def describe_status(plan: Plan) -> str:
    try:
        queue = queue_states([run.folder for run in plan.runs])
    except UserError as error:
        log.warning("going by the folders alone, since %s", error)
        queue = {}
    rows, notes, states = [], [], Counter[str]()
    for run in plan.runs:
        state, cause = _state(run, queue.get(run.folder))
        job, accuracy = Job.of(run.folder), run.folder.latest("test_accuracy")
        step = f"{run.folder.latest('step') or 0}/{run.settings.steps}"
        percentage = "-" if accuracy is None else f"{accuracy:.2%}"
        rows.append([run.title, state, step, percentage, job.id if job else "-"])
        states[state] += 1
        if cause:
            notes.append(f"{run.title}: {cause}")
            notes += [f"  log: {job.log_path(run.folder)}"] if job else []
    total = ", ".join(f"{count} {state}" for state, count in states.items())
    return "\n".join(
        [plain_table(["Run", "State", "Step", "Accuracy", "Job"], rows), *notes, total]
    )


def _state(run: Run, queued: str | None) -> tuple[str, str]:
    """The state, and for a failure its cause."""
    summary = run.folder.summary()
    if summary is not None and run.has_ended:
        return summary["status"], ""
    if queued is not None:
        return {"PENDING": "queued"}.get(queued, queued.lower()), ""
    if run.folder.is_running():
        return "running", ""
    if summary is not None and summary["status"] == "failed":
        return "failed", summary["error"]
    if (job := Job.of(run.folder)) is None:
        return ("stopped" if run.folder.record() else "not started"), ""
    return _how_it_ended(job.log_path(run.folder))


def holds_doctor(folder: Path) -> bool:
    return "doctor" in (read_json(folder / "job.json") or {})


def show_doctor(path: Path) -> None:
    """Its table, or how far its job has come. Raises as the doctor itself would."""
    folder = RunFolder(path)
    job, queued = Job.of(folder), None if (path / REPORT).exists() else queue_states([folder])
    assert job is not None
    if (path / REPORT).exists():
        print(text := (path / REPORT).read_text(encoding="utf-8"), end="")
        if "FAILED" in text:
            raise CheckFailedError
    elif queued:
        print(f"job {job.id} is {queued[folder].lower()}")
    else:
        state, cause = _how_it_ended(job.log_path(folder))
        raise UserError(f"job {job.id} {state}: {cause or 'no table'}; log: {job.log_path(folder)}")


def _how_it_ended(rank_log: Path) -> tuple[str, str]:
    lines = _last_attempt(rank_log)
    if not lines or any("CANCELLED AT" in line and "DUE TO" not in line for line in lines):
        return "cancelled", ""
    errors = [line for line in lines if "error" in line.lower()]
    own = [line for line in errors if line.startswith("error: ")]
    return "failed", (own or errors or lines)[-1].removeprefix("error: ")


def _last_attempt(rank_log: Path) -> list[str]:
    """The end of rank 0's log, which a requeued job appends to."""
    text = rank_log.read_text(errors="replace") if rank_log.exists() else ""
    return [line for line in text.rpartition("DUE TO JOB REQUEUE")[2].splitlines()[-50:] if line]
