"""Giving a SLURM task the environment variables that torchrun would."""

import json
import os
import re
import socket
import time
from contextlib import suppress
from pathlib import Path

import submitit

from ..._record import RECORDS
from ..errors import UserError
from ..files import write_atomically
from ..incidents.contents import IN_A_RUN
from .slurm import call

_PORTS = range(20_000, 30_000)  # below those that the kernel hands out
_TIMEOUT_SECONDS = 600


def set_rank_environment() -> None:
    """Set RANK, MASTER_ADDR and so on. submitit's own helper hides GPUs, and checks no port."""
    job = submitit.JobEnvironment()
    os.environ.update(
        RANK=str(job.global_rank),
        LOCAL_RANK=str(job.local_rank),
        WORLD_SIZE=str(job.num_tasks),
    )
    if node := os.environ.get("SLURMD_NODENAME"):  # the name by which it can be left out
        os.environ["DIST_MEDOID_HOST"] = node
    # srun's own port tells this attempt from an earlier one with the same job id.
    attempt = [os.environ.get(f"SLURM_{key}", "0") for key in ("RESTART_COUNT", "SRUN_COMM_PORT")]
    address_file = job.paths.folder / f"{job.job_id}_{'_'.join(attempt)}.address"
    if job.global_rank == 0:
        port = _free_port(int(os.environ["SLURM_JOB_ID"]))
        place = [_node_address(job.hostnames[0]) or socket.gethostname(), port]
        write_atomically(address_file, json.dumps(place).encode())
    host, port = _wait_for_address(address_file)
    os.environ.update(MASTER_ADDR=_reachable(host), MASTER_PORT=str(port))


def _free_port(job_id: int) -> int:
    """Find a free port. Jobs on one node start from different ones, so that they don't race."""
    for offset in range(len(_PORTS)):
        port = _PORTS[(job_id + 97 * offset) % len(_PORTS)]
        both = socket.has_dualstack_ipv6()
        family = socket.AF_INET6 if both else socket.AF_INET
        with (
            suppress(OSError),
            socket.create_server(("", port), family=family, dualstack_ipv6=both),
        ):
            return port
    raise UserError(f"no port from {_PORTS[0]} to {_PORTS[-1]} is free on {socket.gethostname()}")


def _node_address(name: str) -> str | None:
    """Ask SLURM for a node's address. None under PrivateData, or if there is no scontrol."""
    with suppress(UserError):
        if found := re.search(r"\bNodeAddr=(\S+)", call("scontrol", "show", "node", name)):
            return found[1]
    return None


def _reachable(host: str) -> str:
    try:
        socket.getaddrinfo(host, None)
    except OSError:  # srun runs on the first node too, and SLURM has seen where it called from
        return os.environ.get("SLURM_LAUNCH_NODE_IPADDR", host)
    return host


def _wait_for_address(address_file: Path) -> tuple[str, int]:
    deadline = time.monotonic() + _TIMEOUT_SECONDS
    while address_file not in address_file.parent.iterdir():  # NFS would remember a failed open
        if time.monotonic() > deadline:
            raise UserError(f"rank 0 never wrote {address_file}: do the nodes share that folder?")
        time.sleep(0.2)
    host, port = json.loads(address_file.read_bytes())
    return host, port


def records_of_this_attempt(run: Path) -> Path:
    """Where this job's ranks keep their records, from which `status` tells how it ended."""
    attempt = "-".join(os.environ.get(f"SLURM_{key}", "0") for key in ("JOB_ID", "RESTART_COUNT"))
    return run.absolute() / IN_A_RUN / RECORDS / attempt
