"""Counting the sign votes of `SignAgreement`, on the host."""

import numpy as np
from numpy.typing import NDArray

from . import native
from .windows import Whole

_MOST = 2**15 - 1  # rows or columns, for the C form's narrow sums


def tally(votes: NDArray[np.int8]) -> Whole:
    """Each row's product with the sum of all rows, and its number of votes that are not 0."""
    if native.has("tally") and max(votes.shape) <= _MOST and votes.strides[1] == 1:
        return native.tally(votes)
    # einsum widens the votes piece by piece, where a product would widen them all at once.
    shared = np.einsum("rc,c->r", votes, votes.sum(0, dtype=np.int64))
    return np.stack([shared, np.count_nonzero(votes, axis=1)])
