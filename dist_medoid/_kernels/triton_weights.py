"""A guard's weights, worked out and applied in one launch. Importing this needs Triton.

Every program works out all the weights for itself, which is cheap beside its share of the bucket.
`weights.py` has the plain form, and names every argument.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from . import weights as plain
from .triton_distances import PROGRAMS, unit_of

BLOCK = 2048
_EXCLUDED, _OPPOSED, _OVERFLOWING, _BROKEN = (tl.constexpr(flag.value) for flag in plain.Flag)
_STRICT_ROOM, _PEERS_ROOM = tl.constexpr(plain.STRICT_ROOM**2), tl.constexpr(plain.PEERS_ROOM**2)
_EASY_SHARE = tl.constexpr(plain.EASY_SHARE**2)
_LARGEST, _INF = tl.constexpr(plain.LARGEST_NORM**2), tl.constexpr(float("inf"))


@triton.jit
def _count(mask):
    return tl.sum(mask.to(tl.int32))


@triton.jit
def _at(values, place, CHUNKS: tl.constexpr):
    return tl.sum(tl.where(tl.arange(0, CHUNKS) == place, values, 0))


@triton.jit
def _factors(squares, errors, opposed, is_peer, limits, strict, CHUNKS: tl.constexpr):
    by_error, ceiling, easy = tl.load(limits), tl.load(limits + 1), tl.load(limits + 2)
    by_norm, if_opposed = tl.load(limits + 3), tl.load(limits + 4)
    floor, cap = tl.load(limits + 5), tl.load(limits + 6)
    ordered, last = tl.sort(tl.where(is_peer, squares, _INF)), tl.maximum(_count(is_peer) - 1, 0)

    by_median = _STRICT_ROOM * _at(ordered, last // 2, CHUNKS)
    strict_limit = tl.where(by_norm < by_median, by_norm, by_median)
    strict_factors = tl.where(squares > strict_limit, strict_limit / squares, 1)

    # Not tl.minimum and tl.maximum: a NaN on the left must stay, since it stands for no limit.
    within = tl.where(ceiling / errors > 1, 1, ceiling / errors)
    explained = by_error * errors * (within * within * within)
    limit = tl.where(explained > 0, explained, by_norm)
    limit = tl.where(opposed & (if_opposed < limit), if_opposed, limit)
    limit = tl.where(floor > limit, floor, limit)
    by_quartile = tl.where(last > 0, _PEERS_ROOM * _at(ordered, last // 4, CHUNKS), 0)
    limit = tl.where(by_quartile > limit, by_quartile, limit)
    narrower = tl.full((), _EASY_SHARE, tl.float64) * explained
    limit = tl.where((explained > 0) & (errors < easy), narrower, limit)
    factors = tl.minimum(limit / squares * (limit / squares), tl.sqrt(cap / squares))
    return tl.where(strict != 0, strict_factors, tl.where(squares > limit, factors, 1))


@triton.jit(
    do_not_specialize=["stride", "columns", "divisor", *plain.Setup._fields],
    do_not_specialize_on_alignment=["gathered", "limits", "flags", "before", "figures"],
)
def weights_kernel(
    rows, gathered, limits, flags, before, figures, stride: tl.int64, columns: tl.int64, divisor,
    ranks, turns, pooled, rank, strict, counts_absent, accumulating, scaled, applies,
    UNIT: tl.constexpr, WORKING: tl.constexpr, CHUNKS: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    chunk, chunks = tl.arange(0, CHUNKS), ranks * turns // pooled
    exists = chunk < chunks
    squares, errors = tl.zeros((CHUNKS,), tl.float64), tl.zeros((CHUNKS,), tl.float64)
    source = chunk * pooled
    while tl.min(source) < pooled:
        row = gathered + source % ranks * (2 * turns + 1)
        scale = tl.load(row + 2 * turns, exists, 1)
        squares += tl.load(row + source // ranks, exists, 0) / (scale * scale)
        errors += tl.load(row + turns + source // ranks, exists, 0) / (scale * scale)
        source += 1
    squares, errors = squares / pooled, errors / pooled
    totals = tl.load(before + 5 * chunks + chunk, exists, 0) + squares
    marks = tl.load(flags + chunk, exists, 0)

    finite = exists & (totals < tl.full((), _LARGEST, tl.float64))
    present = exists & ~(squares < 0)
    usable, excluded = finite & present, (marks & _EXCLUDED) != 0
    counted = finite & (present | (counts_absent != 0))
    counted &= ~(excluded & (2 * _count(excluded & usable) < _count(usable)))
    opposed = ((marks & _OPPOSED) != 0) & (strict == 0)
    factors = _factors(squares, errors, opposed, counted & (squares > 0), limits, strict, CHUNKS)

    kept = tl.where(counted, factors, 0)
    parts = tl.maximum(tl.sum(tl.where(counted & ~opposed, 1, kept)), 1)
    count = tl.where(accumulating != 0, tl.sum(kept) / tl.max(kept), parts)
    overflow = exists & ~finite & ((marks & _BROKEN) == 0)
    again = _count(overflow & ((marks & _OVERFLOWING) != 0))
    passed_on = (2 * _count(overflow) >= _count(usable | overflow)) | (again > 0)
    enough = (_count(usable) > 0) & ~((scaled != 0) & passed_on)
    weights = tl.where(enough, kept * chunks / count, float("nan"))
    if tl.program_id(0) == 0:
        tl.store(figures + chunk, squares, exists)
        tl.store(figures + chunks + chunk, errors, exists)
        tl.store(figures + 2 * chunks + chunk, factors, exists)
        tl.store(figures + 3 * chunks + chunk, weights, exists)
        tl.store(figures + 4 * chunks + chunk, counted.to(tl.float64), exists)
        tl.store(figures + 5 * chunks + chunk, totals, exists)

    shares = (tl.where(applies != 0, weights, 1) * (1 / divisor.to(tl.float64))).to(WORKING)
    first = _at(shares, rank // pooled, CHUNKS)
    stride, columns = stride * UNIT, columns * UNIT  # known multiples allow wide loads
    start = tl.program_id(0).to(tl.int64) * BLOCK
    while (start < columns) & ((first != 1) | (turns > 1)):
        at = start + tl.arange(0, BLOCK)
        # Not a product where the weight is 0: 0 x NaN is NaN.
        total = tl.where(first == 0, 0, tl.load(rows + at, at < columns).to(WORKING) * first)
        turn = tl.full((), 1, tl.int32)
        while turn < turns:
            share = _at(shares, rank + turn * ranks, CHUNKS)
            values = tl.load(rows + turn * stride + at, at < columns).to(WORKING)
            total += tl.where(share == 0, 0, values * share)
            turn += 1
        tl.store(rows + at, total.to(rows.dtype.element_ty), at < columns)
        start += tl.num_programs(0) * BLOCK


def constants(chunks: int, dtype: torch.dtype) -> dict[str, object]:
    return {
        "WORKING": tl.float64 if dtype == torch.float64 else tl.float32,
        "CHUNKS": max(triton.next_power_of_2(chunks), 2),
        "BLOCK": BLOCK,
    }


def apply_weights_(rows: Tensor, divisor: int, inputs: plain.Inputs) -> Tensor:
    """All must be on the current device, and `rows` must have a last stride of 1."""
    figures, (stride, columns, unit) = torch.empty_like(inputs.before), unit_of(rows)
    programs = max(min(triton.cdiv(rows.shape[1], BLOCK), PROGRAMS), 1)
    weights_kernel[(programs,)](
        *(rows, *inputs[:-1], figures, stride, columns, divisor),
        *map(int, inputs.setup),
        unit,
        **constants(inputs.setup.chunks, rows.dtype),
        enable_fp_fusion=False,  # every device must round alike
    )
    return figures
