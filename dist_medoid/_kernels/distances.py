"""Pairwise distances between the rows of a tall tensor.

The result is one float64 vector of *squares*: the M(M-1)/2 pairs in `torch.pdist`'s order, then
the M norms. Squares add up over buckets and slices, so parts are measured apart and summed. A
Gram matrix cancels when gradients share a large common part, so every path then takes differences.
"""

from functools import partial

import torch
from torch import Tensor
from torch.testing import assert_close

from . import gpu, native

_ACCELERATOR_BLOCK_VALUES = 1 << 22  # large, since each block costs kernel launches
_BAND = 56  # rows; not a power of 2, whose strides crowd into a few of the cache's sets
_PDIST_FILLS_A_GPU = 32  # rows: it gives each pair one block of threads


def block_columns(rows: Tensor) -> int:
    """How many columns of `rows` to work on at once."""
    if rows.is_cpu:  # stays in cache
        return 32_768 if len(rows) <= 4 else 16_384
    return max(_ACCELERATOR_BLOCK_VALUES // len(rows), 1)


def squared_distances(rows: Tensor) -> Tensor:
    """Squared distances and norms of `rows`, shape (M, d). Never syncs with the host."""
    if native.takes(rows):
        return native.squared_distances(rows)
    if rows.dtype != torch.float64 and native.takes(rows.new_empty(1, dtype=torch.float32)):
        blocks = rows.split(block_columns(rows), dim=1)
        parts = [native.squared_distances(block.float().contiguous()) for block in blocks]
        return torch.stack(parts).sum(0)
    squares = _try_triton(rows)
    return with_torch(rows) if squares is None else squares


def warm_up(device: torch.device, dtype: torch.dtype, count: int) -> None:
    """Compile and check the GPU's kernel for `count` rows, which takes time."""
    _try_triton(torch.zeros(count, 16, dtype=dtype, device=device))


def describe_kernel(device: torch.device) -> str:
    """Which path `squared_distances` takes there. On a GPU, this runs the kernel's self-check."""
    if device.type == "cpu" and native.level is not None:
        return f"C, {native.LEVELS[native.level]}"
    if device.type == "cpu":
        return "torch (no C kernel was built)"
    probe = torch.zeros(4, 16, device=device)
    return "torch" if _try_triton(probe) is None else "Triton"


def with_torch(rows: Tensor) -> Tensor:
    count, width = len(rows), block_columns(rows)
    by_pdist = rows.is_cpu or count >= _PDIST_FILLS_A_GPU
    if not by_pdist:
        first, second = torch.triu_indices(count, count, 1, device=rows.device)
        width = max(4 * width // count, 1)
    total = rows.new_zeros(count * (count + 1) // 2, dtype=torch.float64)
    for block in rows.split(width, dim=1):
        wide = block.double()
        if by_pdist:
            pairs = torch.pdist(wide.contiguous())
        else:  # an ordinary reduction, which splits a long row over the whole device
            pairs = torch.linalg.vector_norm(wide[:, None] - wide, dim=2)[first, second]
        total += torch.cat([pairs, torch.linalg.vector_norm(wide, dim=1)]).square_()
    return total


def unpack(squares: Tensor, chunks: int) -> tuple[Tensor, Tensor]:
    """The (M, M) distances and the M norms that `squares` holds."""
    roots = squares.sqrt()
    above = torch.ones(chunks, chunks, dtype=torch.bool, device=roots.device).triu_(1)
    distances = roots.new_zeros(chunks, chunks).masked_scatter_(above, roots)
    # In bands, which stay in cache. Adding the whole transpose would miss it on every value.
    for start in range(0, chunks, _BAND):
        band = slice(start, start + _BAND)
        distances[band, : band.stop] += distances[: band.stop, band].clone().T
    return distances, roots[-chunks:]


def _try_triton(rows: Tensor) -> Tensor | None:
    if rows.stride(1) != 1:
        return None
    kind = rows.device, rows.dtype, len(rows)
    return gpu.attempt(("distances", *kind), partial(_with_triton, rows), partial(_check, *kind))


def _with_triton(rows: Tensor) -> Tensor:
    from .triton_distances import squared_distances

    return squared_distances(rows)


def _check(device: torch.device, dtype: torch.dtype, count: int) -> None:
    """Test the kernel against torch. This compiles it for rows of whole 16 bytes, and others."""
    columns = max(1 << 17 >> count.bit_length(), 32)
    values = torch.randn(count, columns, generator=torch.Generator().manual_seed(0), device="cpu")
    hard = values.clone()
    hard[-1], hard[0, 9], hard[count // 2, -1] = 0, min(torch.finfo(dtype).max, 1e38), torch.nan
    for rows in (values.to(device, dtype), hard.to(device, dtype)):
        for part in (rows, rows[:, :-1]):
            assert_close(_with_triton(part), with_torch(part), rtol=2e-6, atol=0, equal_nan=True)
