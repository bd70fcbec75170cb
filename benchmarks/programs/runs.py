"""One run of one program, and what it leaves in its folder."""

import json
import os
import random
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from benchmarks.programs import schedule
from benchmarks.programs.catalog import PROGRAMS, Size
from benchmarks.programs.inputs import Inputs
from benchmarks.programs.truth import KINDS, Fault

RESULT = "result.json"
_HERE = Path(__file__).resolve().parent
_DIST_MEDOID = sys.executable, "-m", "dist_medoid"
_MOST_SECONDS = 300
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
    has_folder: bool = True  # for its incidents
    time_out: float | None = None  # of its groups, in place of the program's own


_AUDITS = f"--audit-every={schedule.AUDIT_EVERY}"
RUNS = {
    "stock": Run(2, 120, None),
    "watched": Run(2, 120, (_AUDITS,)),
    "faults": Run(2, 120, (_AUDITS,)),
    "guard": Run(4, 180, (_AUDITS, "--rule", "guard")),
    "plain": Run(2, 120, (), has_folder=False),
    "plain-faults": Run(2, 120, (), time_out=schedule.TIME_OUT_SECONDS),
    "exception": Run(2, 120, ()),
    "kill": Run(2, 120, ()),
    "leak": Run(2, 120, ()),
    "mismatch": Run(2, 120, (), time_out=schedule.TIME_OUT_SECONDS),
    "mismatch-of-4": Run(4, 120, (), time_out=schedule.TIME_OUT_SECONDS),
}


def draw_fault(program: str, name: str, ranks: int, seed: int) -> Fault | None:
    """The fatal fault of that run, if it has one."""
    if (kind := name.partition("-")[0]) not in KINDS:
        return None
    draw = random.Random(f"{program} {name} {seed}")
    return Fault(
        kind,
        draw.randrange(ranks),
        draw.choice(schedule.FATAL),
        "forward" if kind == "exception" else draw.choice(["forward", "update"]),
        draw.choice(["all_reduce", "barrier"]),
        draw.choice([1, 10_000_000]),
    )


def run(program: str, name: str, inputs: Inputs, folder: Path, seed: int) -> dict[str, Any]:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    kind, incidents = RUNS[name], folder / "incidents"
    job = PROGRAMS[program](inputs, Size(kind.ranks, kind.steps, folder / "output", kind.time_out))
    command = [*job.launcher, str(job.script), *shlex.split(job.flags)]
    if kind.options is not None:
        options = [f"--incidents={incidents}"] if kind.has_folder else []
        command = [*_DIST_MEDOID, "run", *options, *kind.options, "--", *command]
    fault, truth = draw_fault(program, name, job.ranks or kind.ranks, seed), folder / "truth.json"
    orders = {
        "run": name,
        "script": str(job.script),
        "folder": str(folder),
        "starts_its_ranks": job.starts_its_ranks,
        "shims": job.shims,
        "loader": job.loader,
        "updates": job.updates,
        "time_out": kind.time_out,
        "fault": fault and asdict(fault),
        "truth": str(truth),
    }
    pinned = inputs.checkouts / program / "site-packages"
    paths = [_HERE / "inside", _HERE.parents[1], pinned, os.environ.get("PYTHONPATH")]
    environment = _QUIET | job.environment
    environment |= {
        "BENCHMARK_ORDERS": json.dumps(orders),
        "BENCHMARK_RANKS": str(kind.ranks),
        "HF_DATASETS_CACHE": str(inputs.folder / "datasets"),
        "PYTHONPATH": os.pathsep.join(str(path) for path in paths if path),
    }
    directory = job.directory or folder
    line = shlex.join(["env", *(f"{key}={value}" for key, value in environment.items()), *command])
    (folder / "command.sh").write_text(f"cd {shlex.quote(str(directory))} && {line}\n")
    with (folder / "log").open("w") as log:
        process = subprocess.Popen(
            command, cwd=directory, env=os.environ | environment, stdout=log, stderr=log
        )
        try:
            process.wait(_MOST_SECONDS)
        except subprocess.TimeoutExpired:
            process.terminate()
    code, text = process.wait(), (folder / "log").read_text(errors="replace")
    result = {
        "exit": code,
        "is_refused": "can't apply" in text,
        "said": re.findall(r"dist-medoid: (.*)", text),
        "truth": json.loads(truth.read_text()) if truth.exists() else None,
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
