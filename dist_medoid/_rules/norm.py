"""Rules that need only each chunk's norm, so that the stock collective can follow them.

The past steps give the *usual* norm, on the host. This step's norms then give each chunk's factor,
on the device and without a host sync. A `window` has the past norms, shape (steps, chunks). NaN
marks a zero or non-finite gradient there, which never helps to set a limit.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

Window = NDArray[np.float64]
WINDOW_STEPS = 100


@dataclass(frozen=True)
class NormRule:
    """The limit is `multiple` x the usual norm, or x this step's lower median if there is none."""

    usual: Callable[[Window], float]
    multiple: float
    first_slack: float = 1  # widens the first steps' limits, which rest on few norms
    strict: bool = False  # take this step's median when it is lower, and leave suspects out

    def squared_limit(
        self, squares: Tensor, counted: Tensor, window: Window | None
    ) -> Tensor | float:
        """With no window at all, the step is judged by itself."""
        usual, multiple = math.inf, self.multiple
        if window is not None:
            multiple *= max(self.first_slack / math.sqrt(len(window) + 1), 1)
            usual = math.inf if np.isnan(window).all() else self.usual(window)
        if usual < math.inf and not self.strict:
            return (multiple * usual) ** 2
        # Not nanmedian, which waits for a GPU or is refused under use_deterministic_algorithms.
        moving = squares.where(counted & (squares > 0), math.nan)
        median = moving.nanquantile(0.5, interpolation="lower")
        return multiple**2 * median.clamp(max=usual**2)


def usual_high_norm(window: Window) -> float:
    """The lower median, over chunks, of each one's 95th percentile.

    Whatever most chunks reach now and then passes, such as a batch with a rare class. So does a
    fault of that size. Where most chunks have also gone over 3 times as far, the tail has no
    natural end, and this falls toward their median.
    """
    by_chunk = quantiles(window, 0.5, 0.95, 1)
    ((common, high, highest),) = quantiles(by_chunk.T, 0.5)
    return float(max(common, high * min(3 * high / highest, 1) ** 2))


def twice_the_usual_median(window: Window) -> float:
    """A bound on this step's median, for the steps on which most chunks are bad.

    A limit so near the median takes any large gradient for a fault, so it unlearns rare classes.
    """
    medians = quantiles(window.T, 0.5)
    return 2 * float(quantiles(medians.T, 0.5)[0, 0])


GUARD = NormRule(usual_high_norm, multiple=3, first_slack=2)
GUARD_STRICT = NormRule(twice_the_usual_median, multiple=1.5, strict=True)


def factors(squares: Tensor, squared_limit: Tensor | float) -> Tensor:
    """min(1, limit / norm)^2: the further a chunk is over the limit, the less of it is left."""
    return (squared_limit / squares).nan_to_num(1).clamp(max=1)


def opposed_factors(squares: Tensor, squared_limit: Tensor | float) -> Tensor:
    """For a chunk that keeps pulling against the others, and could outweigh them all."""
    return factors(squares, squared_limit * (2 / 3) ** 2).square()


def quantiles(values: Window, *levels: float) -> Window:
    """Of each column, rounding down and ignoring NaN. np.nanquantile loops over the columns."""
    last = np.maximum((values == values).sum(0) - 1, 0)
    places = (np.array(levels)[:, None] * last).astype(np.int64)
    return np.asarray(np.sort(values, axis=0)[places, np.arange(values.shape[1])])
