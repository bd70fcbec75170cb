"""The exact exchanges. In both, each rank measures one slice of every gradient."""

from abc import abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from .._arithmetic import combine
from .._distances import squared_distances
from .._rules import DistanceRule, Rule
from .base import Exchange, Layout
from .wire import Wire


class _Exact(Exchange):
    def __init__(self, wire: Wire, layout: Layout) -> None:
        super().__init__(wire, layout)
        self._inboxes: dict[int, Tensor] = {}
        self._rows: list[Tensor] = []  # for each bucket, one row a chunk
        self._squares: list[Tensor] = []

    @abstractmethod
    def _receive(self, index: int, bucket: Tensor, turn: int) -> Tensor:
        """Fetch this turn's part of the bucket's inbox, and return the inbox."""

    @abstractmethod
    def _our_columns(self, rows: Tensor) -> Tensor:
        """The part of an inbox that this rank measures."""

    def begin(self, seed: int) -> None:
        self._rows, self._squares = [], []

    def submit(self, index: int, bucket: Tensor, turn: int) -> None:
        sources = bucket if self.wire.size == 1 else self._receive(index, bucket, turn)
        if turn == self.layout.turns - 1:
            self._rows.append(self.layout.pool_(sources))
            self._squares.append(squared_distances(self._our_columns(self._rows[-1])))

    def collect(self) -> Tensor:
        for index in range(len(self._rows), len(self._inboxes)):
            del self._inboxes[index]
        return self.wire.sum_on_root(torch.stack(self._squares).sum(0))

    def _inbox(self, index: int, like: Tensor) -> Tensor:
        """A reused (sources, n) buffer for rows like `like`. DDP may rebuild its buckets."""
        shape = (self.layout.turns * self.wire.size, len(like))
        kept = self._inboxes.get(index)
        if kept is None or (kept.shape, kept.dtype) != (shape, like.dtype):
            kept = self._inboxes[index] = torch.empty(0)  # free the old one first
            self._inboxes[index] = like.new_empty(shape)
        return self._inboxes[index]


class AllGather(_Exact):
    """Every rank gets every gradient, and builds the result by itself."""

    def _receive(self, index: int, bucket: Tensor, turn: int) -> Tensor:
        inbox = self._inbox(index, bucket[turn])
        self.wire.all_gather(bucket[turn], inbox.chunk(self.layout.turns)[turn])
        return inbox

    def _our_columns(self, rows: Tensor) -> Tensor:
        return self.wire.slices(rows)[self.wire.rank]

    def deliver(self, buckets: Sequence[Tensor], rule: Rule, weights: Sequence[float]) -> None:
        for bucket, rows in zip(buckets, self._rows, strict=True):
            combine(rows, rule, weights, bucket[0])


class Sharded(_Exact):
    """Every rank gets one slice of every gradient, and passes round its slice of the result."""

    def _receive(self, index: int, bucket: Tensor, turn: int) -> Tensor:
        inbox = self._inbox(index, self.wire.slices(bucket[turn])[self.wire.rank])
        self.wire.scatter_slices(bucket[turn], inbox.chunk(self.layout.turns)[turn])
        return inbox

    def _our_columns(self, rows: Tensor) -> Tensor:
        return rows

    def deliver(self, buckets: Sequence[Tensor], rule: Rule, weights: Sequence[float]) -> None:
        # When the result is one rank's own gradient, that rank need not be sent it.
        used = [chunk for chunk, weight in enumerate(weights) if weight]
        turn, rank = self.layout.source_of(used[0])
        is_own = isinstance(rule, DistanceRule) and len(used) == self.layout.pooled == 1
        complete = rank if is_own and turn == 0 else None
        for bucket, rows in zip(buckets, self._rows, strict=True):
            combine(rows, rule, weights, self.wire.slices(bucket[0])[self.wire.rank])
            self.wire.share_slices(bucket[0], complete)
