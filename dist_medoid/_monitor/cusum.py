"""The sequential test that names a rank, or a chunk, which keeps being among the extreme ones.

If M of them are alike, any one is among the k most extreme with chance k/M, whatever the model.
The test is a CUSUM of that event's log-likelihood ratio, which sets the time between false alarms
without assuming a distribution. Sums are whole thousandths of a nat, so that unlike hardware
reaches the same verdict at the same step.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._kernels.windows import Mask, Whole


class Cusum:
    """Many such tests at once. The last dimension of `sums` runs over the ranks or chunks."""

    def __init__(
        self, shape: tuple[int, ...], steps_between_false_alarms: float, fewest_steps: int
    ) -> None:
        """No test ends in under `fewest_steps`, since real steps are not independent."""
        self.threshold = round(1000 * math.log(steps_between_false_alarms * shape[-1]))
        self.sums = np.zeros(shape, np.int64)
        self._most_gain = -(-self.threshold // fewest_steps)

    def add(self, tests: Any, hit: Mask, among: Mask, gain: Whole, loss: Whole) -> None:
        """Count one step in `sums[tests]`, for those `among` which it could have been a hit."""
        sums = self.sums[tests] + np.where(hit, np.minimum(gain, self._most_gain), loss) * among
        self.sums[tests] = np.minimum(np.maximum(sums, 0), self.threshold)


def log_ratios(chances: Sequence[tuple[float, float]]) -> tuple[Whole, Whole]:
    """The gains and losses, as columns, from an event's chances if alike and if faulty."""
    ratios = [(faulty / alike, (1 - faulty) / (1 - alike)) for alike, faulty in chances]
    stakes = np.floor(1000 * np.log(ratios)).astype(np.int64)
    return stakes[:, :1], stakes[:, 1:]
