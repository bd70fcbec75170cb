"""The guards: rules that need only norms, so that the stock collective can follow them.

A chunk's *error* is the norm of the loss's gradient at the model's outputs, and its *gain* is its
own gradient's norm over its error. A rare class or more tokens raise the error. Junk and bad
devices raise the gain. Under `guard`, a chunk's limit is the largest of

1. what its error explains: 3 or 4 x the usual gain x its error, unless that error is itself wild;
2. the recent past: 1.5 x the typical norm;
3. the other chunks: 2 x the lower quartile of this step's norms.

Its factor is min(1, limit / norm)^4, and a limited chunk ends within twice the typical norm. A
chunk whose error is far below the job's range has little to teach, so if its norm is over the
typical one, a narrower first test alone judges it. Faults that do not raise the gain pass, and so
does one that strikes nearly all chunks. "Usual" is the median over all chunks and 20 steps.

A loss with the wrong sign explains its own gradient. So once a chunk is a suspect that points away
from the others, it is limited to 3 x the typical norm whatever its error. Where no error is seen,
the first test gives way to 3 x the 95th percentile of a typical chunk's last 100 norms. Hidden
states that a model returns count as outputs, which makes the rule more lenient.

Healthy gains can spread out as backward goes on: in a ViT, one image can make the first layers'
gradient 10 times the usual. Junk, noise and scaling show from a step's first bucket on. So where a
bucket's gains are widely spread, a chunk that passed the bucket before may have up to 16 x, and a
smaller fault that begins there may pass.

This file sets the limits that come from the past. `_kernels/weights.py` brings in the step itself.
"""

import math
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from .._kernels.weights import STRICT_ROOM, Limits
from .._kernels.windows import Floats
from .past import HistoryWindows

Numbers = TypeVar("Numbers", Floats, Tensor)

_ROOM, _WIDE_ROOM = 3, 4  # the wider in the first steps, and where gains are widely spread
_EARLY_STEPS = 3
# Twice as far out as Tukey's fence, since that tail is much heavier than its quartiles suggest.
_LENIENT_REACH, _LENIENT_ROOM = 6, 16
# The ceiling, over the highest that the median error has been, which as a rule is the untrained
# model's. A wild label is beyond it.
_ERROR_ROOM = 4
_EASY_ERROR = 2 / 3  # of the recent median, at most


@dataclass(frozen=True)
class Guard:
    strict: bool = False  # go by the norms' median alone, and leave suspects out

    @np.errstate(over="ignore")  # a limit of inf is no limit
    def limits(self, past: HistoryWindows, highest_error: float) -> Floats:
        """Compute a row of `Limits` for each bucket, from its history."""
        if self.strict:
            # A bound on this step's median, for the steps on which most chunks are bad.
            bound = STRICT_ROOM * 2 * past.medians.quantiles(0.5).ravel()
            return np.square(np.stack([bound] * len(Limits._fields), axis=1))
        steps = past.medians.counts.ravel()
        # The same error on every chunk says nothing. A loss for each sample is such an output.
        usual = past.median(past.gains) * (past.spreads.quantiles(1).ravel() > 1 + 1e-6)
        quartiles = past.median_chunks(past.gains, 0.25, 0.75)
        far = np.where(steps < _EARLY_STEPS, np.inf, _fences(quartiles)[1])
        by_error = np.clip(far, _ROOM * usual, _WIDE_ROOM * usual)
        lenient = np.clip(_fences(quartiles, _LENIENT_REACH)[1], by_error, _LENIENT_ROOM * usual)
        by_norm = _ROOM * np.maximum(2 / np.sqrt(steps + 1), 1) * _usual_high_norm(past)
        # A trained classifier's errors are spread so widely that none is wild, and none is easy.
        # So it keeps its rare classes even if we never saw it untrained.
        low, high = _fences(past.median_chunks(past.errors, 0.25, 0.75))
        ceiling = np.fmax(_ERROR_ROOM * highest_error, high)
        easy = np.minimum(low, _EASY_ERROR * past.median(past.errors))
        limits = _limits(past.median(past.recent), by_error, lenient, ceiling, easy, by_norm)
        return np.asarray(np.square(np.stack(np.broadcast_arrays(*limits), axis=1)))

    def first_limits(self, squares: Tensor, errors: Tensor, room: float = 2 * _ROOM) -> Tensor:
        """Compute limits for a bucket with no history, from this step's own squares."""
        if self.strict:
            return squares.new_full((len(Limits._fields),), math.inf)
        figures = torch.stack([squares, squares / errors, errors])
        figures = figures.where((figures > 0) & figures.isfinite(), math.nan)
        # Not nanmedian, which waits for a GPU or is refused under use_deterministic_algorithms.
        typical, gain, error = figures.nanquantile(0.5, dim=1, interpolation="lower").sqrt()
        by_error, ceiling = _WIDE_ROOM * gain, _ERROR_ROOM * error
        limits = _limits(typical, by_error, by_error, ceiling, 0 * error, room * typical)
        return torch.stack(limits).square()

    def limits_without_past(self, squares: Tensor) -> Tensor:
        """Compute limits for one step that is judged by itself."""
        return self.first_limits(squares, torch.zeros_like(squares), room=_ROOM)


def _limits(
    typical: Numbers,
    by_error: Numbers,
    lenient: Numbers,
    ceiling: Numbers,
    easy: Numbers,
    by_norm: Numbers,
) -> Limits[Numbers]:
    return Limits(
        by_error=by_error,
        lenient=lenient,
        ceiling=ceiling,
        easy=easy,
        typical=typical,
        by_norm=by_norm,
        opposed=_ROOM * typical,
        floor=1.5 * typical,
        cap=2 * typical,
    )


def _fences(quartiles: Floats, ranges: int = 3) -> tuple[Floats, Floats]:
    """Tukey's fences for the logarithms, and by default his outer ones."""
    low, high = quartiles
    reach = (high / low) ** ranges
    return low / reach, high * reach


def _usual_high_norm(past: HistoryWindows) -> Floats:
    """Take the lower median of the chunks' 95th percentiles, for where no error is seen.

    Whatever most chunks reach now and then passes, be it a rare class or a fault. Where most have
    also gone over 3 times as far, the tail has no natural end, and this falls toward their median.
    """
    common, high, highest = past.median_chunks(past.norms, 0.5, 0.95, 1)
    return np.asarray(np.maximum(common, high * np.minimum(3 * high / highest, 1) ** 2))
