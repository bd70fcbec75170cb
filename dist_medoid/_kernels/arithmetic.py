"""Building and clipping the result, in blocks so that no temporary is gradient-sized.

Only separately rounded IEEE operations are used, with no fused multiply-add, so that unlike
hardware gets the same bytes.
"""

import math
from collections.abc import Iterable, Sequence
from numbers import Real

import torch
from torch import Tensor

from . import native
from .distances import block_columns, squared_distances
from .gpu import figures_device


def blend(rows: Tensor, weights: Sequence[float], out: Tensor) -> None:
    """Write the weighted sum of `rows` to `out`, which may be one of them."""
    terms = [(index, weight) for index, weight in enumerate(weights) if weight]
    (first, first_weight), *others = terms
    if not others and first_weight == 1:
        out.copy_(rows[first])
        return
    if native.takes(rows, out):
        native.blend(rows, terms, out)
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
        _blend_on_device_(rows, weights)
    elif not any(weights):
        rows[0].zero_()  # not a product: 0 x NaN is NaN
    elif len(weights) > 1:
        blend(rows, weights, rows[0])
    elif weights[0] != 1:
        rows[0].mul_(weights[0])


def _blend_on_device_(rows: Tensor, weights: Tensor) -> None:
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
    """Each row's sum of squares, in float64. Then scales the rows, in the same pass if it can."""
    if native.takes(rows):
        squares = [native.square_then_scale_(row, then_times) for row in rows]
        return torch.tensor(squares, dtype=torch.float64, device=rows.device)
    parts = [squared_distances(row[None].to(figures_device(rows.device))) for row in rows]
    if then_times != 1:
        rows.mul_(then_times)
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def squared_norm(flats: Sequence[Tensor]) -> Tensor:
    """The sum of squares over all of `flats`, in float64, shape (1,)."""
    return torch.cat([squared_norms(flat[None]) for flat in flats]).sum(0, keepdim=True)


def squared_norm_of_any(values: Tensor) -> Tensor:
    """`squared_norm` for a tensor of any shape, dtype and layout, with no wide copy."""
    copies = 1.0
    if hasattr(values, "to_local"):  # a DTensor, whose other parts are taken to be like this one
        whole, values = values.numel(), values.to_local()
        copies = whole / max(values.numel(), 1)
    if values.layout != torch.strided or values.is_nested:
        values = values._values() if values.is_sparse else values.values()
    if values.is_complex():
        values = torch.view_as_real(values.resolve_conj())
    if values.itemsize == 1:  # few operators take float8
        values = values.bfloat16()
    dense = in_memory_order(values)
    if dense.is_cpu and dense.is_contiguous():  # where torch would widen it first
        square = squared_norms(dense.view(1, -1))
    else:
        norm = torch.linalg.vector_norm(values, dtype=working_dtype(values))
        square = norm.to(figures_device(values.device)).double().square().view(1)
    return square if copies == 1 else square * copies


def squared_distances_to(rows: Tensor, point: Tensor) -> Tensor:
    """Each row's squared distance from `point`, in float64."""
    total = torch.zeros(len(rows), dtype=torch.float64, device=rows.device)
    for block, part in paired_blocks(rows, point):
        total += squared_norms(block.to(working_dtype(rows)) - part)
    return total


def clip_(flats: Sequence[Tensor], norm_squared: Tensor, limit: float | Tensor) -> Tensor:
    """Scale `flats` by min(1, limit / norm), and return that factor."""
    factor = (limit / norm_squared.sqrt()).clamp(max=1)
    # Round to 24 significant bits, so that how the norm's sum was split over ranks doesn't show.
    factor = ((factor.view(torch.int64) + (1 << 28)) & -(1 << 29)).view(torch.float64)
    scale_(flats, factor)
    return factor


def scale_(flats: Sequence[Tensor], factor: Tensor) -> None:
    if any(flat.is_cpu for flat in flats):  # FSDP may have offloaded them
        factor = factor.cpu()
    if factor.is_cpu and factor == 1:
        return
    for flat in flats:
        if flat.device != factor.device:  # MPS
            flat.mul_(factor.item())
            continue
        for block in flat.split(block_columns(flat[None])):
            block.mul_(factor)  # in float64: the factor may underflow the gradient's dtype


def copy_all_(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """Copy in one launch a dtype. torch copies a list of several dtypes one tensor at a time."""
    for dtype in {target.dtype for target in targets}:
        alike = [index for index, target in enumerate(targets) if target.dtype == dtype]
        torch._foreach_copy_([targets[i] for i in alike], [sources[i] for i in alike])


def flat_view(dense: Tensor) -> Tensor:
    """The real values of a tensor with no gaps, such as a gradient, as they lie in memory."""
    if dense.is_sparse or hasattr(dense, "to_local"):  # a plain model in one process may have these
        dense = dense._values() if dense.is_sparse else dense.to_local()  # type: ignore[attr-defined]
    real = torch.view_as_real(dense) if dense.is_complex() else dense
    return real.as_strided((real.numel(),), (1,))


def in_memory_order(values: Tensor) -> Tensor:
    """A view that is contiguous, unless the tensor has gaps."""
    if values.is_contiguous():
        return values
    return values.permute(sorted(range(values.dim()), key=values.stride().__getitem__)[::-1])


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
