"""A guard's weights, worked out and applied in one launch. Importing this needs Triton.

Every program works out all the weights for itself, which is cheap beside its share of the bucket.
More chunks than a `TILE` would not fit in its registers. One program then goes through them a tile
at a time, keeping its place in the figures, and a second launch applies the weights.
`weights.py` has the plain form, and names every argument.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from . import weights as plain
from .triton_distances import PROGRAMS, unit_of

BLOCK, TILE = 2048, 256
_EXCLUDED, _OPPOSED, _OVERFLOWING, _BROKEN = (tl.constexpr(flag.value) for flag in plain.Flag)
_SQUARES, _ERRORS, _FACTORS, _WEIGHTS, _COUNTED, _TOTALS = map(tl.constexpr, range(6))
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
def _measure(gathered, chunk, exists, ranks, turns, pooled):
    squares, errors = tl.zeros(chunk.shape, tl.float64), tl.zeros(chunk.shape, tl.float64)
    member = tl.full((), 0, tl.int32)
    while member < pooled:
        source = chunk * pooled + member
        row = gathered + source % ranks * (2 * turns + 1)
        scale = tl.load(row + 2 * turns, exists, 1)
        squares += tl.load(row + source // ranks, exists, 0) / (scale * scale)
        errors += tl.load(row + turns + source // ranks, exists, 0) / (scale * scale)
        member += 1
    return squares / pooled, errors / pooled


@triton.jit
def _recall(figures, flags, chunk, chunks):
    """A tile's squares and errors, whether each is finite, and its flags."""
    at, exists = figures + chunk, chunk < chunks
    squares = tl.load(at + _SQUARES * chunks, exists, 0)
    errors = tl.load(at + _ERRORS * chunks, exists, 0)
    finite = tl.load(at + _TOTALS * chunks, exists, _INF) < tl.full((), _LARGEST, tl.float64)
    return squares, errors, finite, tl.load(flags + chunk, exists, 0)


@triton.jit
def _peers(squares, finite, marks, barred):
    return tl.where(finite & (squares > 0) & ((marks & barred) == 0), squares, _INF)


@triton.jit
def _select(figures, flags, chunks, barred, place, CHUNKS: tl.constexpr):
    """The peers' square at `place`, by bisection. Positive floats are ordered as their bits are."""
    infinity = tl.full((), _INF, tl.float64).to(tl.int64, bitcast=True)
    low, high = infinity * 0, infinity
    while low < high:
        middle, start = low + (high - low) // 2, tl.full((), 0, tl.int32)
        under = tl.zeros((CHUNKS,), tl.int32)
        below, above = under + low, under + high  # the nearest squares, which end it sooner
        while start < chunks:
            chunk = start + tl.arange(0, CHUNKS)
            squares, _, finite, marks = _recall(figures, flags, chunk, chunks)
            bits = _peers(squares, finite, marks, barred).to(tl.int64, bitcast=True)
            under += (bits <= middle).to(tl.int32)
            below = tl.where(bits <= middle, tl.maximum(below, bits), below)
            above = tl.where(bits > middle, tl.minimum(above, bits), above)
            start += CHUNKS
        is_below = tl.sum(under) > place
        low, high = tl.where(is_below, low, tl.min(above)), tl.where(is_below, tl.max(below), high)
    return low.to(tl.float64, bitcast=True)


@triton.jit
def _factors(squares, errors, last_factors, opposed, peers, typical, limits, strict):
    """Compute the factors. `typical` is the peers' median if `strict`, or their lower quartile."""
    by_error, lenient = tl.load(limits), tl.load(limits + 1)
    ceiling, easy, past_typical = tl.load(limits + 2), tl.load(limits + 3), tl.load(limits + 4)
    by_norm, if_opposed = tl.load(limits + 5), tl.load(limits + 6)
    floor, cap = tl.load(limits + 7), tl.load(limits + 8)

    by_median = tl.where(peers > 0, _STRICT_ROOM * typical, _INF)
    strict_limit = tl.where(by_norm < by_median, by_norm, by_median)
    strict_factors = tl.where(squares > strict_limit, strict_limit / squares, 1)

    # Not tl.minimum and tl.maximum: a NaN on the left must stay, since it stands for no limit.
    within = tl.where(ceiling / errors > 1, 1, ceiling / errors)
    is_easy = (errors < easy) & (squares > past_typical)
    gain = tl.where((last_factors == 1) & ~is_easy, lenient, by_error)
    explained = gain * errors * (within * within * within)
    limit = tl.where(explained > 0, explained, by_norm)
    limit = tl.where(opposed & (if_opposed < limit), if_opposed, limit)
    limit = tl.where(floor > limit, floor, limit)
    by_quartile = tl.where(peers > 1, _PEERS_ROOM * typical, 0)
    limit = tl.where(by_quartile > limit, by_quartile, limit)
    narrower = tl.full((), _EASY_SHARE, tl.float64) * explained
    limit = tl.where((explained > 0) & is_easy, narrower, limit)
    factors = tl.minimum(limit / squares * (limit / squares), tl.sqrt(cap / squares))
    return tl.where(strict != 0, strict_factors, tl.where(squares > limit, factors, 1))


