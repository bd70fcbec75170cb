"""What takes the place of a unit's reduce-scatter, for each family of rules."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, groupby

import torch
from torch import Tensor

from ..._exchanges.wire import aligned, wait_for
from ..._kernels.arithmetic import flat_view, squared_norm, squared_norms, weigh_
from ..._kernels.distances import squared_distances
from ..._kernels.sketch import CountSketch
from ..._monitor.step import ChunkStats, OutlierBucket, Step
from ..._reducers.agreement import Members, SignAgreement
from ..._reducers.choosing import RuleReducer
from ..._reducers.context import StepContext
from ..._reducers.guarding import GuardReducer
from ..._reducers.reducer import Bucket, MeanReducer, Reducer
from ..._rules import Rule
from ..._rules.combining import combine
from .internals import Shard
from .topology import Topology


@dataclass(frozen=True)
class ReduceScatterCall:
    """One reduce-scatter that FSDP has asked for."""

    unit: int
    members: Members
    shards: Sequence[Shard]
    copies: Sequence[int]  # for each shard: see `Topology.copies_of`
    rows: Tensor  # this rank's whole gradient of the unit, a row for each rank that shards it
    output: Tensor
    early_divisor: float  # `rows` have been divided by this
    divisor: float  # and the sum over ranks would be, in all, by this
    run_stock: Callable[[], None]

    def column_ranges(self) -> Iterator[tuple[int, int, float]]:
        """Yield ranges of columns, each with its squares' weight in the whole gradient's norm."""
        start = 0
        for copies, alike in groupby(zip(self.copies, self.shards, strict=True), lambda p: p[0]):
            stop = start + sum(shard.padded_size for _, shard in alike)
            yield start, stop, self.early_divisor**2 / copies
            start = stop


class ShardedReducer(Reducer):
    """The base of FSDP2's reducers. The result is sharded, so the ranks clip it together."""

    exchange_name = "reduce-scatter"
    topology: Topology
    shards: Sequence[tuple[Shard, int]]  # with their copies

    def bind(self, topology: Topology, shards: Sequence[tuple[Shard, int]]) -> None:
        self.topology, self.shards = topology, shards

    @abstractmethod
    def reduce(self, call: ReduceScatterCall) -> None:
        """Fill `call.output`, or zero it and add to the gradients in `finish`."""

    def gradients(self) -> list[Tensor]:
        return [flat_view(g) for shard, _ in self.shards if (g := shard.gradient) is not None]

    def results(self, buckets: list[Bucket]) -> tuple[list[Tensor], Tensor]:
        square = torch.zeros(1, dtype=torch.float64, device=self.wire.device)
        for shard, copies in self.shards:
            if (gradient := shard.gradient) is not None:
                part = squared_norm([flat_view(gradient)]) / (copies * self.topology.replicas)
                square += part.to(square.device, non_blocking=True)
        return self.gradients(), self.topology.sum_over_partners(square)


class ShardedMeanReducer(ShardedReducer, MeanReducer):
    def reduce(self, call: ReduceScatterCall) -> None:
        call.run_stock()


class ShardedGuardReducer(ShardedReducer, GuardReducer):
    """Weigh each unit by its norm, ahead of the stock reduce-scatter."""

    def reduce(self, call: ReduceScatterCall) -> None:
        self.agreement.sample(call.members, call.rows[0])
        self._parameters[call.unit,] = call.members
        squares = []
        for start, stop, multiplier in call.column_ranges():
            square = squared_norms(_flattened(call.rows[:, start:stop]))
            squares.append(square if multiplier == 1 else square * multiplier)
        square, error = squares[0], self.context.backward.error_square()
        if self.topology.partners:  # each of which has the whole error, or reckons it
            both = torch.stack([torch.cat(squares).sum(), error[0] / len(self.topology.home)])
            self._errors.append(error)
            square, error = self.topology.sum_over_partners(both).split(1)
        # By the unit alone, so that a parameter that is used now and then keeps the history.
        self.weigh_((call.unit,), call.rows.view(1, -1), 1, square, [error])
        call.run_stock()


@dataclass(frozen=True)
class HeldGradients:
    """This rank's piece of every chunk's gradient of one unit."""

    rows: Tensor
    members: Members
    shards: Sequence[Shard]
    early_divisor: float
    factor: float  # from the rows' mean to stock's result


