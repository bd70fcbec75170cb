"""From every chunk's norm and error to its weight, which is then applied. No host sync.

`_rules/guard.py` explains the rule. `with_torch` is the plain form of `c/weights.c` and
`triton_weights.py`. All three work on squares, so norms and limits here are all squared.
"""

import math
from enum import IntFlag
from functools import partial
from typing import Generic, TypeVar

import torch
from torch import Tensor
from torch.testing import assert_close
from typing_extensions import NamedTuple  # generic on Python 3.10 too, and torch requires it

from . import gpu, native
from .arithmetic import weigh_

T = TypeVar("T")

LARGEST_NORM = 1e150  # beyond it, squared distances overflow float64
ABSENT = -1.0  # in place of the square of a rank that has run out of data
STRICT_ROOM, PEERS_ROOM = 1.5, 2.0  # times this step's median, and its lower quartile
EASY_SHARE = 2 / 3  # of what its error explains, for a chunk that is `easy`
_CONSTANTS = LARGEST_NORM**2, STRICT_ROOM**2, PEERS_ROOM**2, EASY_SHARE**2


class Limits(NamedTuple, Generic[T]):
    """What a guard's history allows a chunk's gradient in one bucket."""

    by_error: T  # times the error, is what that explains; 0 or NaN if errors say nothing
    lenient: T  # in its place, for a chunk that was not limited in the step's last bucket
    ceiling: T  # beyond it, the larger an error is, the less it explains
    easy: T  # a smaller error has only its own test to pass, and a narrower one
    typical: T  # unless its gradient is no larger than this
    by_norm: T  # where no error is seen; the only one that a strict guard reads
    opposed: T  # the most that either of those allows a chunk that keeps opposing the others
    floor: T
    cap: T  # a limited chunk ends within it


class Flag(IntFlag):
    """What the monitor has concluded about a chunk from earlier steps."""

    EXCLUDED = 1
    OPPOSED = 2
    OVERFLOWING = 4  # again and again
    BROKEN = 8  # non-finite at any loss scale


class WeightRows(NamedTuple, Generic[T]):
    """The rows of a bucket's result, each with a value for every chunk."""

    squares: T
    errors: T
    factors: T
    weights: T  # 1 is stock DDP's share, and NaN discards the step
    counted: T
    totals: T  # the squares of this step's buckets so far


_WEIGHTS = WeightRows._fields.index("weights")


class WeightOptions(NamedTuple):
    """The kernel's options. Rank r's turn t is source t * ranks + r; `pooled` make a chunk."""

    ranks: int
    turns: int = 1
    pooled: int = 1
    rank: int = 0
    strict: bool = False
    counts_absent: bool = False  # in the divisor
    accumulating: bool = False  # every chunk also holds the earlier results
    scaled: bool = False  # by a GradScaler
    applies: bool = True  # otherwise every weight that is applied is 1

    @property
    def chunks(self) -> int:
        return self.ranks * self.turns // self.pooled


class WeightInputs(NamedTuple):
    """All that a bucket's weights depend on. The tensors are contiguous."""

    gathered: Tensor  # a row for each rank: a square a turn, an error a turn, and the loss scale
    limits: Tensor
    flags: Tensor
    before: Tensor  # the figures of the step's last bucket, or zeros
    setup: WeightOptions

    @classmethod
    def of(cls, squares: Tensor, limits: Tensor, setup: WeightOptions) -> "WeightInputs":
        """Make a first bucket's inputs, with no errors or flags, from (ranks, turns) squares."""
        gathered = torch.cat(
            [squares, torch.zeros_like(squares), squares.new_ones(len(squares), 1)], 1
        )
        before = squares.new_zeros(len(WeightRows._fields), setup.chunks)
        return cls(gathered, limits, before[0].int(), before, setup)


def apply_weights_(rows: Tensor, divisor: int, inputs: WeightInputs) -> Tensor:
    """Replace the first of `rows` with their weighted sum over `divisor`. Gives `WeightRows`."""
    if native.has("guard_weights") and type(inputs.gathered) is Tensor and inputs.gathered.is_cpu:
        # A CPU has no launches to save, and `weigh_` skips a healthy bucket altogether.
        figures = native.weights(inputs[:-1], inputs.setup, _CONSTANTS)
    elif (fused := _try_triton(rows, divisor, inputs)) is not None:
        return fused
    else:
        figures = with_torch(inputs)
    _apply(rows, divisor, figures, inputs.setup)
    return figures


def warm_up(device: torch.device, dtype: torch.dtype, setup: WeightOptions) -> None:
    """Compile and check the GPU's kernel, which takes time."""
    _try_triton(torch.ones(setup.turns, 16, dtype=dtype, device=device), 1, _example(device, setup))


def by_chunk(gathered: Tensor, setup: WeightOptions) -> Tensor:
    """Each chunk's square and error, with no loss scale."""
    unscaled = gathered[:, :-1] / gathered[:, -1:].square()
    return torch.mean(unscaled.T.reshape(2, -1, setup.pooled), 2)