@triton.jit
def _weights(
    gathered, limits, flags, before, figures, ranks, turns, pooled, strict, counts_absent,
    accumulating, scaled, CHUNKS: tl.constexpr, TILED: tl.constexpr,
):  # fmt: skip
    """Writes the figures, and returns the last tile's weights. One tile stays in registers."""
    lane, chunks, zero = tl.arange(0, CHUNKS), ranks * turns // pooled, tl.full((), 0, tl.int32)
    stop, writes = chunks if TILED else 1, tl.program_id(0) == 0
    blank = tl.zeros((CHUNKS,), tl.float64)
    squares, errors, finite, marks = blank, blank, lane < 0, lane * 0

    usable, excluded, peers, excluded_peers, overflows, again = zero, zero, zero, zero, zero, zero
    start = zero
    while start < stop:
        chunk, exists = start + lane, start + lane < chunks
        squares, errors = _measure(gathered, chunk, exists, ranks, turns, pooled)
        totals = tl.load(before + _TOTALS * chunks + chunk, exists, _INF) + squares
        tl.store(figures + _SQUARES * chunks + chunk, squares, exists & writes)
        tl.store(figures + _ERRORS * chunks + chunk, errors, exists & writes)
        tl.store(figures + _TOTALS * chunks + chunk, totals, exists & writes)
        finite = totals < tl.full((), _LARGEST, tl.float64)
        marks = tl.load(flags + chunk, exists, 0)
        is_usable, is_peer = finite & ~(squares < 0), finite & (squares > 0)
        is_excluded = (marks & _EXCLUDED) != 0
        overflow = exists & ~finite & ((marks & _BROKEN) == 0)
        usable += _count(is_usable)
        excluded += _count(is_usable & is_excluded)
        peers += _count(is_peer)
        excluded_peers += _count(is_peer & is_excluded)
        overflows += _count(overflow)
        again += _count(overflow & ((marks & _OVERFLOWING) != 0))
        start += CHUNKS

    barred = tl.where(2 * excluded < usable, _EXCLUDED, 0)
    peers -= tl.where(barred != 0, excluded_peers, 0)
    place = tl.maximum(peers - 1, 0) // tl.where(strict != 0, 2, 4)
    if TILED:
        tl.debug_barrier()  # other threads wrote the figures
        typical = _select(figures, flags, chunks, barred, place, CHUNKS)
    else:
        typical = _at(tl.sort(_peers(squares, finite, marks, barred)), place, CHUNKS)

    kept, total, start = blank, tl.full((), 0, tl.float64), zero
    most, parts = total, total
    while start < stop:
        chunk, exists = start + lane, start + lane < chunks
        if TILED:
            squares, errors, finite, marks = _recall(figures, flags, chunk, chunks)
        counted = finite & (~(squares < 0) | (counts_absent != 0)) & ((marks & barred) == 0)
        opposed = ((marks & _OPPOSED) != 0) & (strict == 0)
        last_factors = tl.load(before + _FACTORS * chunks + chunk, exists, 0)
        factors = _factors(squares, errors, last_factors, opposed, peers, typical, limits, strict)
        kept = tl.where(counted, factors, 0)
        tl.store(figures + _FACTORS * chunks + chunk, factors, exists & writes)
        tl.store(figures + _COUNTED * chunks + chunk, counted.to(tl.float64), exists & writes)
        total, most = total + tl.sum(kept), tl.maximum(most, tl.max(kept))
        parts += tl.sum(tl.where(counted & ~opposed, 1, kept))
        start += CHUNKS

    count = tl.where(accumulating != 0, total / most, tl.maximum(parts, 1))
    enough = (usable > 0) & ~((scaled != 0) & ((overflows >= usable) | (again > 0)))
    weights, start = blank, zero
    if TILED:
        tl.debug_barrier()
    while start < stop:
        at, exists = figures + start + lane, start + lane < chunks
        if TILED:
            kept = tl.load(at + _FACTORS * chunks, exists)
            kept = tl.where(tl.load(at + _COUNTED * chunks, exists) != 0, kept, 0)
        weights = tl.where(enough, kept * chunks / count, float("nan"))
        tl.store(at + _WEIGHTS * chunks, weights, exists & writes)
        start += CHUNKS
    return weights


