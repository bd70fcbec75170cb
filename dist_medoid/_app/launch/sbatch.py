"""The batch script of a job, and sending it through submitit."""

import logging
import os
import re
import shlex
import shutil
import sys
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import submitit
from submitit.core.utils import FailedJobError

from ..._incident import VERDICT_FILE
from ..console import one_line
from ..errors import UserError
from ..files import writing
from .cluster import Cluster
from .logs import ENDED, REQUEUE_FILE, SETUP_FAILED, STARTED
from .slurm import partition_has_gpus
from .verdicts import REQUEUE_WITHOUT_THE_HOST

log = logging.getLogger(__name__)
JobShape = tuple[int, int]  # nodes, and ranks a node

# Not `set -e`, which would also act inside `module` and `conda activate`, and break them.
_STOP_IF_SETUP_FAILS = f"""\
setup_failed() {{
  [[ ${{#BASH_SOURCE[@]}} -le 2 ]] || return 0  # inside a sourced file
  echo "{SETUP_FAILED} with code $1: $(sed -n "$2p" "$0")" >&2
  exit "$1"
}}
trap 'setup_failed $? $LINENO' ERR"""
_JOB = "job=${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}"
# Here and not in a task: every rank has saved by now, and a task's container may lack scontrol.
# A job that is no longer running was cancelled, or is being requeued by SLURM itself.
_REQUEUE_IF_ASKED = f"""\
code=$?
is_running() {{ ! scontrol show job "$job" | grep JobState= | grep -qv JobState=RUNNING; }}
{REQUEUE_WITHOUT_THE_HOST}
if ! rm "${REQUEUE_FILE}" 2>/dev/null || [[ $code != 0 ]]; then
  echo "{ENDED} $code" >&2
elif is_running; then
  echo "requeueing job $job" >&2
  scontrol requeue "$job" || echo "error: stopped, and could not requeue; submit it again" >&2
fi
exit $code"""


class _Executor(submitit.SlurmExecutor):
    @classmethod
    def affinity(cls) -> int:
        return 2  # a dry run needs no SLURM

    def script(self) -> str:
        return self._make_submission_file_text(self._submitit_command_str, "")


