"""A batch's rows, and finding the ones that are to blame. A row is right or absent."""

import math
import statistics
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..tensors import tensors_in

_HEAVY = 0.5  # of the heaviest row's norm
_MOST_ROUNDS = 8


class Rows(NamedTuple):
    """Where one forward's samples lie in its tensors, and in the step's batch."""

    count: int = 0  # type: ignore[assignment]  # 0 if they can't be told apart
    first: int = 0  # in the step's batch
    lengths: frozenset[int] = frozenset()  # of a first dimension that runs through them in order

    @classmethod
    def of(cls, arguments: Sequence[Any]) -> "Rows":
        """Find the rows: the first tensor's first dimension, or the items of a list of images."""
        tensors = [
            tensor for tensor in tensors_in(arguments) if tensor.dim() and not tensor.is_nested
        ]
        has_edges = any(t.dim() == len(t) == 2 and t.dtype == torch.int64 for t in tensors)
        if not tensors or (has_edges and any(len(t) != 2 for t in tensors)):
            return cls()  # a graph's rows are its nodes, and not its samples
        for items in arguments:
            is_list = isinstance(items, list | tuple) and items and items[0] is tensors[0]
            if is_list and _are_samples(items):
                # With as many items as rows in each, there is no telling which an output has.
                count = 0 if len(items) == len(items[0]) else len(items)
                return cls(count, 0, frozenset([count]))
        count = len(tensors[0])
        widths = [t.shape[1] for t in tensors if t.dim() > 1 and len(t) == count]
        tokens = [*widths, *(width - 1 for width in widths)]  # labels may be shifted by one
        return cls(count, 0, frozenset(count * each for each in {1, *tokens}))

    def run_through(self, values: Tensor) -> bool:
        return bool(self.count and values.dim() and len(values) and len(values) in self.lengths)


def _are_samples(items: Sequence[object]) -> bool:
    """Whether these are single images, which have three dimensions where a batch has four."""
    return all(isinstance(t, Tensor) and t.dim() == 3 and len(t) in (1, 3, 4) for t in items)


def heavy_rows(
    measure: Callable[[Sequence[range]], list[float]], count: int, at_once: int, sound: float
) -> tuple[int, ...]:
    """The rows with the largest gradients, or none if most rows are out of line.

    `measure` gives the norm of each range's gradient. A sound batch's is at most `sound`.
    """
    sizes, bar = {range(count): math.inf}, 0.0
    for _ in range(_MOST_ROUNDS):
        parts: list[range] = []
        for rows in sorted(sizes, key=sizes.__getitem__, reverse=True):
            pieces = min(len(rows), at_once)
            if 1 < pieces <= at_once - len(parts) and sizes[rows] > bar:
                del sizes[rows]
                ends = (rows.start + len(rows) * piece // pieces for piece in range(pieces + 1))
                parts += [range(*pair) for pair in pairwise(ends)]
        if not parts:
            break
        sizes.update(zip(parts, measure(parts), strict=True))
        bar = _HEAVY * max(size / math.sqrt(len(rows)) for rows, size in sizes.items())
    # A range that is left whole is judged by its average row.
    each = {row: size / math.sqrt(len(rows)) for rows, size in sizes.items() for row in rows}
    if not each or statistics.median_low(each.values()) > min(bar, sound / math.sqrt(count)):
        return ()
    return tuple(sorted(row for row, size in each.items() if size > bar))
