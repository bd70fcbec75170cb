"""Who is named when a job hangs or a rank is slow: by us, lm-resiliency and NVIDIA's extension.

pip install --no-deps lm-resiliency==0.2.0 nvidia-resiliency-ext==0.4.1 defusedxml nvidia-ml-py
python -m benchmarks.detection.waits hangs|slow

The layers sleep in place of computing, so that ranks which share a core still take equally long.
"""

import argparse
import ctypes
import logging
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial

import torch.distributed as dist

from benchmarks.detection.wait_watchers import FOR_HANGS, FOR_SLOW_RANKS, PATIENCE, SECTIONS, Job
from benchmarks.harness import is_rank, print_row, process_group

RANKS, WARM_UP, STEPS, HANG_SECONDS = 4, 12, 60, 3 * PATIENCE
SLEEP = partial(time.sleep, HANG_SECONDS)


def hold_the_gil() -> None:
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])  # which would end the call
    ctypes.PyDLL(None).sleep(HANG_SECONDS)
    signal.pthread_sigmask(signal.SIG_SETMASK, before)


# Where it strikes, what happens there, and whether on all ranks.
HANGS: dict[str, tuple[str, Callable[[], object], bool]] = {
    "One rank's loader": ("data", SLEEP, False),
    "One rank's forward": ("forward", SLEEP, False),
    "One rank's backward": ("backward", SLEEP, False),
    "A C call that holds the GIL": ("data", hold_the_gil, False),
    "All ranks' loaders": ("data", SLEEP, True),
}
SLOW: dict[str, dict[str, float]] = {
    "None": {},
    "Forward and backward, by 50%": {"forward": 1.5, "backward": 1.5},
    "Forward and backward, by 20%": {"forward": 1.2, "backward": 1.2},
    "Backward alone, by 50%": {"backward": 1.5},
    "The loader, 4 times": {"data": 4},
}


def named_by_any(job: Job, since: int) -> list[int]:
    reports: list[list[int]] = [[] for _ in range(RANKS)]
    dist.all_gather_object(reports, job.watcher.named()[since:])
    return sorted({rank for report in reports for rank in report})


def verdict(named: list[int], culprits: list[int]) -> str:
    if len(named) in (0, RANKS):
        return "all ranks" if named else "nobody"
    return "that rank" if named == culprits else f"wrong: {named}"


def hangs(names: list[str], trials: int) -> None:
    """A new job for each trial, since lm-resiliency carries one hang's figures into the next."""
    print_row("Watcher", *HANGS)
    for name in names:
        cells = []
        for section, hang, on_all in HANGS.values():
            found = []
            for culprit in range(trials):
                (job := Job(FOR_HANGS[name])).train(WARM_UP)
                since = len(job.watcher.named())
                if on_all or dist.get_rank() == culprit:
                    job.pace.hangs[section] = hang
                job.train(2)
                found.append(verdict(named_by_any(job, since), [culprit]))
                job.watcher.close()
            cells.append(", ".join(found))
        print_row(name, *cells)


def slow(names: list[str], trials: int) -> None:
    print_row("Watcher", *SLOW)
    for name in names:
        cells = []
        for factors in SLOW.values():
            found = []
            for culprit in range(trials):
                (job := Job(FOR_SLOW_RANKS[name])).train(WARM_UP)
                since, named, steps = len(job.watcher.named()), list[int](), 0
                job.pace.factors = factors if dist.get_rank() == culprit else {}
                while not named and steps < STEPS:
                    job.train(1)
                    named, steps = named_by_any(job, since), steps + 1
                job.watcher.close()
                culprits = [culprit] if factors else []
                found.append(verdict(named, culprits) + f" at {steps}" * bool(named))
            cells.append(", ".join(found))
        print_row(name, *cells)


def launch() -> None:
    """NVIDIA's check for hangs needs its own launcher, which is torchrun's in other respects."""
    options = {
        "nproc-per-node": RANKS,
        "rdzv-backend": "c10d",
        "rdzv-endpoint": "127.0.0.1:0",
        "local-addr": "127.0.0.1",
        "ft-rank-section-timeouts": ",".join(f"{section}:{PATIENCE}" for section in SECTIONS),
        "ft-workload-check-interval": 0.5,
        "ft-rank-termination-signal": "SIGUSR1",  # which a rank notes, and outlives
        "ft-enable-nic-monitor": False,
    }
    launcher = [sys.executable, "-m", "nvidia_resiliency_ext.fault_tolerance.launcher"]
    flags = [f"--{name}={value}" for name, value in options.items()]
    command = [*launcher, *flags, "-m", __spec__.name, *sys.argv[1:]]
    sys.exit(subprocess.call(command, env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"}))


def main() -> None:
    measures = {measure.__name__: measure for measure in (hangs, slow)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=measures)
    parser.add_argument("--watchers", nargs="+", choices=FOR_HANGS, default=list(FOR_HANGS))
    parser.add_argument("--trials", type=int, choices=range(1, RANKS + 1), default=2)
    arguments = parser.parse_args()
    if not is_rank():
        launch()
    logging.disable(logging.ERROR)
    with process_group():
        measures[arguments.measure](arguments.watchers, arguments.trials)


if __name__ == "__main__":
    main()
