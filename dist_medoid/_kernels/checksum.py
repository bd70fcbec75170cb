"""A checksum of tensors' bytes, worked out on their device, with no host sync.

A plain sum would miss two swapped values. So the words are laid out as a table, and the sum of each
row and each column is weighed by its position. The weights are odd and the sums wrap round exactly,
so one flipped bit always shows, on any hardware.
"""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from .arithmetic import in_memory_order

_NEXT_BLOCK = 0x2545F4914F6CDD1D  # any large odd number
_COLUMNS = 256


def bytes_of(tensor: Tensor) -> Tensor:
    """View this rank's bytes of a tensor. Empty if it is no plain array, as when quantized."""
    values = tensor.detach()
    values = getattr(values, "_local_tensor", values)
    if type(values) is not Tensor or values.layout != torch.strided or values.is_quantized:
        return torch.empty(0, dtype=torch.uint8, device="cpu")
    return in_memory_order(values).reshape(-1).contiguous().view(torch.uint8)


def checksum(pieces: Iterable[Tensor], device: torch.device) -> Tensor:
    """Sum `pieces` of bytes, end to end, into one int64 on `device`."""
    total = torch.zeros(1, dtype=torch.int64, device=device)
    for block in _blocks(pieces, 1 << (20 if device.type == "cpu" else 23)):
        parts = [part.to(device, non_blocking=device.type != "cpu") for part in block]
        if padding := -sum(map(len, parts)) % (4 * _COLUMNS):
            parts.append(parts[0].new_zeros(padding))
        is_ready = len(parts) == 1 and parts[0].storage_offset() % 4 == 0
        table = (parts[0] if is_ready else torch.cat(parts)).view(torch.int32).view(-1, _COLUMNS)
        sums = torch.cat([table.sum(dim, dtype=torch.int32) for dim in (0, 1)])
        weights = torch.arange(1, 2 * len(sums), 2, device=device).mul_(_NEXT_BLOCK)
        weights[:_COLUMNS] *= 2 * weights[:_COLUMNS]  # even, so that one weight in all is odd
        total = weights.mul_(sums).sum(0, keepdim=True).add_(total, alpha=_NEXT_BLOCK)
    return total


def _blocks(pieces: Iterable[Tensor], size: int) -> Iterator[list[Tensor]]:
    block, room = [], size
    for piece in pieces:
        while len(piece):
            block.append(piece[:room])
            piece, room = piece[room:], room - len(block[-1])
            if not room:
                yield block
                block, room = [], size
    if block:
        yield block
