"""Building and clipping the result, in blocks so that no temporary is gradient-sized.

Only separately rounded IEEE operations are used, with no fused multiply-add, so that unlike
hardware gets the same bytes.
"""

import math
from collections.abc import Iterable, Sequence
from numbers import Real

import torch
from torch import Tensor

from .distances import UNDERFLOW, block_columns

_CACHED_VALUES = 1 << 17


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


def weigh_(rows: Tensor, weights: Sequence[float] | Tensor) -> None:
    """Replace the first row with the weighted sum of all."""
    if isinstance(weights, Tensor) and weights.is_cpu:  # where looking at them is free
        weights = weights.tolist()
    if isinstance(weights, Tensor):
        _blend_unseen_(rows, weights)
    elif not any(weights):
        rows[0].zero_()  # not a product: 0 x NaN is NaN
    elif len(weights) > 1:
        blend(rows, weights, rows[0])
    elif weights[0] != 1:
        rows[0].mul_(weights[0])


def _blend_unseen_(rows: Tensor, weights: Tensor) -> None:
    """`blend` into the first row, with the same rounding, for weights that stay on the device."""
    weights = weights.to(working_dtype(rows))[:, None]
    unused = weights == 0  # and 0 x NaN would be NaN
    if len(rows) == 1:
        rows.mul_(weights).masked_fill_(unused, 0)
        return
    for block, target in paired_blocks(rows, rows[0]):
        total, *others = (block * weights).masked_fill_(unused, 0)
        for term in others:
            total += term
        target.copy_(total)


def squared_norms(rows: Tensor, then_times: float = 1) -> Tensor:
    """Each row's sum of squares in float64, good to about 1e-6. Scales the rows while in cache."""
    # Looking at a result is free on the CPU, so it may try float32, at the speed of memory.
    if not (rows.is_cpu and rows.dtype == torch.float32 and rows.shape[1] > block_columns(rows)):
        squares = torch.cat([squared_norm([row]) for row in rows])
        if then_times != 1:
            rows.mul_(then_times)
        return squares
    sums = [0.0] * len(rows)
    for index, row in enumerate(rows):
        for block in row.split(_CACHED_VALUES):
            sums[index] += float(block.dot(block))
            if then_times != 1:
                block.mul_(then_times)
        if not UNDERFLOW < sums[index] < math.inf:
            sums[index] = float(squared_norm([row])) / then_times**2
    return torch.tensor(sums, dtype=torch.float64, device=rows.device)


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
    # Round to 24 significant bits, so that how the norm's sum was split over ranks doesn't show.
    factor = ((factor.view(torch.int64) + (1 << 28)) & -(1 << 29)).view(torch.float64)
    scale_(flats, factor)
    return factor


def scale_(flats: Sequence[Tensor], factor: Tensor) -> None:
    if factor.is_cpu and factor == 1:
        return
    for flat in flats:
        for block in flat.split(block_columns(flat[None])):
            block.mul_(factor)  # in float64: the factor may underflow the gradient's dtype


def flat_view(dense: Tensor) -> Tensor:
    """The real values of a tensor with no gaps, such as a gradient, as they lie in memory."""
    if dense.is_sparse or hasattr(dense, "to_local"):  # a plain model in one process may have these
        dense = dense._values() if dense.is_sparse else dense.to_local()  # type: ignore[attr-defined]
    real = torch.view_as_real(dense) if dense.is_complex() else dense
    return real.as_strided((real.numel(),), (1,))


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
