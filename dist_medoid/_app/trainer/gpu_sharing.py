"""Several ranks on one GPU, which tests a job but does not make it quicker.

NCCL refuses two ranks on a GPU only if it takes them for one host's. So each poses as a host of its
own, and they talk through sockets. Where a trial shows that this fails, gloo carries the tensors.
"""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from functools import cache

import torch

BACKEND_VARIABLE = "DIST_MEDOID_SHARED_BACKEND"  # in place of the trial
_TRIAL_SECONDS = 90
_TRIAL = """
import sys, torch, torch.distributed as dist
device, backend, store, rank = sys.argv[1:]
torch.accelerator.set_device_index(torch.device(device).index)
dist.init_process_group(backend, f"file://{store}", rank=int(rank), world_size=2)
dist.all_reduce(values := torch.ones(1 << 18, device=device))
assert bool((values == 2).all())
dist.destroy_process_group()
"""


def as_its_own_host(rank: int, *, on_one_machine: bool = True) -> dict[str, str]:
    """Return the variables that make a rank its own host. NCCL reads them only once."""
    loopback = {"NCCL_SOCKET_IFNAME": "lo", "NCCL_IB_DISABLE": "1"} if on_one_machine else {}
    return {"NCCL_HOSTID": f"dist-medoid-rank-{rank}"} | loopback


def backend_for_sharing(device: torch.device, own_backend: str) -> str:
    """Choose the device's own backend if ranks can share the device over it, or else gloo."""
    if forced := os.environ.get(BACKEND_VARIABLE):
        return forced
    return own_backend if _passes_trial(device, own_backend) else "gloo"


@cache
def _passes_trial(device: torch.device, backend: str) -> bool:
    """Try an all-reduce, in new processes since NCCL may fail by hanging or by aborting."""
    inherited = {key: value for key, value in os.environ.items() if "TORCHELASTIC" not in key}
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", _TRIAL, str(device), backend, f"{folder}/store"]
        processes = [
            subprocess.Popen(
                [*command, str(rank)],
                cwd=folder,
                env=inherited | as_its_own_host(rank),
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
            for rank in range(2)
        ]
        deadline = time.monotonic() + _TRIAL_SECONDS
        try:
            with suppress(subprocess.TimeoutExpired):
                return not any(each.wait(deadline - time.monotonic()) for each in processes)
            return False
        finally:
            for process in processes:
                process.kill()
                process.wait()
