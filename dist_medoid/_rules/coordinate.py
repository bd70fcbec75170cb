"""Rules that reduce (M, n) finite values to n, each column by itself."""

from functools import cache

import torch
from torch import Tensor


def median(values: Tensor) -> Tensor:
    """The middle value, or the midpoint of the two middle ones: the median of means.

    The result is no chunk's gradient, and depends on the choice of axes.
    """
    return trimmed_mean(values, len(values))


def median_lower(values: Tensor) -> Tensor:
    """The lower middle value, as `torch.median` gives it. Biased downward for even M."""
    middle = (len(values) - 1) // 2
    return _order_statistics(values, middle, middle + 1)[0]


def trimmed_mean(values: Tensor, faulty: int | None = None) -> Tensor:
    """The mean without the f smallest and the f largest values (Yin et al., 2018).

    More than f bad chunks break it. f defaults to a quarter of M.
    """
    chunks = len(values)
    trim = min(max(chunks // 4, 1) if faulty is None else faulty, (chunks - 1) // 2)
    first, *others = kept = _order_statistics(values, trim, chunks - trim)
    share = 1 / len(kept)
    total = first * share  # scaled before the sum, which could overflow
    for row in others:
        total += row * share
    return total


def _order_statistics(values: Tensor, start: int, stop: int) -> list[Tensor]:
    # Whole-row minima and maxima vectorize; torch.sort visits one short column at a time.
    rows = list(values)
    for low, high in _sorting_network(len(rows), start, stop):
        rows[low], rows[high] = (
            torch.minimum(rows[low], rows[high]),
            torch.maximum(rows[low], rows[high]),
        )
    return rows[start:stop]


@cache
def _sorting_network(size: int, start: int, stop: int) -> list[tuple[int, int]]:
    """Batcher's merge exchange, less the comparisons that outputs [start, stop) don't need."""
    network = []
    strides = [1 << power for power in reversed(range((size - 1).bit_length()))]
    for stride in strides:
        passes = [(stride, 0)] + [(wider - stride, stride) for wider in strides if wider > stride]
        for gap, side in passes:
            network += [(i, i + gap) for i in range(size - gap) if i & stride == side]
    needed, kept = set(range(start, stop)), []
    for pair in reversed(network):
        if needed.intersection(pair):
            needed.update(pair)
            kept.append(pair)
    return kept[::-1]
