"""Pairwise distances between the rows of a tall tensor, a block of columns at a time.

The result is one float64 vector of *squares*: the M(M-1)/2 pairs in `torch.pdist`'s order, then
the M norms. Squares add up over buckets and slices, so parts are measured apart and summed.
"""

import torch
from torch import Tensor

_ACCELERATOR_BLOCK_VALUES = 1 << 22  # large, since each block costs kernel launches

UNDERFLOW = 1e-24  # below this, squares that float32 flushed to zero may have mattered
_WIDEST_SPREAD = 1e4  # beyond this, rounding in a far distance blurs the near ones
_SPOT_CHECK_EVERY = 64
_SPOT_CHECK_TOLERANCE = 1.5e-6  # on squares, so half as much on distances


def block_columns(rows: Tensor) -> int:
    """How many columns of `rows` to work on at once."""
    if rows.is_cpu:  # stays in cache, and keeps float32 sums good to a few parts in 1e7
        return 32_768 if len(rows) <= 4 else 16_384
    return max(_ACCELERATOR_BLOCK_VALUES // len(rows), 1)


def squared_distances(rows: Tensor) -> Tensor:
    """Squared distances and norms of `rows`, shape (M, d). Never syncs with the host."""
    blocks = rows.split(block_columns(rows), dim=1)
    # Looking at a result is free on the CPU, so it may try float32, which is twice as fast.
    if rows.is_cpu and rows.dtype != torch.float64 and len(blocks) > 2:
        per_block = _measure(blocks, torch.float32)
        if _can_be_trusted(per_block, blocks):
            return per_block.sum(0)
    return _measure(blocks, torch.float64).sum(0)


def unpack(squares: Tensor, chunks: int) -> tuple[Tensor, Tensor]:
    """The (M, M) distances and the M norms that `squares` holds."""
    roots = squares.sqrt()
    distances = roots.new_zeros(chunks, chunks)
    first, second = torch.triu_indices(chunks, chunks, 1, device=roots.device)
    distances[first, second] = distances[second, first] = roots[:-chunks]
    return distances, roots[-chunks:]


def _measure(blocks: tuple[Tensor, ...], dtype: torch.dtype) -> Tensor:
    # Differences, not a Gram matrix: that cancels when gradients share a large common part.
    scratch = blocks[0].new_empty(blocks[0].shape, dtype=dtype)
    pairs, norms = [], []
    for block in blocks:
        if block.shape != scratch.shape:
            scratch = scratch.new_empty(block.shape)
        pairs.append(torch.pdist(scratch.copy_(block)))
        norms.append(torch.linalg.vector_norm(scratch, dim=1))
    return torch.cat([torch.stack(pairs), torch.stack(norms)], dim=1).double().square_()


def _can_be_trusted(per_block: Tensor, blocks: tuple[Tensor, ...]) -> bool:
    total, chunks = per_block.sum(0), len(blocks[0])
    pairs = total[:-chunks]
    if not (total.isfinite().all() and total.min() > UNDERFLOW):
        return False
    if chunks > 1 and pairs.max() > _WIDEST_SPREAD * pairs.min():
        return False
    # Rounding errors cancel on varied values, but pile up on repeated ones.
    sample = slice(None, None, _SPOT_CHECK_EVERY)
    exact = _measure(blocks[sample], torch.float64).sum(0)[:-chunks]
    rounded = per_block[sample].sum(0)[:-chunks]
    noise = 1 / len(blocks[sample])  # a few blocks stray further than their sum does
    return torch.allclose(rounded, exact, rtol=_SPOT_CHECK_TOLERANCE * (1 + noise), atol=0)
