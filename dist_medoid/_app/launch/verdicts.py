"""Going on without a host whose device an audit has convicted.

The library writes the verdict where the batch script has told it to. The script then requeues the
job, since every rank has ended by then, and a task's container may lack scontrol.
"""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..._incident import PASSED_SUFFIX, STALL_SUFFIX, VERDICT_FILE
from ..console import one_line
from ..errors import BadDeviceError

MOST_REQUEUES = 3
VOUCHED_STEP = "DIST_MEDOID_VOUCHED_STEP"  # for a user's script, after such a requeue

# Only a pending job's exclusions can change, and requeueing it sends this script SIGTERM.
# A requeued job waits for two minutes as a rule, so it can't start in between.
# A job that could never start without the host is not left in the queue.
REQUEUE_WITHOUT_THE_HOST = f"""\
if [[ $code != 0 && -s ${VERDICT_FILE} ]] && is_running; then
  code={BadDeviceError.exit_code}  # srun gives the highest, which may be a killed rank's
  hosts=$(sed -n 's/.*"hosts": \\[\\([^]]*\\)\\].*/\\1/p' "${VERDICT_FILE}" |
    tr -cd 'A-Za-z0-9._,-')
  earlier=("${{{VERDICT_FILE}%.*.verdict}}".*.verdict)
  before=$(scontrol show job "$job" | sed -n 's/.*ExcNodeList=\\([^ (]\\+\\).*/\\1,/p')
  if (( ${{#earlier[@]}} > {MOST_REQUEUES} )); then
    :
  elif ! refusal=$(sbatch --test-only --exclude="$before$hosts" "$0" 2>&1); then
    echo "without $hosts, SLURM could not run this job: ${{refusal##*: }}" |
      tee "${VERDICT_FILE}.refused" >&2
  else
    trap '' TERM
    echo "requeueing job $job without $hosts" >&2
    scontrol requeue "$job" && scontrol update JobId="$job" ExcNodeList="$before$hosts" &&
      touch "${VERDICT_FILE}.requeued" && exit $code
    echo "error: could not requeue the job without $hosts; submit it again, and exclude that" >&2
  fi
fi"""


def read_verdict(path: Path) -> dict[str, Any] | None:
    with suppress(OSError, ValueError, KeyError, TypeError):
        stored = json.loads(path.read_bytes())
        hosts, step = ", ".join(stored["hosts"]), int(stored["vouched_step"])
        found = {"hosts": hosts, "vouched_step": step, "message": str(stored["message"])}
        return found | {"step": int(stored.get("step", step))}
    return None


def step_to_resume_from(coming: Path) -> int | None:
    """After a verdict, until a later attempt has passed an audit beyond the faulty steps."""
    (job, attempt, _), passed = coming.name.rsplit(".", 2), 0
    for earlier in reversed(range(int(attempt))):
        path = coming.with_name(f"{job}.{earlier}.verdict")
        if (verdict := read_verdict(path)) is not None:
            return None if passed > verdict["step"] else max(passed, int(verdict["vouched_step"]))
        with suppress(OSError, ValueError):
            passed = max(passed, int(path.with_suffix(PASSED_SUFFIX).read_text()))
    return None


def describe_verdicts(logs: Path, job_id: str) -> list[str]:
    lines: list[str] = []
    for path in _by_attempt(logs, job_id, ".verdict"):
        if (verdict := read_verdict(path)) is None:
            continue
        outcome = f"Not requeued, which is done {MOST_REQUEUES} times at most."
        if path.with_name(f"{path.name}.requeued").exists():
            outcome = (
                f"Requeued without {verdict['hosts']}, to go on from step "
                f"{verdict['vouched_step']:,} or before."
            )
        elif (refused := path.with_name(f"{path.name}.refused")).exists():
            outcome = f"Not requeued: {refused.read_text(errors='replace').strip()}."
        elif len(lines) < MOST_REQUEUES:
            outcome = "Not requeued."
        lines.append(one_line(f"{verdict['message']} {outcome}"))
    return lines


def describe_stall(logs: Path, job_id: str) -> list[str]:
    """The latest that did not pass."""
    for path in _by_attempt(logs, job_id, STALL_SUFFIX)[-1:]:
        with suppress(OSError):
            return [one_line(path.read_text(errors="replace").strip())]
    return []


def _by_attempt(logs: Path, job_id: str, suffix: str) -> list[Path]:
    return sorted(logs.glob(f"{job_id}.*{suffix}"), key=lambda path: (len(path.name), path.name))