@dataclass(frozen=True)
class JobArray:
    """One sbatch submission of one or more jobs, all with the same nodes and ranks."""

    folder: Path
    cluster: Cluster
    shape: JobShape
    name: str = field(default_factory=lambda: f"dist-medoid-{uuid.uuid4().hex[:8]}")
    at_once: int = 1
    after: str | None = None  # a job that must end first

    def script(self, jobs: int = 1) -> str:
        executor = self._executor(self._gpu_requests()[0])
        executor.parameters["map_count"] = jobs if jobs > 1 else None  # as map_array does
        return executor.script()

    def send(
        self, task: Callable[[dict[str, Any]], None], arguments: list[dict[str, Any]]
    ) -> list[submitit.Job[None]]:
        # clean_env hides an enclosing allocation, but also the cluster's own address.
        kept = {k: os.environ[k] for k in ("SLURM_CONF", "SLURM_CONF_SERVER") if k in os.environ}
        refusals: dict[str, None] = {}
        for request in self._gpu_requests():
            try:
                with submitit.helpers.clean_env(), writing(self.folder):
                    os.environ.update(kept)
                    return self._executor(request).map_array(task, arguments)
            except FailedJobError as error:
                refusals[" ".join(str(error).split())] = None
                if not re.search(r"gres|--gpus", str(error), re.IGNORECASE):
                    break
        raise UserError(f"sbatch refused the job: {'; '.join(refusals)}")

    def _gpu_requests(self) -> list[dict[str, str]]:
        """List the ways to ask for the GPUs, since a site may allow only one."""
        cluster, (nodes, each) = self.cluster, self.shape
        if not cluster.gpus_per_node or cluster.asks_for_gpus_itself:
            return [{}]
        kind = f"{cluster.gpu_type}:" if cluster.gpu_type else ""
        return [
            {"gres": f"gpu:{kind}{each}"},
            {"gpus-per-node": f"{kind}{each}"},
            {"gpus": f"{kind}{nodes * each}"},
        ]

    def _options(self, gpus: dict[str, str]) -> dict[str, Any]:
        cluster, (nodes, each) = self.cluster, self.shape
        options = cluster.model_dump(include={"partition", "account", "qos", "mem", "constraint"})
        options |= gpus | {
            "time": cluster.minutes,
            "nodes": nodes,
            "ntasks-per-node": each,
            "cpus-per-task": cluster.cpus_per_rank,
            "requeue": True,
        }
        for option in cluster.sbatch_arg:
            name, _, value = option.removeprefix("--").partition("=")
            adds = name == "gres" and name in options and not cluster.asks_for_gpus_itself
            options[name] = f"{options[name]},{value}" if adds else value or True
        if self.after:
            waits = [options.get("dependency"), f"afterany:{self.after}"]
            options["dependency"] = ",".join(filter(None, waits))
        return {k.replace("-", "_"): value for k, value in options.items() if value is not None}

    def _executor(self, gpus: dict[str, str]) -> _Executor:
        cluster, folder = self.cluster, self.folder.absolute() / "slurm"
        setup = (
            [_STOP_IF_SETUP_FAILS, *cluster.setup, "trap - ERR; set +e"] if cluster.setup else []
        )
        logs = shlex.quote(str(folder))
        marker = f"{logs}/${{SLURM_JOB_ID}}_${{SLURM_RESTART_COUNT:-0}}.requeue"
        safe_path = ["-P"] if sys.version_info >= (3, 11) else []  # no user's file shadows ours
        executor = _Executor(folder, python=shlex.join([sys.executable, *safe_path]))
        executor.update_parameters(
            job_name=self.name,
            array_parallelism=self.at_once,
            signal_delay_s=cluster.warning_seconds,
            wckey=None,  # submitit's own, which a site that tracks them refuses
            setup=[
                f'echo "{STARTED} $SLURM_JOB_NODELIST" >&2',
                *setup,
                _JOB,
                f"export {REQUEUE_FILE}={marker}",
                f"export {VERDICT_FILE}={logs}/$job.${{SLURM_RESTART_COUNT:-0}}.verdict",
            ],
            teardown=[_REQUEUE_IF_ASKED],
            # srun does not inherit --cpus-per-task, and would leave a dead rank's peers waiting.
            srun_args=[
                "--kill-on-bad-exit=1",
                f"--cpus-per-task={cluster.cpus_per_rank}",
                *cluster.srun_arg,
            ],
            additional_parameters=self._options(gpus),
        )
        return executor


def check_request(cluster: Cluster, folder: Path, *, wants_cpus: bool, dry_run: bool) -> None:
    if not dry_run and shutil.which("sbatch") is None:
        raise UserError(
            "SLURM is not on this machine: sbatch is not on the PATH. To run here, add --local."
        )
    # SLURM may send the warning up to a minute early.
    if cluster.minutes * 60 < cluster.warning_seconds + 60:
        raise UserError(
            f"--time {cluster.time} is {cluster.minutes} minute(s), which leaves no time to train: "
            "it must be a minute over --warning-seconds"
        )
    if cluster.gpus_per_node and cluster.offered_per_node > cluster.gpus_per_node:
        raise UserError("--ranks-per-node is more than --gpus-per-node, and each rank needs a GPU")
    # SLURM reads % and \ in a log's path as patterns, and a line break ends its #SBATCH line.
    if re.search(r"[%\\]", path := one_line(folder.absolute())):
        raise UserError(
            f"SLURM can't keep logs in {path}, as it holds %, \\ or a control character; "
            "use another --out"
        )
    if cluster.gpu_type and not cluster.gpus_per_node:
        raise UserError("--gpu-type alone asks for no GPU: add --gpus-per-node")
    if cluster.gpus_per_node or cluster.asks_for_gpus_itself or wants_cpus:
        return
    names = f"{cluster.partition} {cluster.qos} {cluster.constraint}"
    names_a_gpu = re.search(r"gpu|\b[abhlv]\d\d+\b", names, re.IGNORECASE)
    if names_a_gpu or partition_has_gpus(cluster.partition):
        log.warning(
            "warning: this asks for no GPU, so it would run on CPUs. Add --gpus-per-node N, or "
            "--device cpu if that is meant."
        )
