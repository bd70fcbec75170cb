"""One run of one program, and what it leaves in its folder."""

import json
import os
import shlex
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.programs import schedule
from benchmarks.programs.catalog import PROGRAMS, Size
from benchmarks.programs.inputs import Inputs

RESULT = "result.json"
_HERE = Path(__file__).resolve().parent
_DIST_MEDOID = sys.executable, "-m", "dist_medoid"
_QUIET = {
    "OMP_NUM_THREADS": "1",
    "TORCHINDUCTOR_COMPILE_THREADS": "1",
    "TOKENIZERS_PARALLELISM": "false",
    "GLOO_SOCKET_IFNAME": "lo",
    "HF_HUB_OFFLINE": "1",
    "HF_HUB_DISABLE_TELEMETRY": "1",
    "WANDB_MODE": "disabled",
}


@dataclass(frozen=True)
class Run:
    ranks: int
    steps: int
    options: tuple[str, ...] | None  # of `dist-medoid run`


RUNS = {
    "stock": Run(2, 120, None),
    "watched": Run(2, 120, ()),
    "faults": Run(2, 120, ()),
    "guard": Run(4, 180, ("--rule", "guard")),
}


def run(program: str, name: str, inputs: Inputs, folder: Path) -> dict[str, Any]:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    kind, incidents = RUNS[name], folder / "incidents"
    job = PROGRAMS[program](inputs, Size(kind.ranks, kind.steps, folder / "output"))
    command = [*job.launcher, str(job.script), *shlex.split(job.flags)]
    if kind.options is not None:
        options = f"--incidents={incidents}", f"--audit-every={schedule.AUDIT_EVERY}"
        command = [*_DIST_MEDOID, "run", *options, *kind.options, "--", *command]
    orders = {
        "run": name,
        "script": str(job.script),
        "folder": str(folder),
        "shims": job.shims,
        "loader": job.loader,
        "updates": job.updates,
    }
    environment = _QUIET | job.environment
    environment |= {
        "BENCHMARK_ORDERS": json.dumps(orders),
        "HF_DATASETS_CACHE": str(inputs.folder / "datasets"),
        "PYTHONPATH": os.pathsep.join(map(str, [_HERE / "inside", _HERE.parents[1]])),
    }
    directory = job.directory or folder
    line = shlex.join(["env", *(f"{key}={value}" for key, value in environment.items()), *command])
    (folder / "command.sh").write_text(f"cd {shlex.quote(str(directory))} && {line}\n")
    with (folder / "log").open("w") as log:
        ended = subprocess.run(
            command, cwd=directory, env=os.environ | environment, stdout=log, stderr=log
        )
    result = {
        "exit": ended.returncode,
        "is_refused": "can't apply" in (folder / "log").read_text(errors="replace"),
        "updates": job.updates,
        "ranks": [json.loads(file.read_text()) for file in sorted(folder.glob("rank-*.json"))],
        "report": _read(incidents) if incidents.exists() else None,
    }
    (folder / RESULT).write_text(json.dumps(result, indent=1))
    return result


def _read(incidents: Path) -> Any:
    command = [*_DIST_MEDOID, "incidents", str(incidents), "--json"]
    read = subprocess.run(command, cwd=_HERE.parents[1], capture_output=True, text=True)
    return json.loads(read.stdout or "null")
