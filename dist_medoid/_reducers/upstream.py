"""The guards, ahead of a reduction that someone else runs, on gradients that need not adjoin."""

from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor

from .._kernels.arithmetic import flat_view, squared_norm, weigh_
from .._kernels.weights import WeightRows
from .._monitor.step import LateStep
from .._rules.guard import Guard
from .agreement import Members, SignAgreement
from .guarding import GuardReducer
from .reducer import Bucket

_FIRST_BUCKET, _BUCKET = 1 << 18, 25 << 18  # values, as in DDP's float32 buckets


class UpstreamGuardReducer(GuardReducer):
    def __init__(self, rule: Guard, agreement: SignAgreement, *, watch_only: bool) -> None:
        super().__init__(rule, agreement, watch_only=watch_only)
        self._no_rows = self._no_scale.float().new_ones(1, 16)

    def weigh_apart_(self, members: Members, gradients: Sequence[Tensor]) -> None:
        """Scale a bucket's separate gradients by this rank's weight. Every rank must call it."""
        runs = list(_runs(members, gradients))
        for some, flat in runs:
            self.agreement.sample(some, flat)
        square, error = squared_norm([f for _, f in runs]), self.context.backward.error_square()
        self.weigh_(members, self._no_rows, 1, square, [error])
        chunk = self.wire.rank // self.layout.pooled
        weight = WeightRows[Tensor](*self._weight_rows[-1]).weights[chunk : chunk + 1]
        for _, flat in runs if self._setup.applies else ():
            weigh_(flat[None], weight)


class ObservingReducer(UpstreamGuardReducer):
    """Works out what a guard would have done to a step that is over, with one gather."""

    squares: Mapping[Members, Tensor]  # this rank's, of each bucket, to be set before `finish`

    def finish(self, buckets: list[Bucket]) -> LateStep:
        squares = torch.cat(list(self.squares.values()))
        own = self._own_inputs(squares, [self.context.backward.error_square()]).view(torch.int8)
        gathered = self.wire.gather_everywhere(torch.cat([own, self.agreement.pack(self.context)]))
        figures = gathered[:, : len(own)].flatten().view(torch.float64).view(self.wire.size, -1)
        return self.judge(list(self.squares), figures, gathered[:, len(own) :].contiguous())

    def judge(self, buckets: Sequence[Members], figures: Tensor, packed: Tensor) -> LateStep:
        """`figures` has a row for each rank: its buckets' squares, its error's, and its scale."""
        by_bucket, shared = figures.split([len(buckets), 2], 1)
        inputs = torch.cat([by_bucket.T[..., None], shared.expand(len(buckets), -1, -1)], 2)
        for members, rows in zip(buckets, inputs, strict=True):
            self._weigh_gathered_(members, self._no_rows, 1, rows)
        return self._outcome(packed)


def buckets_of(sizes: Sequence[int]) -> list[Members]:
    """Group parameters into buckets much as DDP would, the last layers first."""
    buckets: list[list[int]] = []
    room = 0
    for index in reversed(range(len(sizes))):
        if room <= 0:
            room = _BUCKET if buckets else _FIRST_BUCKET
            buckets.append([])
        buckets[-1].append(index)
        room -= sizes[index]
    return list(map(tuple, buckets))


def _runs(members: Members, gradients: Sequence[Tensor]) -> Iterator[tuple[Members, Tensor]]:
    """Join gradients that are neighbours in one buffer, since each tensor costs launches."""
    flats, first = list(map(flat_view, gradients)), 0
    for end, flat in enumerate(flats, 1):
        if end == len(flats) or not _adjoin(flat, flats[end]):
            length = sum(map(len, flats[first:end]))
            yield members[first:end], flats[first].as_strided((length,), (1,))
            first = end


def _adjoin(flat: Tensor, following: Tensor) -> bool:
    return bool(
        flat.dtype == following.dtype
        and flat.untyped_storage().data_ptr() == following.untyped_storage().data_ptr()
        and flat.storage_offset() + len(flat) == following.storage_offset()
    )
