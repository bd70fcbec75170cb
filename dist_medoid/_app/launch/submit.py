"""Sending a plan to SLURM: one job a run, one task a rank."""

import logging
import os
import shlex
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from ..console import say
from ..errors import UserError
from ..experiments.plan import Plan, Run
from ..experiments.tables import plain_table
from ..locks import exclusive
from ..trainer.settings import Settings
from .cluster import Cluster
from .sbatch import JobArray, check_request
from .slurm import Job, longest_array, queued_jobs, warn_of_endless_waits
from .task import run_task

log = logging.getLogger(__name__)
Submission = tuple[JobArray, list[Run]]


def submit(plan: Plan, cluster: Cluster, *, dry_run: bool) -> None:
    wants_cpus = all(run.settings.device == "cpu" for run in plan.runs)
    check_request(cluster, plan.folder, wants_cpus=wants_cpus, dry_run=dry_run)
    ranks = [nodes * each for nodes, each in (cluster.shape(run.chunks) for run in plan.runs)]
    for note in plan.check(ranks, read_data=not dry_run):
        log.warning("warning: %s", note)
    for run in plan.runs:
        for damage in run.folder.damage():
            log.warning("warning: %s: %s", run.title, damage)
    if dry_run:
        _show(_arrays(plan, cluster), cluster)
        return
    with exclusive(plan.folder, ".plan.lock"):
        arrays = _arrays(plan, cluster)
        plan.save()
        _send(arrays, cluster)
    sent = [run.folder for _, runs in arrays for run in runs]
    held_back = sum(bool(run.folder.obstacle()) for run in plan.runs)
    others = len(plan.runs) - len(sent) - held_back
    say(f"submitted {len(sent)} run(s); {others} had ended or were under way")
    say(f"follow them with: dist-medoid status {shlex.quote(str(plan.folder))}")
    warn_of_endless_waits(sent)
    if held_back:
        raise UserError(f"{held_back} damaged run(s) can't resume, and were not submitted")


def _arrays(plan: Plan, cluster: Cluster) -> list[Submission]:
    """Group into job arrays the runs that are neither done nor queued, and that can resume."""
    queued = queued_jobs([run.folder for run in plan.runs])
    by_shape = defaultdict(list)
    for run in plan.runs:
        if run.folder in queued:
            _refuse_changes(run)
        elif not (run.has_ended or run.folder.is_running() or run.folder.obstacle()):
            by_shape[cluster.shape(run.chunks)].append(run)
    longest, first = longest_array(), JobArray(plan.folder, cluster, (1, 1))
    groups = [
        (shape, runs[start : start + longest])
        for shape, runs in by_shape.items()
        for start in range(0, len(runs), longest)
    ]
    slots = _share_out(cluster.max_parallel or longest * len(groups), [runs for _, runs in groups])
    return [
        (replace(first, shape=shape, at_once=at_once), runs)
        for (shape, runs), at_once in zip(groups, slots, strict=True)
    ]


def _share_out(cap: int, arrays: Sequence[Sequence[Run]]) -> list[int]:
    """Split `cap`, since SLURM caps each array alone. Each slot goes to the one that ends last."""
    work, slots = [sum(run.settings.work for run in runs) for runs in arrays], [1] * len(arrays)
    for _ in range(min(cap, sum(map(len, arrays))) - len(arrays)):
        wanting = (index for index, runs in enumerate(arrays) if slots[index] < len(runs))
        slots[max(wanting, key=lambda index: work[index] / slots[index])] += 1
    return slots


def _refuse_changes(run: Run) -> None:
    """Refuse settings that differ from the queued job's, which can no longer be changed."""
    job = Job.of(run.folder)
    assert job is not None
    queued = Settings.parse(job.details["settings"]).with_absolute_paths()
    asked = run.settings.with_absolute_paths()
    if changes := asked.changes_from(queued, "data", "image_size", "steps"):
        raise UserError(
            f"job {job.id} is in the queue for {run.folder.path} with other settings: "
            f"{'; '.join(changes)}. Cancel it first, or use another --out."
        )


def _send(arrays: Sequence[Submission], cluster: Cluster) -> None:
    cap, ids = cluster.max_parallel or len(arrays), list[str]()
    for batch, runs in arrays:
        after = ids[-cap] if len(ids) >= cap else None  # more arrays than the cap take turns
        sent = [run.settings.with_absolute_paths() for run in runs]
        on_gpus = [s.but(device=cluster.device_for(s.device)).model_dump(mode="json") for s in sent]
        jobs = replace(batch, after=after).send(run_task, on_gpus)
        for run, settings, job in zip(runs, sent, jobs, strict=True):
            path = os.path.relpath(job.paths.stderr, run.folder.path)
            details = {"settings": settings.model_dump(mode="json")}
            Job(job.job_id, batch.name, path, details).save(run.folder)
            run.folder.forget_failure()
        ids.append(jobs[0].job_id.partition("_")[0])


def _show(arrays: Sequence[Submission], cluster: Cluster) -> None:
    for batch, runs in arrays:
        say(f"An array of {len(runs)} job(s):\n\n{batch.script(len(runs))}\n")
        rows = [[run.title, run.rule, run.chunks, run.folder.path] for run in runs]
        say(plain_table(["Run", "Rule", "Chunks", "Folder"], rows) + "\n")
    limit = f", {cluster.max_parallel} at a time" if cluster.max_parallel else ""
    say(f"would submit {sum(len(runs) for _, runs in arrays)} run(s){limit}")
