"""One job on all the ranks on offer: the doctor, or a user's own script."""

import os
import shlex
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ..console import one_line, say
from ..doctor.settings import REPORT, DoctorSettings
from ..errors import UserError
from ..incidents.contents import IN_A_RUN
from ..locks import exclusive
from ..trainer.folder import RunFolder
from .attaching import Attaching
from .cluster import Cluster
from .sbatch import JobArray, check_request
from .slurm import Job, queued_jobs, single_job_kind, warn_of_endless_waits


def submit_doctor(settings: DoctorSettings, cluster: Cluster, *, dry_run: bool) -> None:
    from ..doctor.examine import parse_faults
    from .task import run_doctor

    folder = settings.out or Path("runs/doctor")
    check_request(cluster, folder, wants_cpus=settings.device == "cpu", dry_run=dry_run)
    parse_faults(settings, cluster.ranks)
    changes = {"out": str(folder.absolute()), "device": cluster.device_for(settings.device)}
    values = settings.model_dump(mode="json") | changes
    _submit("doctor", run_doctor, values, folder, cluster, dry_run=dry_run)


def submit_script(
    command: Sequence[str],
    folder: Path,
    cluster: Cluster,
    attaching: Attaching | None,
    *,
    wants_cpus: bool,
    dry_run: bool,
) -> None:
    from .script import run_script

    check_request(cluster, folder, wants_cpus=wants_cpus, dry_run=dry_run)
    values: dict[str, Any] = {"command": list(command), "warning_seconds": cluster.warning_seconds}
    values["folder"] = str(folder)
    if attaching is not None:
        values["attach"] = attaching.options(folder / IN_A_RUN)
    _submit("script", run_script, values, folder, cluster, dry_run=dry_run)
    if dry_run:
        say(f"each would run: python {one_line(shlex.join(command))}")


def _submit(
    kind: str,
    task: Callable[[dict[str, Any]], None],
    values: dict[str, Any],
    path: Path,
    cluster: Cluster,
    *,
    dry_run: bool,
) -> None:
    batch = JobArray(path, cluster, (cluster.nodes, cluster.offered_per_node))
    folder = RunFolder(path)
    if dry_run:
        say(f"{batch.script()}\n\nwould submit one job of {cluster.ranks} rank(s)")
        return
    with exclusive(path, ".plan.lock"):
        ours = ("job.json", "settings.json", "comparison.json")
        if single_job_kind(path) != kind and any((path / name).exists() for name in ours):
            raise UserError(
                "\n".join(folder.damage()) or f"{path} holds another kind of job; use another --out"
            )
        if queued_jobs([folder]):
            raise UserError(f"the job in {path} has not ended yet: cancel it, or use another --out")
        if kind == "doctor":
            (path / REPORT).unlink(missing_ok=True)
        (job,) = batch.send(task, [values])
        log = os.path.relpath(job.paths.stderr, path)
        Job(job.job_id, batch.name, log, {kind: values}).save(folder)
    say(f"submitted job {job.job_id}\nfollow it with: dist-medoid status {shlex.quote(str(path))}")
    warn_of_endless_waits([folder])
