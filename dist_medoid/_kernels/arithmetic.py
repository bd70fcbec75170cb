"""Building and clipping the result, in blocks so that no temporary is gradient-sized.

Only separately rounded IEEE operations are used, with no fused multiply-add, so that unlike
hardware gets the same bytes.
"""

import math
from collections.abc import Iterable, Sequence
from numbers import Real

import torch
from torch import Tensor

from .distances import block_columns


def blend(rows: Tensor, weights: Sequence[float], out: Tensor) -> None:
    """Write the weighted sum of `rows` to `out`, which may be one of them."""
    (first, first_weight), *others = [(i, weight) for i, weight in enumerate(weights) if weight]
    if not others and first_weight == 1:
        out.copy_(rows[first])
        return
    dtype = working_dtype(rows)
    for block, target in paired_blocks(rows, out):
        total = block[first].to(dtype) * first_weight
        for index, weight in others:
            total += block[index].to(dtype) * weight
        target.copy_(total)


def squared_norm(flats: Sequence[Tensor]) -> Tensor:
    """The sum of squares over all of `flats`, in float64, shape (1,)."""
    norms = [
        torch.linalg.vector_norm(block, dtype=torch.float64)
        for flat in flats
        for block in flat.split(block_columns(flat[None]))
    ]
    return torch.stack(norms).square().sum(0, keepdim=True)


def clip_(flats: Sequence[Tensor], norm_squared: Tensor, limit: float | Tensor) -> Tensor:
    """Scale `flats` by min(1, limit / norm), and return that factor."""
    factor = (limit / norm_squared.sqrt()).clamp(max=1)
    if factor.is_cpu and factor == 1:
        return factor
    # Round to 24 significant bits, so that how the norm's sum was split over ranks doesn't show.
    factor = ((factor.view(torch.int64) + (1 << 28)) & -(1 << 29)).view(torch.float64)
    for flat in flats:
        for block in flat.split(block_columns(flat[None])):
            block.mul_(factor)  # in float64: the factor may underflow the gradient's dtype
    return factor


def check_clip(clip: float | None) -> None:
    if clip is None:
        return
    if isinstance(clip, bool) or not isinstance(clip, Real) or not 0 < clip <= math.inf:
        raise ValueError(f"clip must be a positive number or None, not {clip!r}")


def working_dtype(values: Tensor) -> torch.dtype:
    return torch.promote_types(values.dtype, torch.float32)


def paired_blocks(rows: Tensor, out: Tensor) -> Iterable[tuple[Tensor, Tensor]]:
    width = block_columns(rows)
    return zip(rows.split(width, dim=1), out.split(width), strict=True) if len(out) else ()
