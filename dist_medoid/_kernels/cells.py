"""A tensor in a few numbers, in one read and with no copy: value i is added to cell i mod `CELLS`.

The count is prime, so that it falls in step with few shapes.
"""

import torch
from torch import Tensor

from .arithmetic import in_memory_order

CELLS = 31
_WIDE = 64 * CELLS  # a first pass with long rows is the quicker
_INTEGERS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


def value_cells(tensor: Tensor) -> Tensor:
    """Sum the values into float32 cells. Two tensors' cells are about as far apart as they are."""
    return _folded(_flat(tensor), torch.float32)


def bit_cells(tensor: Tensor) -> Tensor:
    """Sum the bits into integer cells, exactly and with wrap-around."""
    flat = _flat(tensor)
    return _folded(flat.view(integers := _INTEGERS[flat.itemsize]), integers)


def _flat(tensor: Tensor) -> Tensor:
    values = tensor.detach() if tensor.requires_grad else tensor
    if values.is_complex() or values.is_neg():
        values = values.resolve_conj().resolve_neg()
        values = torch.view_as_real(values) if values.is_complex() else values
    if not values.is_contiguous():
        sizes = [n if step else 1 for n, step in zip(values.shape, values.stride(), strict=True)]
        values = in_memory_order(values.as_strided(sizes, values.stride())).contiguous()
    return values.as_strided((values.numel(),), (1,))


def _folded(flat: Tensor, dtype: torch.dtype) -> Tensor:
    for width in (_WIDE, CELLS) if len(flat) > 8 * _WIDE else (CELLS,):
        rows, rest = divmod(len(flat), width)
        total = flat.as_strided((rows, width), (width, 1)).sum(0, dtype=dtype)
        if rest:
            tail = flat[-rest:]
            total[:rest].add_(tail if tail.dtype == dtype else tail.to(dtype))
        flat = total
    return flat
