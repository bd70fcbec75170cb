"""The rules that compare whole gradients: measure, decide on one rank, and deliver."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NoReturn

import torch
from torch import Tensor

from .._exchanges.base import Exchange
from .._exchanges.sketch import SketchExchange
from .._exchanges.wire import Download, Transfers, gather_objects
from .._kernels import distances
from .._kernels.arithmetic import squared_norms
from .._kernels.weights import LARGEST_NORM
from .._monitor.step import ChunkStats, OutlierBucket, Step
from .._rules import CoordinateRule, Rule, RuleError
from .._rules.names import RuleKind, kind_of
from .._rules.own import DeferredFailure, cause_of
from .agreement import Members, SignAgreement
from .buffers import Buffers
from .context import StepContext
from .decision import decide, decode, encode, packet_size
from .reducer import Bucket, Reducer

_ROOM = 3  # times the other chunks' norm


class RuleReducer(Reducer):
    """Turns the chunks' distances into a decision that all ranks share, on any adapter."""

    carries_messages = True
    sketches = False  # whether it compares sketches, and not the gradients themselves

    def __init__(self, rule: Rule, agreement: SignAgreement, *, watch_only: bool) -> None:
        super().__init__(agreement.wire, agreement.layout)
        self._deferred: DeferredFailure | None = None
        if isinstance(rule, CoordinateRule) and kind_of(rule) is RuleKind.UNKNOWN:
            self._deferred = DeferredFailure(rule.function)
            rule = CoordinateRule(self._deferred)
        self.rule, self.agreement, self.watch_only = rule, agreement, watch_only
        self.selected: int | None = None

    def warm_up(self, dtype: torch.dtype) -> None:
        super().warm_up(dtype)
        distances.warm_up(
            self.wire.device, torch.float64 if self.sketches else dtype, self.layout.chunks
        )

    def begin(self, context: StepContext) -> None:
        super().begin(context)
        self.agreement.begin()

    def decide_step(self, squares: Tensor | None) -> Step:
        """Gather the votes, and decide for the whole step. `squares` matters on the root only."""
        packed = self.wire.gather_on_root(self.agreement.pack(self.context))

        def download() -> tuple[Tensor, ChunkStats]:
            assert squares is not None
            on_host, counted = Download(squares, self.agreement.share(packed))()
            return on_host, self.agreement.read(counted)

        step = self.decide(download, self.agreement.messages_length)
        self.selected = step.selected
        return step

    def locate_outliers(
        self, step: Step, buckets: Sequence[Members], squares: Callable[[], Tensor]
    ) -> Step:
        """Add to `step` the first of `buckets` in which each outlier or non-finite chunk showed.

        `squares` gathers each chunk's squared norm in each bucket. A healthy step doesn't call it.
        """
        if not (chunks := [*step.outliers, *step.non_finite]):
            return step
        assert step._findings is not None
        norms = squares().sqrt().cpu().numpy() / (step._findings.loss_scale or 1)
        found = {}
        for chunk in chunks:
            candidates = (
                OutlierBucket.of(m, own, chunk) for m, own in zip(buckets, norms, strict=False)
            )
            room = math.inf if chunk in step.non_finite else _ROOM
            large = (s for s in candidates if not s.norm < min(room * (s.usual or 1), LARGEST_NORM))
            found[chunk] = next(large, OutlierBucket.of((), step.norms.numpy(), chunk))
        return replace(step, _spots=found)

    def settle_buffers(self, buffers: Buffers) -> None:
        if self.selected is None:
            buffers.restore(buffers.before)
            return
        turn, rank = self.layout.source_of(self.selected)
        if buffers.after:
            buffers.restore(buffers.after[turn])
        buffers.broadcast(self.wire, rank)

    def decide(self, download: Callable[[], tuple[Tensor, ChunkStats]], messages: int = 0) -> Step:
        """Apply the rule on the root and broadcast the step. This is a step's one host sync."""
        wire, absent = self.wire, self._absent_ranks()
        size = messages + packet_size(self.layout.chunks)
        packet = torch.full((size,), math.nan, dtype=torch.float64, device="cpu")
        failure = None
        if wire.rank == 0:
            measured = download()
            try:
                with torch.random.fork_rng(devices=[]):
                    torch.default_generator.manual_seed(self.context.seed)
                    packet = encode(self._apply_rule(*measured, absent))
            except Exception as error:  # from a user's rule; the others must not be left waiting
                failure = error
        if wire.size > 1:
            sent = packet.to(wire.device, non_blocking=True)
            wire.broadcast([sent], 0)
            packet = packet if wire.rank == 0 else sent.cpu()
        if packet[-1].isnan():
            self._raise_on_all(failure)
        return decode(packet, messages)

    def check_delivery(self) -> None:
        """Raise on all ranks if a user's CoordinateRule failed on any. Every rank must call it."""
        if self._deferred is not None:
            failure = self._deferred.take()
            failed = torch.full((1,), int(failure is not None), device=self.wire.device)
            if self.wire.sum_everywhere(failed).item():
                self._raise_on_all(failure)

    def _raise_on_all(self, failure: Exception | None) -> NoReturn:
        """Raise this rank's failure, or else another's. Every rank must call it."""
        causes = gather_objects(self.wire.group, failure and cause_of(failure), self.wire.device)
        rank, cause = next((rank, cause) for rank, cause in enumerate(causes) if cause)
        raise failure or RuleError(f"{cause} (the rule failed on the group's rank {rank})")

    def _apply_rule(self, squares: Tensor, stats: ChunkStats, absent: list[int]) -> Step:
        return decide(squares, self.rule, stats, self.context.suspicions, absent)

    def _absent_ranks(self) -> list[int]:
        backward = self.context.backward
        if not backward.joinable:
            return []
        own = torch.full((1,), int(backward.absent), device=self.wire.device)
        return self.wire.gather_everywhere(own).flatten().nonzero().flatten().tolist()