def with_torch(inputs: WeightInputs) -> Tensor:
    gathered, limits, flags, before, setup = inputs
    (squares, errors), past = by_chunk(gathered, setup), Limits(*limits)
    excluded, opposed = _having(flags, Flag.EXCLUDED), _having(flags, Flag.OPPOSED)
    # By the total, so that a chunk that was once non-finite stays out for the rest of the step.
    totals = WeightRows(*before).totals + squares
    finite, present = totals < LARGEST_NORM**2, ~(squares < 0)
    usable = finite & present
    counted = finite if setup.counts_absent else usable
    counted = counted & ~(excluded & (2 * (excluded & usable).sum() < usable.sum()))
    is_peer = counted & (squares > 0)
    peers = squares.where(is_peer, math.nan)

    if setup.strict:
        limit = (STRICT_ROOM**2 * peers.nanquantile(0.5, interpolation="lower")).fmin(past.by_norm)
        factors = (limit / squares).where(squares > limit, 1)
        parts = counted.to(factors.dtype)
    else:
        is_easy = (errors < past.easy) & (squares > past.typical)
        gain = past.lenient.where((WeightRows(*before).factors == 1) & ~is_easy, past.by_error)
        explained = gain * errors * (past.ceiling / errors).clamp(max=1) ** 3
        limit = explained.where(explained > 0, past.by_norm)
        limit = limit.minimum(past.opposed).where(opposed, limit).maximum(past.floor)
        quartile = peers.nanquantile(0.25, interpolation="lower").where(is_peer.sum() > 1, 0)
        limit = limit.maximum(PEERS_ROOM**2 * quartile)
        limit = (EASY_SHARE**2 * explained).where((explained > 0) & is_easy, limit)
        factors = (limit / squares).square().minimum((past.cap / squares).sqrt())
        factors = factors.where(squares > limit, 1)
        # Limited on every step, an opposed chunk would otherwise shrink every step.
        parts = counted * factors.where(opposed, 1)

    kept = factors * counted
    # Under accumulation the shares must add up to 1, or they would shrink the earlier results.
    count = kept.sum() / kept.max() if setup.accumulating else parts.sum().clamp(min=1)
    enough = usable.any()
    if setup.scaled:
        enough &= ~scaler_must_skip(~finite, present.sum(), flags)
    weights = (kept * setup.chunks / count).where(enough, math.nan)
    return torch.stack(
        WeightRows(squares, errors, factors, weights, counted.to(kept.dtype), totals)
    )


def scaler_must_skip(non_finite: Tensor, present: Tensor | int, flags: Tensor) -> Tensor:
    """Whether a GradScaler should see this step's overflow. See `health/overflows.py`."""
    overflowing, broken = _having(flags, Flag.OVERFLOWING), _having(flags, Flag.BROKEN)
    present, non_finite = present - (non_finite & broken).sum(), non_finite & ~broken
    return (2 * non_finite.sum() >= present) | (non_finite & overflowing).any()


def _having(flags: Tensor, flag: Flag) -> Tensor:
    return (flags & flag.value) > 0


def _apply(rows: Tensor, divisor: int, figures: Tensor, setup: WeightOptions) -> None:
    own = figures[_WEIGHTS, setup.rank // setup.pooled :: setup.ranks]
    if not setup.applies:
        weigh_(rows, [1 / divisor] * len(rows))
    else:
        weigh_(rows, own if divisor == 1 else own * (1 / divisor))


def _try_triton(rows: Tensor, divisor: int, inputs: WeightInputs) -> Tensor | None:
    variant = "weights", rows.device, rows.dtype, inputs.setup.chunks
    check = partial(_check, rows.device, rows.dtype, inputs.setup)
    return gpu.attempt(variant, partial(_with_triton, rows, divisor, inputs), check)


def _with_triton(rows: Tensor, divisor: int, inputs: WeightInputs) -> Tensor:
    from .triton_weights import apply_weights_

    return apply_weights_(rows, divisor, inputs)


def _check(device: torch.device, dtype: torch.dtype, setup: WeightOptions) -> None:
    """Test the kernel against torch. This compiles it for rows of whole 16 bytes, and others."""
    inputs = _example(device, setup)
    for columns in (32, 31):
        ours = torch.arange(setup.turns * columns, device=device).view(-1, columns).to(dtype)
        theirs, expected = ours.clone(), with_torch(inputs)
        _apply(theirs, 3, expected, setup)
        assert_close(_with_triton(ours, 3, inputs), expected, equal_nan=True)
        assert_close(ours, theirs, equal_nan=True)


def _example(device: torch.device, setup: WeightOptions) -> WeightInputs:
    """Make the inputs of a step on which this rank is limited."""
    squares = torch.ones(setup.ranks, setup.turns, dtype=torch.float64, device=device)
    squares[setup.rank, 0] = 20
    return WeightInputs.of(squares, squares.new_full((len(Limits._fields),), 9), setup)
