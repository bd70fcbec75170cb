"""Driving the command line, and reading what it wrote."""

import io
import json
import os
import runpy
import subprocess
import sys
import time
from contextlib import redirect_stdout
from pathlib import Path

import psutil

from dist_medoid._app.cli import main

from ranks import exit_codes, on_ranks, started

ROOT = Path(__file__).parent.parent
BIN = Path(sys.executable).parent
QUICK = ["--batch-size=32", "--threads=1", "--eval-samples=50", "--device=cpu"]


def cli(*arguments):
    """Run a command in this process, and return its exit code."""
    try:
        main([str(argument) for argument in arguments])
    except SystemExit as end:
        return end.code
    raise AssertionError("main must exit")


def shell(program, *arguments, code=0, timeout=400, **options):
    command = [sys.executable if program == "python" else BIN / program]
    if program == "dist-medoid" and not command[0].exists():  # a checkout that is not installed
        command = [sys.executable, "-m", "dist_medoid"]
    result = subprocess.run(
        [*command, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=timeout,
        **options,
    )
    assert result.returncode == code, result.stdout + result.stderr
    return result


def cli_apart(*arguments):
    """What a command prints in a new process, without the wait for its imports."""
    ((code, printed),) = on_ranks(_capture_cli, 1, arguments, backend=None)
    assert code == 0, printed
    return printed


def _capture_cli(_rank, arguments):
    with redirect_stdout(printed := io.StringIO()):
        return cli(*arguments), printed.getvalue()


def output_of(script, ranks, folder, *arguments):
    """What a script's first rank prints. This is torchrun without the wait for its imports."""
    return on_ranks(_run_script, ranks, script, folder, arguments, backend=None)[0]


def _run_script(_rank, script, folder, arguments):
    os.chdir(folder)
    os.environ.update(CUDA_VISIBLE_DEVICES="", TORCHELASTIC_RUN_ID="test", GROUP_RANK="0")
    sys.path.insert(0, str(script.parent))
    sys.argv = [str(script), *map(str, arguments)]
    with redirect_stdout(printed := io.StringIO()):
        runpy.run_path(str(script), run_name="__main__")
    return printed.getvalue()


def training(out, *flags, ranks=1):
    """A context with the ranks of a quick run going on."""
    return started(_train, ranks, ["train", *QUICK, f"--out={out}", *map(str, flags)])


def train(out, *flags, ranks=1):
    """The summary of a quick run."""
    with training(out, *flags, ranks=ranks) as processes:
        assert exit_codes(processes) == [0] * ranks
    return summary(out)


def _train(arguments):
    main(arguments)


def summary(out):
    return json.loads((out / "summary.json").read_text())


def metrics(out):
    path = out / "metrics.jsonl"
    return list(map(json.loads, path.read_text().split("\n")[:-1])) if path.exists() else []


def wait_until(condition, timeout=180):
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)
    return result


def wait_for_step(out, step):
    path = out / "metrics.jsonl"
    wait_until(lambda: path.exists() and path.read_bytes().count(b"\n") >= step)


def assert_ended_like(out, undisturbed):
    ours = summary(out)
    assert ours["status"] == "finished"
    assert ours["weights_sha256"] == undisturbed["weights_sha256"]
    assert [row["step"] for row in metrics(out)] == list(range(1, undisturbed["steps"] + 1))


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def wandb_ids(out):
    """The run id of each W&B session in `out`. A second one in the same second gets a suffix."""
    return [path.name.split("-")[3] for path in out.glob("wandb/offline-run-*")]


def path_with_our_programs():
    return f"{BIN}{os.pathsep}{os.environ['PATH']}"
