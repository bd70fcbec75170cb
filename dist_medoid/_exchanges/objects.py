"""Moving Python objects between the ranks of a wire. Each call waits for the device."""

import pickle
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .wire import Wire, aligned

T = TypeVar("T")


def broadcast_object(wire: Wire, own: T, source: int) -> T:
    if wire.size == 1:
        return own
    content = _pickled(own if wire.rank == source else None).to(wire.device)
    wire.broadcast([length := torch.full((1,), len(content), device=wire.device)], source)
    content = content if wire.rank == source else content.new_empty(int(length))
    wire.broadcast([content], source)
    return own if wire.rank == source else _unpickled(content)


def objects_everywhere(wire: Wire, own: T) -> list[T]:
    return _gathered(wire, own, wire.gather_everywhere)


def objects_on_root(wire: Wire, own: T) -> list[T]:
    """Meaningful on the root only."""
    return _gathered(wire, own, wire.gather_on_root)


def _gathered(wire: Wire, own: T, gather: Callable[[Tensor], Tensor]) -> list[T]:
    if wire.size == 1:
        return [own]
    content = _pickled(own).to(wire.device)
    lengths = wire.gather_everywhere(torch.full((1,), len(content), device=wire.device))
    padding = aligned(int(lengths.max()), content) - len(content)  # which pickle passes over
    return list(map(_unpickled, gather(torch.nn.functional.pad(content, (0, padding)))))


def _pickled(value: object) -> Tensor:
    return torch.from_numpy(np.frombuffer(bytearray(pickle.dumps(value)), np.uint8))


def _unpickled(content: Tensor) -> Any:
    return pickle.loads(content.cpu().numpy().data)
