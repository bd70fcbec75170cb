"""Where each rank sits, and the seatings that can't work."""

import json
import socket
import uuid
from collections.abc import Sequence
from dataclasses import astuple, dataclass

import torch


@dataclass(frozen=True)
class Seat:
    host: str
    gpu: str = ""  # its UUID, if any: SLURM may show every task a different GPU as number 0
    problem: str | None = None

    @classmethod
    def of(cls, device: torch.device, problem: str | None = None) -> "Seat":
        return cls(socket.gethostname(), "" if device.type == "cpu" else _uuid(device), problem)

    def to_json(self) -> str:
        return json.dumps(astuple(self))

    @classmethod
    def from_json(cls, text: bytes) -> "Seat":
        return cls(*json.loads(text))


def _uuid(device: torch.device) -> str:
    """One that has none gets a random one, and is never taken for another."""
    properties = torch.get_device_module(device).get_device_properties(device)
    return str(getattr(properties, "uuid", uuid.uuid4()))


def count_devices(seats: Sequence[Seat]) -> int:
    """Fewer than the seats, if some share a GPU."""
    return len({(seat.host, seat.gpu or rank) for rank, seat in enumerate(seats)})


def find_problem(seats: Sequence[Seat], *, may_share: bool = False) -> str | None:
    for rank, seat in enumerate(seats):
        if seat.problem is not None:
            return seat.problem if rank == 0 else f"rank {rank}: {seat.problem}"
    taken: dict[tuple[str, str], int] = {}
    for rank, seat in enumerate(seats):
        if not seat.gpu and any(other.gpu for other in seats):
            return (
                f"rank {rank} on {seat.host} found no GPU, while other ranks did: check that "
                "node's driver, or use --device cpu"
            )
        first = taken.setdefault((seat.host, seat.gpu), rank)
        if seat.gpu and first != rank and not may_share:
            return (
                f"ranks {first} and {rank} on {seat.host} would share a GPU: start one rank a "
                "GPU, or give --share-gpus"
            )
    return None