@triton.jit
def _share(weights, chunk, applies, part, CHUNKS: tl.constexpr, AT_HAND: tl.constexpr):
    weight = _at(weights, chunk, CHUNKS) if AT_HAND else tl.load(weights + chunk)
    return tl.where(applies != 0, weight, 1) * part


@triton.jit(
    do_not_specialize=["stride", "columns", "divisor", *plain.WeightOptions._fields],
    do_not_specialize_on_alignment=["gathered", "limits", "flags", "before", "figures"],
)
def weights_kernel(
    rows, gathered, limits, flags, before, figures, stride: tl.int64, columns: tl.int64, divisor,
    ranks, turns, pooled, rank, strict, counts_absent, accumulating, scaled, applies,
    UNIT: tl.constexpr, WORKING: tl.constexpr, CHUNKS: tl.constexpr, BLOCK: tl.constexpr,
    FINDS: tl.constexpr, APPLIES: tl.constexpr,
):  # fmt: skip
    if FINDS:
        weights = _weights(
            gathered, limits, flags, before, figures, ranks, turns, pooled, strict, counts_absent,
            accumulating, scaled, CHUNKS, not APPLIES,
        )  # fmt: skip
    else:
        weights = figures + _WEIGHTS * (ranks * turns // pooled)
    if not APPLIES:
        return

    part = 1 / divisor.to(tl.float64)
    first = _share(weights, rank // pooled, applies, part, CHUNKS, FINDS).to(WORKING)
    stride, columns = stride * UNIT, columns * UNIT  # known multiples allow wide loads
    start = tl.program_id(0).to(tl.int64) * BLOCK
    while (start < columns) & ((first != 1) | (turns > 1)):
        at = start + tl.arange(0, BLOCK)
        # Not a product where the weight is 0: 0 x NaN is NaN.
        total = tl.where(first == 0, 0, tl.load(rows + at, at < columns).to(WORKING) * first)
        turn = tl.full((), 1, tl.int32)
        while turn < turns:
            share = _share(weights, rank + turn * ranks, applies, part, CHUNKS, FINDS).to(WORKING)
            values = tl.load(rows + turn * stride + at, at < columns).to(WORKING)
            total += tl.where(share == 0, 0, values * share)
            turn += 1
        tl.store(rows + at, total.to(rows.dtype.element_ty), at < columns)
        start += tl.num_programs(0) * BLOCK


def launches(chunks: int, dtype: torch.dtype) -> list[dict[str, object]]:
    """Return the compile-time constants of each launch that `chunks` need."""
    shared = {
        "WORKING": tl.float64 if dtype == torch.float64 else tl.float32,
        "CHUNKS": min(max(triton.next_power_of_2(chunks), 2), TILE),
        "BLOCK": BLOCK,
    }
    duties = [(True, True)] if chunks <= TILE else [(True, False), (False, True)]
    return [shared | {"FINDS": finds, "APPLIES": applies} for finds, applies in duties]


def options(*, for_nvidia: bool) -> dict[str, object]:
    # Every device must round alike. Given no limit, ptxas spills to reach a rounder one of its own.
    return {"enable_fp_fusion": False, **({"maxnreg": 128} if for_nvidia else {})}


def apply_weights_(rows: Tensor, divisor: int, inputs: plain.WeightInputs) -> Tensor:
    """Launch the kernel. All must be on the current device, and `rows` have a last stride of 1."""
    figures, (stride, columns, unit) = torch.empty_like(inputs.before), unit_of(rows)
    programs = max(min(triton.cdiv(rows.shape[1], BLOCK), PROGRAMS), 1)
    for constants in launches(inputs.setup.chunks, rows.dtype):
        weights_kernel[(programs if constants["APPLIES"] else 1,)](
            rows, *inputs[:-1], figures, stride, columns, divisor, *map(int, inputs.setup), unit,
            **constants, **options(for_nvidia=torch.version.hip is None),
        )  # fmt: skip
    return figures
