"""Each rank's host and GPU, and the placements that can't work."""

import socket
import uuid
from collections.abc import Sequence
from typing import NamedTuple

import torch


class RankPlacement(NamedTuple):
    host: str
    gpu: str = ""  # its UUID, if any: SLURM may show every task a different GPU as number 0
    problem: str | None = None

    @classmethod
    def of(cls, device: torch.device, problem: str | None = None) -> "RankPlacement":
        return cls(socket.gethostname(), "" if device.type == "cpu" else _uuid(device), problem)


def _uuid(device: torch.device) -> str:
    """Return the GPU's UUID, or else a random one, so that it is never taken for another."""
    properties = torch.get_device_module(device).get_device_properties(device)
    return str(getattr(properties, "uuid", uuid.uuid4()))


def count_devices(placements: Sequence[RankPlacement]) -> int:
    """Count the devices, which are fewer than the ranks if some share a GPU."""
    return len({(each.host, each.gpu or rank) for rank, each in enumerate(placements)})


def find_problem(placements: Sequence[RankPlacement], *, may_share: bool = False) -> str | None:
    for rank, placement in enumerate(placements):
        if placement.problem is not None:
            return placement.problem if rank == 0 else f"rank {rank}: {placement.problem}"
    taken: dict[tuple[str, str], int] = {}
    for rank, placement in enumerate(placements):
        if not placement.gpu and any(other.gpu for other in placements):
            return (
                f"rank {rank} on {placement.host} found no GPU, while other ranks did: check that "
                "node's driver, or use --device cpu"
            )
        first = taken.setdefault((placement.host, placement.gpu), rank)
        if placement.gpu and first != rank and not may_share:
            return (
                f"ranks {first} and {rank} on {placement.host} would share a GPU: start one rank a "
                "GPU, or give --share-gpus"
            )
    return None
