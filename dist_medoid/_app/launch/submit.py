"""Sending a plan to SLURM through submitit: one job a run, one task a rank."""

import os
import shlex
import shutil
import sys
import uuid
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import submitit
from submitit.core.utils import FailedJobError

from ..doctor.examine import parse_faults
from ..doctor.settings import REPORT, DoctorSettings
from ..errors import UserError
from ..experiments.plan import Plan, Run
from ..experiments.tables import plain_table
from ..files import exclusive
from ..trainer.folder import RunFolder
from .cluster import Cluster
from .slurm import Job, queue_states
from .status import holds_doctor
from .task import run_doctor, run_task

Shape = tuple[int, int]  # nodes, and ranks a node
_LONGEST_ARRAY = 1000  # SLURM's default MaxArraySize is 1001


def submit(plan: Plan, cluster: Cluster, *, dry_run: bool) -> None:
    _check(cluster, plan.folder, dry_run=dry_run)
    plan.check(read_data=not dry_run)
    if dry_run:
        _show(_arrays(plan, cluster), cluster)
        return
    with exclusive(plan.folder, ".plan.lock"):
        plan.save()
        arrays = _arrays(plan, cluster)
        _send(plan, arrays, cluster)
    sent = sum(len(runs) for _, runs in arrays)
    print(f"submitted {sent} run(s); {len(plan.runs) - sent} had ended or were under way")
    print(f"follow them with: dist-medoid status {shlex.quote(str(plan.folder))}")


def submit_doctor(settings: DoctorSettings, cluster: Cluster, *, dry_run: bool) -> None:
    """One job, on all the ranks that are on offer."""
    folder = RunFolder((settings.out or Path("runs/doctor")).expanduser())
    _check(cluster, folder.path, dry_run=dry_run)
    parse_faults(settings, cluster.ranks)
    shape = cluster.nodes, cluster.offered_per_node
    if dry_run:
        _show_job(cluster, shape)
        print(f"would examine {cluster.ranks} rank(s)")
        return
    with exclusive(folder.path, ".plan.lock"):
        if not holds_doctor(folder.path) and any(folder.path.glob("*.json")):
            raise UserError(f"{folder.path} holds a run or a comparison; use another --out")
        if queue_states([folder]):
            raise UserError(f"the doctor's job in {folder.path} has not ended yet")
        (folder.path / REPORT).unlink(missing_ok=True)
        # A job that was given GPUs must not pass on its CPUs.
        device = "cuda" if cluster.gpus_per_node and settings.device == "auto" else settings.device
        values = settings.model_dump(mode="json") | {
            "out": str(folder.path.absolute()),
            "device": device,
        }
        options, name = _sbatch_options(cluster, shape), _fresh_name()
        (job,) = _send_array(folder.path, cluster, options, name, 1, run_doctor, [values])
        Job(job.job_id, name, os.path.relpath(job.paths.stderr, folder.path)).save(
            folder, doctor=values
        )
    print(
        f"submitted job {job.job_id}\n"
        f"see its table with: dist-medoid status {shlex.quote(str(folder.path))}"
    )


def _check(cluster: Cluster, folder: Path, *, dry_run: bool) -> None:
    if not dry_run and shutil.which("sbatch") is None:
        raise UserError(
            "SLURM is not on this machine: sbatch is not on the PATH. To run here, add --local."
        )
    # SLURM may send the warning up to a minute early.
    if cluster.minutes * 60 < cluster.warning_seconds + 60:
        raise UserError(
            "--time leaves no time to train: it must be a minute over --warning-seconds"
        )
    if cluster.gpus_per_node and cluster.offered_per_node > cluster.gpus_per_node:
        raise UserError("--ranks-per-node is more than --gpus-per-node, and each rank needs a GPU")
    if "%" in str(folder.absolute()):
        raise UserError(f"SLURM would expand the % in {folder.absolute()}; use another --out")


def _arrays(plan: Plan, cluster: Cluster) -> list[tuple[Shape, list[Run]]]:
    """The runs that are neither done nor queued. The jobs of an array must be of one shape."""
    queued = queue_states([run.folder for run in plan.runs])
    by_shape = defaultdict(list)
    for run in plan.runs:
        if not (run.folder in queued or run.has_ended or run.folder.is_running()):
            by_shape[cluster.shape(run.chunks)].append(run)
    return [
        (shape, runs[start : start + _LONGEST_ARRAY])
        for shape, runs in by_shape.items()
        for start in range(0, len(runs), _LONGEST_ARRAY)
    ]