class ReplicatedRuleReducer(RuleReducer):
    """Applies a rule through an `Exchange`, for a model that every rank holds whole."""

    def __init__(
        self, rule: Rule, agreement: SignAgreement, exchange: Exchange, *, watch_only: bool
    ) -> None:
        super().__init__(rule, agreement, watch_only=watch_only)
        self._exchange, self.sketches = exchange, isinstance(exchange, SketchExchange)

    def begin(self, context: StepContext) -> None:
        super().begin(context)
        self._exchange.begin(context.seed)

    def submit(self, bucket: Bucket, turn: int) -> Transfers:
        self.agreement.sample(bucket.members, bucket.rows[turn])
        self._exchange.submit(bucket.index, bucket.rows, turn)
        return []

    def finish(self, buckets: list[Bucket]) -> Step:
        self.wire.join_background()
        step, rows = self.decide_step(self._collect(buckets)), [bucket.rows for bucket in buckets]
        step = self.locate_outliers(
            step, [b.members for b in buckets], partial(self._squares_of, rows)
        )
        if self.watch_only:
            self.wire.weighted_all_reduce(rows, self.equal_shares)
        elif step.discarded:
            for result in rows:
                result[0].fill_(math.nan)
        else:
            self._deliver(rows, step)
        return step

    def _deliver(self, rows: list[Tensor], step: Step) -> None:
        self._exchange.deliver(rows, self.rule, step.weights.tolist())
        self.check_delivery()

    def _collect(self, buckets: list[Bucket]) -> Tensor:
        return self._exchange.collect()

    def _squares_of(self, buckets: list[Tensor]) -> Tensor:
        by_rank = self.wire.gather_everywhere(torch.stack(list(map(squared_norms, buckets))))
        return torch.stack(list(map(self.layout.by_chunk, by_rank.unbind(1))))
