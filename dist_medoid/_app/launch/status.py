"""Where each job stands, from SLURM's queue, the run folders and the logs."""

import logging
import shlex
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ..console import one_line, say
from ..doctor.settings import REPORT
from ..errors import CheckFailedError, UserError
from ..experiments.plan import Plan, Run
from ..experiments.tables import plain_table
from ..incidents.contents import IN_A_RUN, FolderContents
from ..records.verdict import with_records
from ..trainer.folder import RunFolder
from .logs import JobState, read_ending
from .slurm import Job, JobStatus, listed_jobs
from .verdicts import describe_stall, describe_verdicts

log = logging.getLogger(__name__)


def describe_status(plan: Plan) -> str:
    listed = _listed([run.folder for run in plan.runs])
    tests = [run.folder.last_evaluation() for run in plan.runs]
    by_loss = any(test and test["test_accuracy"] is None for test in tests)
    key, style = ("test_loss", ".4g") if by_loss else ("test_accuracy", ".2%")
    rows, states, notes = [], Counter[str](), dict[JobState, list[Run]]()
    damaged = {run.title: damage for run in plan.runs if (damage := run.folder.damage())}
    for run, test in zip(plan.runs, tests, strict=True):
        outcome, job = _state(run, listed), Job.of(run.folder)
        step = f"{run.folder.latest('step') or 0}/{run.settings.steps}"
        score = "-" if not test or test[key] is None else format(test[key], style)
        state = f"{outcome.state} (damaged)" if run.title in damaged else outcome.state
        rows.append([run.title, state, step, score, job.id if job else "-"])
        states[state] += 1
        if outcome.cause:
            notes.setdefault(outcome, []).append(run)
    lines = [
        plain_table(["Run", "State", "Step", "Test loss" if by_loss else "Accuracy", "Job"], rows)
    ]
    for outcome, (first, *others) in notes.items():
        lines.append(
            f"{first.title}{f' and {len(others)} more' if others else ''}: {outcome.cause}"
        )
        ending = _ending(first.folder, has_failed=True) if outcome.state == "failed" else []
        lines += [f"  {text}" for text in ending if "failed alike" not in text]  # as its cause says
        lines += [f"  log: {outcome.log}"] if outcome.log else []
    lines += [f"{run.title}: {text}" for run in plan.runs for text in _verdicts(run.folder)]
    lines += [f"{title}: {text}" for title, damage in damaged.items() for text in damage]
    return "\n".join([*lines, ", ".join(f"{count} {state}" for state, count in states.items())])


def describe_script(path: Path) -> str:
    job, outcome = _single_job(path)
    lines = [
        f"job {job.id}: {outcome.state}",
        f"  {one_line(shlex.join(job.details['script']['command']))}",
    ]
    has_failed = outcome.state == "failed"
    has_ended = has_failed or outcome.state == "finished"
    ending = _ending(RunFolder(path), has_failed=has_failed) if has_ended else []
    is_needed = outcome.cause and (outcome.is_from_outside or not ending)
    lines += [f"  {text}" for text in [*ending, *([outcome.cause] if is_needed else [])]]
    lines += [f"  {text}" for text in _verdicts(RunFolder(path))]
    errors = outcome.log or job.log_path(RunFolder(path))
    if errors.exists():
        lines += [f"  log: {errors}", f"  output: {errors.with_suffix('.out')}"]
    return "\n".join(lines)


def show_doctor(path: Path) -> None:
    """Its table, or how far its job has come. Raises as the doctor itself would."""
    if (path / REPORT).exists():
        text = (path / REPORT).read_text(encoding="utf-8", errors="replace")
        if not text.endswith("\n") or "\ufffd" in text:
            raise UserError(f"{path / REPORT} is damaged: submit the doctor again")
        say(text.rstrip("\n"))
        if "FAILED" in text:
            raise CheckFailedError
        return
    job, outcome = _single_job(path)
    if outcome.state in ("failed", "cancelled", "finished", "not started"):
        where = f"; log: {outcome.log}" if outcome.log else ""
        raise UserError(f"job {job.id} {outcome.state}: {outcome.cause or 'no table'}{where}")
    say(f"job {job.id} is {outcome.cause or outcome.state.replace('queued', 'pending')}")


def _ending(folder: RunFolder, *, has_failed: bool) -> list[str]:
    """The verdict's first lines, by the ranks' records, if they agree on whether the job failed."""
    with suppress(UserError):
        ending = with_records(FolderContents.read(folder.path / IN_A_RUN), has_ended=True).ending
        if ending and ending.has_failed == has_failed:
            return list(map(one_line, ending.lines))
    return []


def _verdicts(folder: RunFolder) -> list[str]:
    job = Job.of(folder)
    if job is None:
        return []
    logs = job.log_path(folder).parent
    return [*describe_verdicts(logs, job.id), *describe_stall(logs, job.id)]


def _single_job(path: Path) -> tuple[Job, JobState]:
    folder = RunFolder(path)
    job = Job.of(folder)
    assert job is not None
    return job, _job_state(job, folder, _listed([folder]))


def _listed(folders: Sequence[RunFolder]) -> dict[RunFolder, JobStatus] | None:
    try:
        return listed_jobs(folders)
    except UserError as error:
        log.warning("going by the folders alone, since %s", error)
        return None


def _state(run: Run, listed: dict[RunFolder, JobStatus] | None) -> JobState:
    folder, summary, job = run.folder, run.folder.summary(), Job.of(run.folder)
    if summary is not None and run.has_ended:
        return JobState(summary["status"])
    of_job = _job_state(job, folder, listed) if job else None
    if of_job and listed and folder in listed and not listed[folder].has_ended:
        return of_job
    is_latest = job is not None and _is_latest(job, folder)
    if folder.is_running() and not (is_latest and listed):  # a dead job's lease takes time to lapse
        return JobState("running")
    has_failed = summary is not None and summary["status"] == "failed"
    if of_job and of_job.state != "finished" and is_latest:
        if summary and has_failed and of_job.state == "failed" and not of_job.is_from_outside:
            return JobState("failed", summary["error"], of_job.log)
        return of_job
    if summary and has_failed:
        return JobState("failed", summary["error"])
    return JobState("stopped" if folder.record() else "not started")


def _is_latest(job: Job, folder: RunFolder) -> bool:
    """Whether the run has not been started in some other way since its job ended."""
    paths = (folder.path / "job.json", job.log_path(folder), folder.path / "settings.json")
    *of_job, begun = (path.stat().st_mtime if path.exists() else 0 for path in paths)
    return max(of_job) >= begun


def _job_state(job: Job, folder: RunFolder, listed: dict[RunFolder, JobStatus] | None) -> JobState:
    now = (listed or {}).get(folder)
    if now and not now.has_ended:
        return JobState(
            "queued" if now.state == "PENDING" else now.state.lower(), now.why_pending()
        )
    if job.details.get("cancelled") or (now and now.state == "CANCELLED"):
        return JobState("cancelled")
    ending = read_ending(job.log_path(folder))
    if listed is None and (ending is None or ending.state == "unknown"):
        return JobState("unknown", "its log shows no end, and SLURM can't be asked")
    if ending is not None:  # and the job has left the queue
        return replace(ending, state="failed") if ending.state == "unknown" else ending
    if now is None:
        return JobState("not started", "its job left the queue with no log: was it cancelled?")
    cause = f"SLURM says {now.state} ({now.reason}), and there is no log: do the nodes share it?"
    return JobState("failed", cause, job.log_path(folder), is_from_outside=True)