class ShardedRuleReducer(ShardedReducer, RuleReducer):
    """Applies a rule to the whole model. Each rank holds a piece of each chunk until the end."""

    exchange_name = "sharded"

    def begin(self, context: StepContext) -> None:
        super().begin(context)
        pairs = self.layout.chunks * (self.layout.chunks + 1) // 2
        self._squares = torch.zeros(pairs, dtype=torch.float64, device=self.wire.device)
        self._held: list[HeldGradients] = []
        self._own = slice(pairs - self.layout.chunks, pairs)  # where the chunks' own norms lie
        self._units: list[tuple[Members, Tensor]] = []

    def reduce(self, call: ReduceScatterCall) -> None:
        self.agreement.sample(call.members, call.rows[0])
        topology, pieces = self.topology, call.rows
        width = aligned(-(-pieces.shape[1] // topology.replicas), pieces)
        if padding := width * topology.replicas - pieces.shape[1]:
            pieces = torch.nn.functional.pad(pieces, (0, padding))
        if topology.replicas > 1:
            pieces = pieces.view(-1, width)[topology.pieces]
        rows = torch.empty_like(pieces)
        wait_for(self.wire.start_scatter(pieces.view(-1), rows))
        if self.layout.pooled > 1:
            rows = self.layout.pool_(rows).clone()  # so that the rest is freed
        factor = call.early_divisor * self.wire.size / call.divisor
        held = HeldGradients(rows, call.members, call.shards, call.early_divisor, factor)
        offset = topology.replica_wire.rank * width
        own = self._squares.new_zeros(self.layout.chunks)
        for start, stop, multiplier in call.column_ranges():
            columns = slice(max(start - offset, 0), max(stop - offset, 0))
            if rows[:, columns].numel():
                squares = self._measure(held, columns) * multiplier
                self._squares += squares
                own += squares[self._own]
        self._units.append((call.members, own))
        if self.watch_only:
            call.run_stock()
            return
        call.output.zero_()
        self._held.append(held)

    def finish(self, buckets: list[Bucket]) -> Step:
        squares = self.wire.sum_on_root(self.topology.sum_over_partners(self._squares))
        step = self.locate_outliers(
            self.decide_step(squares), [m for m, _ in self._units], self._by_unit
        )
        while self._held:
            held = self._held.pop()
            result = self._result(held, step)
            if held.factor != 1:
                result *= held.factor
            starts = accumulate((shard.padded_size for shard in held.shards), initial=0)
            for shard, start in zip(held.shards, starts, strict=False):
                shard.add_to_gradient(result[start:])
        self.check_delivery()
        return step

    def _by_unit(self) -> Tensor:
        ours = torch.stack([squares for _, squares in self._units])
        return self.wire.sum_everywhere(self.topology.sum_over_partners(ours))

    def _measure(self, held: HeldGradients, columns: slice) -> Tensor:
        return squared_distances(held.rows[:, columns])

    def _result(self, held: HeldGradients, step: Step) -> Tensor:
        """Return the rule's result for this rank's shards, end to end and padded."""
        rows = held.rows
        piece = rows.new_full(rows.shape[1:], math.nan, dtype=held.shards[0].parameter.dtype)
        if not step.discarded:
            combine(rows, self.rule, step.weights.tolist(), piece)
        if self.topology.replicas > 1:
            piece, own = piece.new_empty(self.topology.replicas, len(piece)), piece
            wait_for(self.topology.replica_wire.start_all_gather(own, piece))
        return piece.view(-1)


class ShardedSketchReducer(ShardedReducer, RuleReducer):
    """Applies a rule to each unit, from sketches, ahead of the stock reduce-scatter."""

    exchange_name, sketches = "sketch", True

    def __init__(self, rule: Rule, agreement: SignAgreement, *, watch_only: bool) -> None:
        super().__init__(rule, agreement, watch_only=watch_only)
        self._sketch = CountSketch(self.wire.device)

    def begin(self, context: StepContext) -> None:
        super().begin(context)
        self._squares: list[Tensor] = []
        self._units: list[tuple[Step, int]] = []  # with their sizes
        self._outlier_buckets: dict[int, OutlierBucket] = {}

    def reduce(self, call: ReduceScatterCall) -> None:
        self.agreement.sample(call.members, call.rows[0])
        cells = self._sketch(call.rows.view(-1), f"{self.context.seed}/{call.unit}")
        squares = by_rank = self.wire.gather_on_root(cells * call.early_divisor)
        if self.wire.rank == 0:
            squares = self.topology.sum_over_partners(squared_distances(self.layout.pool_(by_rank)))
            self._squares.append(squares)
        chunks, scale = self.layout.chunks, self.context.loss_scale

        def download() -> tuple[Tensor, ChunkStats]:
            return squares.cpu(), ChunkStats.blank(chunks, 0 if scale is None else scale.item())

        step = self.decide(download)
        self._units.append((step, call.rows.numel()))
        for chunk in (*step.outliers, *step.non_finite):
            self._outlier_buckets.setdefault(
                chunk, OutlierBucket.of(call.members, step.norms.numpy(), chunk)
            )
        if not self.watch_only:
            share = self.layout.own_chunks(step.weights, self.wire.rank) * self.layout.chunks
            weigh_(call.rows.view(1, -1), [math.nan] if step.discarded else share.tolist())
        call.run_stock()

    def finish(self, buckets: list[Bucket]) -> Step:
        """Merge the units' steps into one. A chunk gets its worst status in any unit."""
        whole = self.decide_step(torch.stack(self._squares).sum(0) if self._squares else None)
        steps, sizes = zip(*self._units, strict=True)
        weights = sum(step.weights * size for step, size in self._units) / sum(sizes)
        assert isinstance(weights, Tensor)
        discarded = any(step.discarded for step in steps)
        self.selected = None if discarded else int(weights.argmax())
        return replace(
            whole,
            selected=self.selected,
            discarded=discarded,
            weights=weights,
            excluded=tuple(sorted({chunk for step in steps for chunk in step.excluded})),
            _verdicts=tuple(map(max, zip(*(step._verdicts for step in steps), strict=True))),
            _spots=self._outlier_buckets,
        )


def _flattened(rows: Tensor) -> Tensor:
    """View the rows as one if that takes no copy, since each row costs kernel launches."""
    return rows.view(1, -1) if rows.is_contiguous() else rows
