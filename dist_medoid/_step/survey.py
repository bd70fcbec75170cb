"""What each rank tells the others of its own gradient when a step ends: above all, its direction.

Each gradient votes with the signs of a fixed sample of its values. Its agreement is the mean
product of its votes with the others', which is <own, total - own> over their number. Signs tell
flipped labels from clean ones better than cosines do, which a few large values decide, and they
add up exactly.
"""

import math
from collections.abc import Collection, Sequence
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
    def __init__(
        self,
        wire: Wire,
        layout: Layout,
        sizes: Sequence[int],
        *,
        frozen: Collection[int] = (),
        partners: Sequence[Wire] = (),
    ) -> None:
        """`partners` join the ranks that hold other parts of the same gradients."""
        self.wire, self.layout, self.sizes, self._partners = wire, layout, sizes, partners
        votes = min(_VOTES, max(_VOTES_IN_ALL // layout.sources, _FEWEST_VOTES))
        # By the square root, so that one vast and mostly idle table doesn't take every vote.
        roots = [0 if index in frozen else math.sqrt(size) for index, size in enumerate(sizes)]
        votes_a_root = votes / max(sum(roots), 1)
        self._counts = [
            min(size, math.ceil(votes_a_root * root))
            for size, root in zip(sizes, roots, strict=True)
        ]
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
        numbers = torch.zeros(2, dtype=torch.float64, device=self.wire.device)
        numbers[0].fill_(math.nan)
        if setting.added_square is not None:
            numbers[:1].copy_(setting.added_square())
        if brief.loss_scale is not None and not setting.absent:  # a joined rank's is stale
            numbers[1:].copy_(brief.loss_scale)
        ballot = torch.cat([numbers.view(torch.int8), self._votes.flatten()])
        self._votes.zero_()  # FSDP leaves unused parameters out of the next step
        return ballot

    def count(self, ballots: Tensor) -> Tensor:
        """From every rank's ballot to the three rows that `Findings.read` takes."""
        layout = self.layout
        added, scales = (
            ballots[:, :16].clone().view(-1).view(torch.float64).view(-1, 2, 1).unbind(1)
        )
        votes = ballots[:, 16:].unflatten(1, (layout.turns, -1))
        total = votes.sum((0, 1), dtype=torch.int32)
        cast = votes.abs().sum(2, dtype=torch.float64) * (layout.sources - 1)
        agreement = layout.by_chunk((votes * (total - votes)).sum(2) / cast.clamp(min=1))
        for partner in self._partners:
            agreement = partner.sum_everywhere(agreement) / partner.size
        added_norms = layout.by_chunk(added.expand(-1, layout.turns)).sqrt()
        return torch.stack([agreement, added_norms, scales.max().expand_as(agreement)])

    def blank(self, brief: Brief) -> Tensor:
        """What `count` gives, before the step has ended: only the loss scale is known."""
        rows = torch.zeros(3, self.layout.chunks, dtype=torch.float64, device=self.wire.device)
        rows[1].fill_(math.nan)
        if brief.loss_scale is not None:
            rows[2].copy_(brief.loss_scale)
        return rows

    def _locate(self, members: Members) -> Tensor:
        in_bucket, in_votes, offset = [], [], 0
        for member in members:
            size, count = self.sizes[member], self._counts[member]
            order = torch.arange(count, dtype=torch.float64, device="cpu")
            # One value from each of `count` equal stretches.
            in_bucket.append(offset + ((order + order * _GOLDEN % 1) * size / max(count, 1)).long())
            in_votes.append(self._starts[member] + order.long())
            offset += size
        places = torch.stack([torch.cat(in_bucket), torch.cat(in_votes)])
        return places.to(self.wire.device, non_blocking=True)
