"""The guards: weigh each bucket as soon as it is ready, then run the stock sum.

So a chunk is left out from the first bucket that shows a NaN, and not from earlier ones. A chunk of
several ranks is judged by the root mean square of their norms, and they get one weight.

Under accumulation without `no_sync`, a guard sees the accumulated gradient, but only the last
backward's error. With `gradient_as_bucket_view` on a CPU, gradients that are zeroed in place and a
number of ranks that is no power of two, stock DDP divides where we multiply, so the last bit can
differ.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._exchanges.wire import Download, Transfers, wait_for
from .._kernels import weights
from .._kernels.arithmetic import squared_norms
from .._kernels.weights import ABSENT, LARGEST_NORM, WeightInputs, WeightOptions, WeightRows
from .._kernels.windows import Floats
from .._monitor.step import ChunkStats, ChunkStatus, LateStep, OutlierBucket, Step
from .._rules.guard import Guard
from .agreement import Members, SignAgreement
from .buffers import Buffers
from .context import StepContext, flags_of
from .decision import statuses_of
from .history import History
from .reducer import Bucket, Reducer

_OUTLIER_FACTOR = 1 / 2


class GuardReducer(Reducer):
    """Applies a guard on any adapter. Every rank gets all norms, and computes the same weights."""

    carries_messages = True

    def __init__(self, rule: Guard, agreement: SignAgreement, *, watch_only: bool) -> None:
        super().__init__(agreement.wire, agreement.layout)
        wire, layout = self.wire, self.layout
        self._rule, self.agreement = rule, agreement
        self._history = History(layout.chunks)
        self._setup = WeightOptions(
            wire.size, layout.turns, layout.pooled, wire.rank, rule.strict, applies=not watch_only
        )
        shape = len(WeightRows._fields), layout.chunks
        self._no_weight_rows = torch.zeros(shape, dtype=torch.float64, device=wire.device)
        self._no_scale = self._no_weight_rows.new_ones(1)
        self._known: object = None
        self._parameters: dict[Members, Members] = {}  # of the buckets that go by another key

    def warm_up(self, dtype: torch.dtype) -> None:
        super().warm_up(dtype)
        weights.warm_up(self.wire.device, dtype, self._setup)

    def begin(self, context: StepContext) -> None:
        super().begin(context)
        self.agreement.begin()
        backward, device = context.backward, self.wire.device
        self._setup = self._setup._replace(
            counts_absent=backward.absent_count,
            accumulating=backward.accumulating,
            scaled=context.loss_scale is not None,
        )
        known, limits = self._history.limits(self._rule, without=context.suspicions.excluded)
        if (known, limits.shape) != self._known:  # or the views, which take time to make, stay
            self._known, self._table = (known, limits.shape), self._no_scale.new_empty(limits.shape)
            self._limits = dict(zip(map(frozenset, known), self._table.unbind(), strict=True))
        self._table.copy_(torch.from_numpy(limits), non_blocking=True)
        self._flags = flags_of(context.suspicions, self.layout.chunks).to(device, non_blocking=True)
        self._buckets: list[Members] = []
        self._weight_rows: list[Tensor] = []
        self._errors: list[Tensor] = []  # all are kept, since the side stream reads them

    def weigh_(
        self, members: Members, rows: Tensor, divisor: int, squares: Tensor, errors: list[Tensor]
    ) -> None:
        """On all ranks together, put the weighted sum of `rows` over `divisor` in the first."""
        gathered = self.wire.gather_everywhere(self._own_inputs(squares, errors))
        self._weigh_gathered_(members, rows, divisor, gathered)

    def _own_inputs(self, squares: Tensor, errors: list[Tensor]) -> Tensor:
        """This rank's row of `WeightInputs.gathered`."""
        self._errors += errors
        if self.context.backward.absent:
            squares = torch.full_like(squares, ABSENT)
        scale = self._no_scale if self.context.loss_scale is None else self.context.loss_scale
        return torch.cat([squares, *errors, scale])

    def _weigh_gathered_(
        self, members: Members, rows: Tensor, divisor: int, gathered: Tensor
    ) -> None:
        if (limits := self._limits.get(frozenset(members))) is None:
            limits = self._rule.first_limits(*weights.by_chunk(gathered, self._setup))
        before = self._weight_rows[-1] if self._weight_rows else self._no_weight_rows
        self._buckets.append(members)
        inputs = WeightInputs(gathered, limits, self._flags, before, self._setup)
        self._weight_rows.append(weights.apply_weights_(rows, divisor, inputs))

    def finish(self, buckets: list[Bucket]) -> LateStep:
        self.wire.join_background()
        return self._outcome(self.wire.gather_everywhere(self.agreement.pack(self.context)))

    def _outcome(self, packed: Tensor) -> LateStep:
        stacked, members = torch.stack(self._weight_rows), self._buckets
        self._least = stacked.amin(0)  # on the device, so the host need never read them all
        download = Download(stacked, self._least, self.agreement.share(packed))

        def read() -> Step:
            *copies, counted = download()
            by_bucket, least = copies[0].numpy(), WeightRows(*copies[1].numpy())
            last = WeightRows(*by_bucket[-1])
            self._history.add(members, by_bucket[:, :2])  # the squares and the errors
            step = _describe(least, last, self.agreement.read(counted))
            stray = (least.factors < 1) | ~(last.totals < LARGEST_NORM**2)
            if not (chunks := np.flatnonzero(stray & ~(least.squares < 0)).tolist()):
                return step
            parameters = [self._parameters.get(key, key) for key in members]
            figures = WeightRows(*by_bucket.transpose(1, 0, 2))
            found = {chunk: _outlier_bucket(figures, parameters, chunk) for chunk in chunks}
            return replace(step, _spots=found)

        return LateStep(download, read)

    def settle_buffers(self, buffers: Buffers) -> None:
        """Replace a limited chunk's buffers. Under DDP, other ranks keep their own, as in stock."""
        layout, rank, after = self.layout, self.wire.rank, buffers.after
        if after:
            buffers.restore(after[0])
        if not buffers:
            return
        least = WeightRows(*self._least)
        spoiled = least.factors * least.counted < 1
        discarded = least.weights[0].isnan()
        if spoiled.is_cpu and not (after or spoiled.any()):
            return
        selected = least.weights.masked_fill(least.squares < 0, 0).argmax()
        sources = rank + layout.ranks * torch.arange(layout.turns, device=self.wire.device)
        buffers.adopt(
            self.wire,
            is_source=sources == selected * layout.pooled,
            wanted=layout.own_chunks(spoiled, rank)[0] | discarded | bool(after),
            discarded=discarded,
        )

    def history(self) -> dict[str, Any]:
        return self._history.save()

    def load_history(self, history: dict[str, Any]) -> None:
        self._history.load(history)


