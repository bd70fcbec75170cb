"""The paper's noise model: each sample's gradient gets symmetric, alpha-stable noise.

Such a vector is a Gaussian one with a random variance. Drawing one for every sample would cost more
than the step. But a chunk needs only its samples' sum, which is Gaussian too, given their
variances. So the batch's sum is drawn first, and split in halves as far as a chunk's edges demand.
However the batch is cut, its parts then add up to the same noise.
"""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor


def draw_variances(alpha: float, shape: Sequence[int], source: torch.Generator) -> Tensor:
    """Draw variances that make a Gaussian standard alpha-stable. Alpha 1 gives Cauchy's.

    They are twice a positive stable number of index alpha / 2, by Kanter's formula.
    """
    index, uniform = alpha / 2, torch.rand(2, *shape, generator=source, dtype=torch.float64)
    uniform.clamp_(min=1e-16)
    angle, exponential = math.pi * uniform[0], -uniform[1].log()
    rest = (((1 - index) * angle).sin() / exponential) ** (1 / index - 1)
    return (2 * (index * angle).sin() / angle.sin() ** (1 / index) * rest).clamp(max=1e300)


def terms_of_sum(variances: Sequence[float], samples: range) -> list[tuple[int, float]]:
    """Express the summed noise of `samples` as numbered standard Gaussians, with coefficients."""

    def variance(start: int, stop: int) -> float:
        return math.fsum(variances[start:stop])

    def share(start: int, stop: int) -> float:
        inside = variance(max(start, samples.start), min(stop, samples.stop))
        return inside and inside / variance(start, stop)

    def splits(node: int, start: int, stop: int) -> Iterator[tuple[int, float]]:
        if not (start < samples.start < stop or start < samples.stop < stop):
            return
        middle = (start + stop) // 2
        left, right = variance(start, middle), variance(middle, stop)
        if left and right:
            gap = share(start, middle) - share(middle, stop)
            yield node, gap * math.sqrt(left / (left + right) * right)
        yield from splits(2 * node, start, middle)
        yield from splits(2 * node + 1, middle, stop)

    count = len(variances)
    return [(0, share(0, count) * math.sqrt(variance(0, count))), *splits(1, 0, count)]
