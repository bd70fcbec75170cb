"""The distance pass as a Triton kernel, for CUDA and ROCm. Importing this needs Triton.

A program takes a tile of rows against a tile of rows, over its share of the columns, and writes
its sums to a place of its own. Nothing is atomic, so the result is the same on every run. Up to 4
rows are one tile, and each value is read once.

Most cards are slow in float64. So each span of columns is tried in float32, and done again in
float64 only if its sums show that float32 may have overflowed, underflowed or blurred them.
"""

from functools import lru_cache

import torch
import triton
import triton.language as tl
from torch import Tensor

BLOCK, BLOCKS_A_SPAN = 512, 16  # few float32 additions in a row keep the error under 1e-6
PROGRAMS = 2048  # several for each processor of the largest card


@triton.jit
def _span_sums(
    a_rows, b_rows, is_same, start, columns,
    DTYPE: tl.constexpr, TILE: tl.constexpr, BLOCK: tl.constexpr, BLOCKS: tl.constexpr,
):  # fmt: skip
    pairs = tl.zeros((TILE, TILE, BLOCK), DTYPE)
    a_norms, b_norms = tl.zeros((TILE, BLOCK), DTYPE), tl.zeros((TILE, BLOCK), DTYPE)
    for block in range(BLOCKS):
        at = (start + block * BLOCK + tl.arange(0, BLOCK))[None, :]
        a = tl.load(a_rows + at, at < columns, 0).to(DTYPE)
        b = a
        if not is_same:
            b = tl.load(b_rows + at, at < columns, 0).to(DTYPE)
        difference = a[:, None, :] - b[None, :, :]
        pairs += difference * difference
        a_norms += a * a
        b_norms += b * b
    wide: tl.constexpr = tl.float64
    return tl.sum(pairs.to(wide), 2), tl.sum(a_norms.to(wide), 1), tl.sum(b_norms.to(wide), 1)


@triton.jit
def _is_safe(sums, counted):
    """Whether the sums are in float32's range, with no far one that would blur the near ones."""
    sums = tl.where(sums == sums, sums, 1e31)
    most, least = tl.max(tl.where(counted, sums, 0)), tl.min(tl.where(counted, sums, 1e30))
    return (most < 1e30) & (least > 1e-24) & (most <= 1e4 * least)


# Triton would otherwise compile anew, in mid-step, for each kind of number.
@triton.jit(do_not_specialize=["count", "stride", "columns"])
def distances_kernel(
    rows, tiles, partial_sums, count, stride: tl.int64, columns: tl.int64, UNIT: tl.constexpr,
    TRY_FLOAT32: tl.constexpr, TILE: tl.constexpr, BLOCK: tl.constexpr, BLOCKS: tl.constexpr,
):  # fmt: skip
    stride, columns = stride * UNIT, columns * UNIT  # known multiples allow wide loads
    tile, share, shares = tl.program_id(0), tl.program_id(1), tl.num_programs(1)
    first, second = tl.load(tiles + 2 * tile), tl.load(tiles + 2 * tile + 1)
    i, j = first + tl.arange(0, TILE), second + tl.arange(0, TILE)
    # Past the end, the last row stands in and is not stored.
    a_rows = rows + tl.minimum(i, count - 1)[:, None] * stride
    b_rows = rows + tl.minimum(j, count - 1)[:, None] * stride
    is_pair, is_same = (i[:, None] < j[None, :]) & (j[None, :] < count), first == second

    pairs, norms = tl.zeros((TILE, TILE), tl.float64), tl.zeros((TILE,), tl.float64)
    start = share.to(tl.int64) * BLOCK * BLOCKS
    while start < columns:
        new_pairs, a_norms = tl.zeros_like(pairs), tl.zeros_like(norms)
        is_safe = start < 0
        if TRY_FLOAT32:
            new_pairs, a_norms, b_norms = _span_sums(
                a_rows, b_rows, is_same, start, columns, tl.float32, TILE, BLOCK, BLOCKS
            )
            both = tl.join(a_norms, b_norms)
            is_safe = _is_safe(new_pairs, is_pair) & _is_safe(both, tl.full((TILE, 2), 1, tl.int1))
        if not is_safe:  # in narrower blocks, since each sum takes two registers
            new_pairs, a_norms, _ = _span_sums(
                a_rows, b_rows, is_same, start, columns, tl.float64, TILE, BLOCK // 4, 4 * BLOCKS
            )
        pairs += new_pairs
        norms += a_norms
        start += shares * BLOCK * BLOCKS

    # The pairs come first, in torch.pdist's order, and then the norms.
    last_pair = count.to(tl.int64) * (count - 1) // 2
    ours = partial_sums + share * (last_pair + count)
    places = (i * (2 * count - i - 1) // 2 - i - 1)[:, None] + j[None, :]
    tl.store(ours + places, pairs, is_pair)
    tl.store(ours + last_pair + i, norms, (i < count) & is_same)


def constants(count: int, dtype: torch.dtype) -> dict[str, int]:
    tile = min(triton.next_power_of_2(count), 4)
    return {
        "TRY_FLOAT32": dtype != torch.float64,
        "TILE": tile,
        "BLOCK": BLOCK,
        "BLOCKS": BLOCKS_A_SPAN,
    }


def squared_distances(rows: Tensor) -> Tensor:
    """Launch the kernel. `rows` must have a last stride of 1, and be on the current device."""
    (count, columns), fixed = rows.shape, constants(len(rows), rows.dtype)
    tiles = _tiles(count, fixed["TILE"], rows.device)
    spans = triton.cdiv(columns, BLOCK * BLOCKS_A_SPAN)
    shares = max(min(spans, PROGRAMS // len(tiles)), 1)
    partial_sums = rows.new_empty(shares, count * (count + 1) // 2, dtype=torch.float64)
    distances_kernel[len(tiles), shares](rows, tiles, partial_sums, count, *unit_of(rows), **fixed)
    return partial_sums.sum(0)


def unit_of(rows: Tensor) -> tuple[int, int, int]:
    """The stride and the columns in some unit, and that unit: 16 bytes' worth if they allow it."""
    stride = rows.stride(0) if len(rows) > 1 else 0
    columns, unit = rows.shape[1], 16 // rows.itemsize
    unit = 1 if stride % unit or columns % unit or rows.data_ptr() % 16 else unit
    return stride // unit, columns // unit, unit


@lru_cache(maxsize=16)
def _tiles(count: int, tile: int, device: torch.device) -> Tensor:
    """The first rows of each pair of tiles."""
    across = triton.cdiv(count, tile)
    return (torch.triu_indices(across, across, device=device).T * tile).contiguous()
