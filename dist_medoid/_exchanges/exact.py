"""The exact exchanges. In both, each rank measures one slice of every gradient."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from .._kernels.distances import squared_distances
from .._rules import DistanceRule, Rule
from .._rules.combining import combine
from .base import Exchange, Layout
from .wire import Wire, aligned_rows, wait_for


class ExactExchange(Exchange):
    gets_whole: bool  # whether a rank receives all of each gradient, or only its own slice

    def __init__(self, wire: Wire, layout: Layout) -> None:
        super().__init__(wire, layout)
        self._inboxes: dict[int, Tensor] = {}
        self._rows: list[Tensor] = []  # for each bucket, one row a chunk
        self._squares: list[Tensor] = []

    def begin(self, seed: int) -> None:
        self._rows, self._squares = [], []

    def submit(self, index: int, bucket: Tensor, turn: int) -> None:
        sources = bucket
        if self.wire.size > 1:
            flat = bucket[turn]
            sources = self._inbox(index, flat if self.gets_whole else self.wire.own_slice(flat))
            start = self.wire.start_all_gather if self.gets_whole else self.wire.start_scatter
            with self.wire.on_side_stream():  # which must own any padded copy, since it waits
                transfers = start(flat, sources.chunk(self.layout.turns)[turn])
            self.wire.in_background(partial(wait_for, transfers))
        if turn == self.layout.turns - 1:
            self.wire.in_background(partial(self._measure, sources))

    def _measure(self, sources: Tensor) -> None:
        self._rows.append(self.layout.pool_(sources))
        self._squares.append(squared_distances(self._our_columns(self._rows[-1])))

    def collect(self) -> Tensor:
        for index in range(len(self._rows), len(self._inboxes)):
            del self._inboxes[index]
        return self.wire.sum_on_root(torch.stack(self._squares).sum(0))

    def measured(self) -> list[Tensor]:
        """Return this rank's slice of every chunk, for each bucket."""
        return [self._our_columns(rows) for rows in self._rows]

    def _our_columns(self, rows: Tensor) -> Tensor:
        """The part of an inbox that this rank measures."""
        return self.wire.own_slice(rows) if self.gets_whole else rows

    def _inbox(self, index: int, like: Tensor) -> Tensor:
        """A reused (sources, n) buffer for rows like `like`. DDP may rebuild its buckets."""
        shape = (self.layout.turns * self.wire.size, len(like))
        kept = self._inboxes.get(index)
        if kept is None or (kept.shape, kept.dtype) != (shape, like.dtype):
            kept = self._inboxes[index] = torch.empty(0)  # free the old one first
            self._inboxes[index] = aligned_rows(shape[0], like)
        return self._inboxes[index]


class AllGatherExchange(ExactExchange):
    """Every rank gets every gradient, and builds the result by itself."""

    gets_whole = True

    def gathered(self) -> list[Tensor]:
        """Return a row for every chunk, for each bucket."""
        return self._rows

    def deliver(self, buckets: Sequence[Tensor], rule: Rule, weights: Sequence[float]) -> None:
        for bucket, rows in zip(buckets, self._rows, strict=True):
            combine(rows, rule, weights, bucket[0])


class ShardedExchange(ExactExchange):
    """Every rank gets one slice of every gradient, and passes round its slice of the result."""

    gets_whole = False

    def deliver(self, buckets: Sequence[Tensor], rule: Rule, weights: Sequence[float]) -> None:
        # When the result is one rank's own gradient, that rank need not be sent it.
        complete = None
        if isinstance(rule, DistanceRule) and (source := self.layout.sole_source(weights)):
            turn, rank = source
            complete = rank if turn == 0 else None
        transfers = []
        for bucket, rows in zip(buckets, self._rows, strict=True):
            if complete != self.wire.rank:
                combine(rows, rule, weights, self.wire.own_slice(bucket[0]))
            transfers += self.wire.start_share(bucket[0], complete)
        wait_for(transfers)
