"""A user's own torchrun-style script, as one rank of a SLURM job."""

import os
import signal
import subprocess
import sys
import time
import traceback
from contextlib import suppress
from pathlib import Path
from types import FrameType
from typing import Any

from ..._incident import VERDICT_FILE
from ..._inject import Injection
from ..._record.process import note_child
from ..console import run_program
from ..errors import BadDeviceError, UserError
from .logs import REQUEUE_FILE
from .slurm_env import records_of_this_attempt, set_rank_environment
from .verdicts import VOUCHED_STEP, step_to_resume_from

_SECONDS_TO_REQUEUE = 20


def check_script(path: Path) -> None:
    try:
        compile(path.read_bytes(), path, "exec")
    except OSError as error:
        raise UserError(f"can't read {path}: {error.strerror}") from None
    except (SyntaxError, ValueError) as error:
        details = "".join(traceback.format_exception_only(error)).rstrip()
        raise UserError(f"{path} is not valid Python:\n{details}") from None


def run_script(values: dict[str, Any]) -> None:
    if code := run_program(set_rank_environment) or _supervise(**values):
        sys.exit(code)


def _supervise(
    command: list[str],
    warning_seconds: int,
    attach: dict[str, Any] | None = None,
    folder: str | None = None,
) -> int:
    """Run the script. A warning or a preemption reaches it as SIGTERM, as under torchrun."""
    stops: list[int] = []
    signal.signal(signal.SIGUSR2, signal.SIG_IGN)  # SLURM may warn every process, and it inherits
    records = None if folder is None else records_of_this_attempt(Path(folder))
    injection = Injection(
        attach or {}, None if records is None else str(records), "attach" if attach else "time"
    )
    environment = injection.added_to(_environment())
    child = subprocess.Popen([sys.executable, "-u", *command], env=environment)

    def stop(number: int, _frame: FrameType | None) -> None:
        if not stops:
            if number != signal.SIGTERM:  # SLURM sends that one to the script itself
                child.terminate()
            signal.alarm(max(warning_seconds - _SECONDS_TO_REQUEUE, warning_seconds // 2, 1))
        stops.append(number)

    signal.signal(signal.SIGALRM, lambda *_: child.kill())
    for number in (signal.SIGUSR2, signal.SIGTERM):
        signal.signal(number, stop)
    code = child.wait()
    if code and records is not None:
        with suppress(OSError):
            note_child(records, child.pid, "ended", code)
    if code and not stops:
        time.sleep(1)  # SLURM's signal may reach the script before it reaches us
    if code and Path(os.environ.get(VERDICT_FILE, "")).is_file():
        return BadDeviceError.exit_code
    if stops:
        injection.leave("signal", signal.Signals(stops[0]).name)
        Path(os.environ[REQUEUE_FILE]).touch()
        return 0
    if code < 0:
        print(f"error: the script was killed by {signal.Signals(-code).name}", file=sys.stderr)
    return code if code >= 0 else 128 - code


def _environment() -> dict[str, str]:
    ours = os.environ
    ranks, nodes = int(ours["WORLD_SIZE"]), int(ours["SLURM_JOB_NUM_NODES"])
    step = step_to_resume_from(Path(ours[VERDICT_FILE])) if VERDICT_FILE in ours else None
    return {
        **({} if step is None else {VOUCHED_STEP: str(step)}),
        "OMP_NUM_THREADS": ours.get("SLURM_CPUS_PER_TASK", "1"),
        "TORCH_NCCL_ASYNC_ERROR_HANDLING": "1",
        **ours,
        "LOCAL_WORLD_SIZE": str(ranks // nodes),
        "GROUP_RANK": ours["SLURM_NODEID"],
        "GROUP_WORLD_SIZE": str(nodes),
        "ROLE_RANK": ours["RANK"],
        "ROLE_WORLD_SIZE": str(ranks),
        "TORCHELASTIC_RUN_ID": ours["SLURM_JOB_ID"],
        "TORCHELASTIC_RESTART_COUNT": ours.get("SLURM_RESTART_COUNT", "0"),
    }