def _sbatch_options(cluster: Cluster, shape: Shape) -> dict[str, Any]:
    nodes, each = shape
    options = cluster.model_dump(include={"partition", "account", "qos", "mem", "constraint"})
    options |= {
        "time": cluster.minutes,
        "nodes": nodes,
        "ntasks-per-node": each,
        "cpus-per-task": cluster.cpus_per_rank,
        "requeue": True,
    }
    if cluster.gpus_per_node:
        options["gres"] = ":".join(filter(None, ["gpu", cluster.gpu_type, str(each)]))
    for option in cluster.sbatch_arg:
        name, _, value = option.removeprefix("--").partition("=")
        options[name] = value or True
    return {name: value for name, value in options.items() if value is not None}


def _srun_arguments(cluster: Cluster) -> list[str]:
    # srun does not inherit --cpus-per-task, and would leave the peers of a dead rank waiting.
    own = ["--kill-on-bad-exit=1", f"--cpus-per-task={cluster.cpus_per_rank}"]
    return own + list(cluster.srun_arg)


def _send(plan: Plan, arrays: Sequence[tuple[Shape, list[Run]]], cluster: Cluster) -> None:
    name = _fresh_name()
    # SLURM caps each array by itself. So they share the cap, or wait for each other if it's small.
    cap = cluster.max_parallel or _LONGEST_ARRAY * len(arrays)
    previous = None
    for index, (shape, runs) in enumerate(arrays):
        options = _sbatch_options(cluster, shape)
        if previous and cap < len(arrays):
            after = [options.get("dependency"), f"afterany:{previous}"]
            options["dependency"] = ",".join(filter(None, after))
        at_once = max(len(range(index, cap, len(arrays))), 1)
        arguments = [run.settings.with_absolute_paths().model_dump(mode="json") for run in runs]
        jobs = _send_array(plan.folder, cluster, options, name, at_once, run_task, arguments)
        for run, job in zip(runs, jobs, strict=True):
            log = os.path.relpath(job.paths.stderr, run.folder.path)
            Job(job.job_id, name, log).save(
                run.folder, settings=run.settings.model_dump(mode="json")
            )
        previous = jobs[0].job_id.partition("_")[0]


def _fresh_name() -> str:
    return f"dist-medoid-{uuid.uuid4().hex[:8]}"


def _send_array(
    folder: Path,
    cluster: Cluster,
    options: dict[str, Any],
    name: str,
    at_once: int,
    task: Callable[[dict[str, Any]], None],
    arguments: list[dict[str, Any]],
) -> list[submitit.Job[None]]:
    python = f"{shlex.quote(sys.executable)} -P"
    executor = submitit.SlurmExecutor(folder.absolute() / "slurm", python=python)
    executor.update_parameters(
        job_name=name,
        array_parallelism=at_once,
        signal_delay_s=cluster.warning_seconds,
        setup=list(cluster.setup),
        srun_args=_srun_arguments(cluster),
        additional_parameters={key.replace("-", "_"): value for key, value in options.items()},
    )
    # clean_env hides an enclosing allocation, but also the cluster's own address.
    kept = {
        key: os.environ[key] for key in ("SLURM_CONF", "SLURM_CONF_SERVER") if key in os.environ
    }
    try:
        with submitit.helpers.clean_env():
            os.environ.update(kept)
            return executor.map_array(task, arguments)
    except FailedJobError as error:
        raise UserError(f"sbatch refused the job: {str(error).strip()}") from None


def _show_job(cluster: Cluster, shape: Shape) -> None:
    options = _sbatch_options(cluster, shape).items()
    print("  sbatch", shlex.join(f"--{k}" if v is True else f"--{k}={v}" for k, v in options))
    for line in [*cluster.setup, f"srun {shlex.join(_srun_arguments(cluster))} ..."]:
        print(" ", line)


def _show(arrays: Sequence[tuple[Shape, list[Run]]], cluster: Cluster) -> None:
    for shape, runs in arrays:
        print(f"An array of {len(runs)} job(s):")
        _show_job(cluster, shape)
        rows = [[run.title, run.settings.rule, run.chunks, run.folder.path] for run in runs]
        print(plain_table(["Run", "Rule", "Chunks", "Folder"], rows), end="\n\n")
    limit = f", {cluster.max_parallel} at a time" if cluster.max_parallel else ""
    print(f"would submit {sum(len(runs) for _, runs in arrays)} run(s){limit}")
