"""All that one GPU can show, in parts of under 10 minutes each, the most telling first.

python tests/device/gpu_check.py [PART ...] [--simulated] [--out runs/gpu]

It installs nothing, and needs torch, NumPy, pytest and psutil. What lacks another package is
skipped, by name. Ranks share the GPU if there are too few. Each part writes NUMBER-PART.md.
"""

import argparse
import os
import platform
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
SECONDS = 570  # for a part


def tests(*files):
    return ["pytest", "-ra", "--tb=short", "--durations=5", *(f"tests/device/{f}" for f in files)]


def speed(*measures):
    return ["benchmarks.speed.run", *measures]


PARTS = {
    "kernels": [tests("test_kernels.py"), speed("kernels")],
    "rules": [tests("test_gpus.py", "test_adapters.py")],
    "watching": [tests("test_watching.py", "test_other_reducers.py")],
    "commands": [tests("test_commands.py")],
    "paper": [tests("test_paper.py")],
    "speed": [speed("one-process", "steps", "memory")],
    "trainer": [speed("trainer")],
}
ABOUT = """
import torch
from dist_medoid._app.trainer.gpu_sharing import backend_for_sharing
from dist_medoid._app.trainer.ranks import backend_for, choose_device
device = choose_device("gpu")
module = torch.get_device_module(device)
print(f"{module.device_count()} x {module.get_device_name(device)}, torch {torch.__version__}")
print(backend_for_sharing(device, backend_for(device)))
"""


def build_the_c_kernel():
    """A checkout that was never installed lacks it, and the host's work would be timed too slow."""
    kernels = ROOT / "dist_medoid/_kernels"
    if not list(kernels.glob("_passes*.so")) and shutil.which("cc"):
        flags = ["-O3", "-ffp-contract=fast", "-shared", "-fPIC", "-o", kernels / "_passes.abi3.so"]
        subprocess.run(["cc", *kernels.glob("c/*.c"), *flags, "-lm"], check=False)


def run(command, environment, report, deadline):
    """Whether it passed. Its output goes to the report as it comes, in case it is cut short."""
    print(f"\n`python -m {' '.join(command)}`\n\n```text", file=report, flush=True)
    process = subprocess.Popen(
        [sys.executable, "-u", "-m", *command],
        cwd=ROOT,
        env=environment,
        stdout=report,
        stderr=subprocess.STDOUT,
        start_new_session=True,
    )
    try:
        process.wait(max(deadline - time.monotonic(), 0))
    except subprocess.TimeoutExpired:
        print("\nOut of time.", file=report)
    finally:
        for number in (signal.SIGINT, signal.SIGKILL):  # after the first, pytest still reports
            with suppress(ProcessLookupError, subprocess.TimeoutExpired):
                os.killpg(process.pid, number)
                process.wait(15)
    print("```", file=report, flush=True)
    return process.returncode == 0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--simulated", action="store_true", help="rehearse on one simulated device")
    parser.add_argument("--out", type=Path, default=ROOT / "runs/gpu")
    arguments = parser.parse_args()
    if strangers := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown parts: {', '.join(strangers)}")
    if missing := [name for name in ("torch", "numpy", "pytest", "psutil") if not find_spec(name)]:
        sys.exit(f"{sys.executable} lacks {', '.join(missing)}")

    paths = [ROOT]
    if arguments.simulated:
        paths += [ROOT / "tests", ROOT / "tests/device/autoload"]
    paths = os.pathsep.join(map(str, filter(None, [*paths, os.environ.get("PYTHONPATH")])))
    environment = os.environ | {"PYTHONPATH": paths, "SIM_DEVICES": "1"}
    environment["PYTEST_ADDOPTS"] = f"-m {'sim' if arguments.simulated else 'cuda'}"
    build_the_c_kernel()
    began = time.monotonic()
    about = subprocess.run([sys.executable, "-c", ABOUT], env=environment, capture_output=True)
    if about.returncode:
        sys.exit(f"{about.stderr.decode().splitlines()[-1]}\nTo rehearse, give --simulated.")
    *_, device, backend = about.stdout.decode().splitlines()
    environment["DIST_MEDOID_SHARED_BACKEND"] = backend
    header = f"{device}, Python {platform.python_version()}. Ranks share it over {backend}."
    print(header)

    arguments.out.mkdir(parents=True, exist_ok=True)
    failed = []
    for number, (name, commands) in enumerate(PARTS.items(), 1):
        if name not in (arguments.parts or PARTS):
            continue
        with (path := arguments.out / f"{number}-{name}.md").open("w") as report:
            print(f"# {name}\n\n{header}", file=report)
            passes = [run(command, environment, report, began + SECONDS) for command in commands]
            verdict = f"{'Passed' if all(passes) else 'FAILED'} in {time.monotonic() - began:.0f} s"
            print(f"\n{verdict}.", file=report)
        print(f"{name}: {verdict}. See {path}", flush=True)
        failed += [] if all(passes) else [name]
        began = time.monotonic()
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