class ReplicatedGuardReducer(GuardReducer):
    """Applies a guard, and then the all-reduce, for a model that every rank holds whole."""

    _just_loaded = False

    def begin(self, context: StepContext) -> None:
        super().begin(context)
        self._by_turn: dict[int, Tensor] = {}

    def submit(self, bucket: Bucket, turn: int) -> Transfers:
        self._by_turn[turn] = self.context.backward.error_square()
        # Not on the wire's thread: ranks must start their collectives in one order.
        with self.wire.on_side_stream():
            self.agreement.sample(bucket.members, bucket.rows[turn])
            if turn < self.layout.turns - 1:
                return []
            if self._just_loaded and (parts := self._stored_parts(bucket.members)):
                self._reduce_as_stored(bucket, parts)
                return []
            return self._reduce(bucket.members, bucket.rows)

    def finish(self, buckets: list[Bucket]) -> LateStep:
        self._just_loaded = False
        return super().finish(buckets)

    def load_history(self, history: dict[str, Any]) -> None:
        super().load_history(history)
        self._just_loaded = True

    def _reduce(self, members: Members, rows: Tensor) -> Transfers:
        divisor = self.layout.sources
        if rows.is_cpu and len(rows) == 1 and not self.context.backward.joinable:
            # Stock DDP's division rides along, so a healthy bucket is read once.
            squares, divisor = squared_norms(rows, then_times=1 / divisor), 1
        else:
            squares = squared_norms(rows)
        self.weigh_(members, rows, divisor, squares, list(self._by_turn.values()))
        return self.wire.start_all_reduce(rows[0])

    def _stored_parts(self, members: Members) -> list[Members]:
        """The stored buckets that make up this one, unless it is one of them."""
        inside = [part for part in self._history.buckets if set(members).issuperset(part)]
        return inside if members not in inside and sum(map(len, inside)) == len(members) else []

    def _reduce_as_stored(self, bucket: Bucket, parts: list[Members]) -> None:
        """Reduce the one large bucket of a restarted DDP's first step as the stored buckets.

        Going through a copy of each stored bucket in turn gives that step the limits, and the
        order of sums, that an undisturbed run has.
        """
        by_member = self.agreement.by_parameter(bucket.members, bucket.rows)
        for part in parts:
            rows = torch.cat([by_member[member] for member in part], dim=1)
            wait_for(self._reduce(part, rows))
            results = list(self.agreement.by_parameter(part, rows[0]).values())
            torch._foreach_copy_([by_member[member][0] for member in part], results)


def _describe(least: WeightRows[Floats], last: WeightRows[Floats], stats: ChunkStats) -> Step:
    """Make the `Step`, in which each chunk has its least factor and weight in any bucket."""
    absent, discarded = least.squares < 0, math.isnan(least.weights[0])
    statuses = np.where(least.factors < _OUTLIER_FACTOR, ChunkStatus.OUTLIER, ChunkStatus.INLIER)
    statuses[~(last.totals < LARGEST_NORM**2)] = ChunkStatus.NON_FINITE
    statuses[absent] = ChunkStatus.ABSENT
    shares = np.where(discarded | absent, 0, least.weights / len(absent))
    left_out = (statuses <= ChunkStatus.OUTLIER) & (least.counted == 0)
    return Step(
        selected=None if discarded else int(shares.argmax()),
        discarded=discarded,
        norms=torch.from_numpy(np.sqrt(np.maximum(last.totals, 0))),
        weights=torch.from_numpy(shares),
        excluded=tuple(np.flatnonzero(left_out).tolist()),
        _verdicts=statuses_of(statuses),
        _factors=tuple(np.where(statuses == ChunkStatus.NON_FINITE, 0, least.factors).tolist()),
        _findings=stats,
        _errors=tuple(np.sqrt(np.where(last.errors == 0, np.nan, last.errors)).tolist()),
    )


def _outlier_bucket(
    figures: WeightRows[Floats], parameters: list[Members], chunk: int
) -> OutlierBucket:
    """Find the first bucket in which a chunk stood out. `figures` has a row for each bucket."""
    if not figures.totals[-1, chunk] < LARGEST_NORM**2:
        first = int(np.argmin(figures.totals[:, chunk] < LARGEST_NORM**2))
    else:  # not one that it only just overstepped, if there was worse to come
        factors = figures.factors[:, chunk]
        first = int(np.argmax(factors <= math.sqrt(factors.min())))
    return OutlierBucket.of(
        parameters[first], np.sqrt(np.maximum(figures.squares[first], 0)), chunk
    )
