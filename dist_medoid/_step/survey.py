"""What each rank tells the others of its own gradient when a step ends: above all, its direction.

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
from .brief import Brief

_VOTES, _FEWEST_VOTES, _VOTES_IN_ALL = 8192, 1024, 1 << 19  # with many chunks, fewer will do
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples fall in step with no tensor's shape

Members = tuple[int, ...]  # a bucket's parameters, by index, in the order in which they lie


class Survey:
    def __init__(self, wire: Wire, layout: Layout, sizes: Sequence[int]) -> None:
        self._wire, self._layout, self._sizes = wire, layout, sizes
        votes = min(_VOTES, max(_VOTES_IN_ALL // layout.sources, _FEWEST_VOTES))
        # By the square root, so that one vast and mostly idle table doesn't take every vote.
        votes_a_root = votes / sum(map(math.sqrt, sizes))
        self._counts = [min(size, math.ceil(votes_a_root * math.sqrt(size))) for size in sizes]
        self._starts = [0, *accumulate(self._counts)]
        self._votes = torch.zeros(
            layout.turns, self._starts[-1], dtype=torch.int8, device=wire.device
        )
        self._places: dict[Members, Tensor] = {}

    def sample(self, members: Members, rows: Tensor, turn: int) -> None:
        """A parameter's sample is the same whichever bucket holds it."""
        if members not in self._places:
            self._places[members] = self._locate(members)
        in_bucket, in_votes = self._places[members]
        self._votes[turn].index_copy_(0, in_votes, rows[turn].take(in_bucket).sign().char())

    def ballot(self, brief: Brief) -> Tensor:
        """This rank's answers as bytes, to be gathered."""
        setting = brief.setting
        numbers = torch.zeros(2, dtype=torch.float64, device=self._wire.device)
        numbers[0].fill_(math.nan)
        if setting.added_square is not None:
            numbers[:1].copy_(setting.added_square())
        if brief.loss_scale is not None and not setting.absent:  # a joined rank's is stale
            numbers[1:].copy_(brief.loss_scale)
        return torch.cat([numbers.view(torch.int8), self._votes.flatten()])

    def count(self, ballots: Tensor) -> Tensor:
        """From every rank's ballot to the three rows that `Findings.read` takes."""
        layout = self._layout
        added, scales = (
            ballots[:, :16].clone().view(-1).view(torch.float64).view(-1, 2, 1).unbind(1)
        )
        votes = ballots[:, 16:].unflatten(1, (layout.turns, -1))
        total = votes.sum((0, 1), dtype=torch.int32)
        cast = votes.abs().sum(2, dtype=torch.float64) * (layout.sources - 1)
        agreement = layout.by_chunk((votes * (total - votes)).sum(2) / cast.clamp(min=1))
        added_norms = layout.by_chunk(added.expand(-1, layout.turns)).sqrt()
        return torch.stack([agreement, added_norms, scales.max().expand_as(agreement)])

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
