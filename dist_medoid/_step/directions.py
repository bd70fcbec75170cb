"""How far each chunk agrees in direction with the others, with no pass over pairs.

Each gradient votes with the signs of a fixed sample of its values. Its agreement is the mean
product of its votes with the others', which is <own, total - own> over their number. Signs tell
flipped labels from clean ones better than cosines do, which a few large values decide, and they
add up exactly.
"""

import math
from collections.abc import Sequence
from itertools import accumulate

import torch
from torch import Tensor

from .._exchanges.base import Layout
from .._exchanges.wire import Wire

_VOTES, _FEWEST_VOTES, _VOTES_IN_ALL = 8192, 1024, 1 << 19  # with many chunks, fewer will do
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples fall in step with no tensor's shape

Members = tuple[int, ...]  # a bucket's parameters, by index, in the order in which they lie


class Directions:
    def __init__(self, wire: Wire, layout: Layout, sizes: Sequence[int]) -> None:
        self._wire, self._layout, self._sizes = wire, layout, sizes
        votes = min(_VOTES, max(_VOTES_IN_ALL // layout.sources, _FEWEST_VOTES))
        # By the square root, so that one vast and mostly idle table doesn't take every vote.
        votes_a_root = votes / sum(map(math.sqrt, sizes))
        self._counts = [min(size, math.ceil(votes_a_root * math.sqrt(size))) for size in sizes]
        self._starts = [0, *accumulate(self._counts)]
        self.votes = torch.zeros(
            layout.turns, self._starts[-1], dtype=torch.int8, device=wire.device
        )
        self._places: dict[Members, Tensor] = {}

    def sample(self, members: Members, rows: Tensor, turn: int) -> None:
        """A parameter's sample is the same whichever bucket holds it."""
        if members not in self._places:
            self._places[members] = self._locate(members)
        in_bucket, in_votes = self._places[members]
        self.votes[turn].index_copy_(0, in_votes, rows[turn].take(in_bucket).sign().char())

    def agreement(self, by_rank: Tensor) -> Tensor:
        """From all ranks' `votes` to a number from -1 to 1 for each chunk."""
        total = by_rank.sum((0, 1), dtype=torch.int32)
        cast = by_rank.abs().sum(2, dtype=torch.float64) * (self._layout.sources - 1)
        return self._layout.by_chunk((by_rank * (total - by_rank)).sum(2) / cast.clamp(min=1))

    def _locate(self, members: Members) -> Tensor:
        in_bucket, in_votes, offset = [], [], 0
        for member in members:
            size, count = self._sizes[member], self._counts[member]
            order = torch.arange(count, dtype=torch.float64, device="cpu")
            # One value from each of `count` equal stretches.
            in_bucket.append(offset + ((order + order * _GOLDEN % 1) * size / count).long())
            in_votes.append(self._starts[member] + order.long())
            offset += size
        places = torch.stack([torch.cat(in_bucket), torch.cat(in_votes)])
        return places.to(self._wire.device, non_blocking=True)
