"""Measuring how far each chunk's gradient points the same way as the others', when a step ends.

Each gradient votes with the signs of a fixed sample of its values. Its agreement is the mean
product of its votes with the others', which is <own, total - own> over their number, so it takes
no pass over pairs. Signs tell flipped labels from clean ones better than cosines do, which a few
large values decide, and they add up exactly.
"""

import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from .._exchanges.base import Layout
from .._exchanges.wire import Wire
from .._kernels.votes import tally
from .._monitor.step import ChunkStats
from .context import StepContext

_VOTES, _FEWEST_VOTES, _VOTES_IN_ALL = 8192, 1024, 1 << 19  # with many chunks, fewer will do
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples fall in step with no tensor's shape

Members = tuple[int, ...]  # a bucket's parameters, by index, in the order in which they lie


class SignAgreement:
    def __init__(
        self,
        wire: Wire,
        layout: Layout,
        sizes: Sequence[int],
        *,
        frozen: Collection[int] = (),
        partners: Sequence[Wire] = (),
        is_brief: bool = False,
    ) -> None:
        """Plan the sample. `partners` reach the ranks that hold other parts of our gradients."""
        self.wire, self.layout, self.sizes, self._partners = wire, layout, sizes, partners
        votes = (
            _FEWEST_VOTES
            if is_brief
            else min(_VOTES, max(_VOTES_IN_ALL // layout.sources, _FEWEST_VOTES))
        )
        # By the square root, so that one vast and mostly idle table doesn't take every vote.
        roots = [0 if index in frozen else math.sqrt(size) for index, size in enumerate(sizes)]
        votes_a_root = votes / max(sum(roots), 1)
        self._counts = [
            min(size, math.ceil(votes_a_root * root))
            for size, root in zip(sizes, roots, strict=True)
        ]
        self.message_length = 0
        self._places: dict[Members, Tensor] = {}
        self._unknown = torch.full((1,), math.nan, dtype=torch.float64, device=wire.device)
        self.begin()

    @property
    def messages_length(self) -> int:
        """The length of all ranks' monitor messages together."""
        return self.message_length * math.prod(w.size for w in (self.wire, *self._partners))

    def begin(self) -> None:
        self._samples: list[Tensor] = []  # turn by turn

    def sample(self, members: Members, flat: Tensor) -> None:
        self._samples.append(self.sample_of(members, flat))

    def sample_of(self, members: Members, flat: Tensor) -> Tensor:
        """Pick a bucket's sampled values. A parameter's are the same whichever bucket holds it."""
        if members not in self._places:
            self._places[members] = self._locate(members)
        return flat.index_select(0, self._places[members])

    def by_parameter(self, members: Members, rows: Tensor) -> dict[int, Tensor]:
        """Split a bucket's rows into views of each parameter's columns."""
        return dict(zip(members, rows.split([self.sizes[m] for m in members], -1), strict=True))

    def take(self, samples: Mapping[int, Tensor]) -> None:
        """Set all of a step's samples at once, by parameter. One that has none casts no votes."""
        zeros = self._unknown.new_zeros(max(self._counts), dtype=torch.float32)
        self._samples = [samples.get(i, zeros[:count]) for i, count in enumerate(self._counts)]

    def votes(self) -> Tensor:
        """The signs of this step's sample."""
        return torch.cat(self._samples).sign_().to(torch.int8)

    def pack(self, context: StepContext) -> Tensor:
        """Pack this rank's votes, loss scale and monitor message into bytes, to be gathered."""
        backward = context.backward
        added = self._unknown if backward.added_square is None else backward.added_square()
        # A joined rank's loss scale is stale.
        scale = (
            self._unknown if context.loss_scale is None or backward.absent else context.loss_scale
        )
        numbers = [added, scale, context.message()]
        self.message_length = len(numbers[-1])
        return torch.cat([*(part.view(torch.int8) for part in numbers), self.votes()])

    def share(self, packed: Tensor) -> Tensor:
        """Add the partners' bytes to those gathered from `pack`, which makes `read`'s input."""
        for partner in self._partners:
            packed = partner.gather_everywhere(packed.contiguous())
        return packed

    def read(self, packed: Tensor) -> ChunkStats:
        """Unpack all ranks' bytes on the host, and count each chunk's agreement."""
        layout = self.layout
        by_rank = packed.numpy().reshape(-1, layout.ranks, packed.shape[-1])  # for each partner
        numbers, votes = np.split(by_rank, [8 * (2 + self.message_length)], axis=2)
        numbers = numbers.copy().view(np.float64)
        added, scales = numbers[0, :, :2].T
        votes = votes.reshape(len(by_rank), layout.sources, -1)
        shared, cast = np.sum(list(map(tally, votes)), 0).reshape(2, layout.ranks, layout.turns)
        agreement = (shared - cast) / np.maximum(cast * (layout.sources - 1), 1)
        added_by_turn = torch.from_numpy(added[:, None].repeat(layout.turns, 1))
        return ChunkStats(
            agreement=layout.by_chunk(torch.from_numpy(agreement)),
            added_norms=layout.by_chunk(added_by_turn).sqrt(),
            loss_scale=float(np.fmax.reduce(scales, initial=0)),
            messages=torch.from_numpy(numbers[..., 2:].flatten()),
        )

    def _locate(self, members: Members) -> Tensor:
        places, offset = [], 0
        for member in members:
            size, count = self.sizes[member], self._counts[member]
            order = np.arange(count)
            # One value from each of `count` equal stretches.
            within = (order + order * _GOLDEN % 1) * size / max(count, 1)
            places.append(offset + within.astype(np.int64))
            offset += size
        return torch.from_numpy(np.concatenate(places)).to(self.wire.device, non_blocking=True)
