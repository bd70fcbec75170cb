"""The rules that compare whole gradients: measure, decide on one rank, and deliver."""

import math

import torch
from torch import Tensor

from .._exchanges.base import Exchange
from .._exchanges.mean import weighted_all_reduce
from .._exchanges.wire import Transfers
from .._rules import Rule
from .brief import Brief
from .buffers import Buffers, Snapshot
from .decision import decide, decode, encode, packet_size
from .outcome import Findings, Step
from .reducer import Bucket, Reducer
from .survey import Survey


class Choosing(Reducer):
    def __init__(self, rule: Rule, exchange: Exchange, survey: Survey, *, watch_only: bool) -> None:
        super().__init__(exchange.wire, exchange.layout)
        self._rule, self._exchange, self._survey = rule, exchange, survey
        self._watch_only = watch_only
        self._selected: int | None = None

    def begin(self, brief: Brief) -> None:
        super().begin(brief)
        self._exchange.begin(brief.seed)

    def submit(self, bucket: Bucket, turn: int) -> Transfers:
        self._survey.sample(bucket.members, bucket.rows, turn)
        self._exchange.submit(bucket.index, bucket.rows, turn)
        return []

    def finish(self, buckets: list[Bucket]) -> Step:
        self.wire.join_background()
        step, rows = self._decide(), [bucket.rows for bucket in buckets]
        if self._watch_only:
            weighted_all_reduce(self.wire, rows, self.equal_shares)
        elif step.discarded:
            for result in rows:
                result[0].fill_(math.nan)
        else:
            self._exchange.deliver(rows, self._rule, step.weights.tolist())
        self._selected = step.selected
        return step

    def settle_buffers(self, buffers: Buffers, before: Snapshot, after: list[Snapshot]) -> None:
        if self._selected is None:
            buffers.restore(before)
            return
        turn, rank = self.layout.source_of(self._selected)
        if after:
            buffers.restore(after[turn])
        buffers.broadcast(self.wire, rank)

    def _decide(self) -> Step:
        """The root decides and tells the others, so they can't disagree. The one host sync."""
        wire, absent = self.wire, self._absent_ranks()
        ballots = wire.gather_on_root(self._survey.ballot(self.brief))
        squares = self._exchange.collect()
        size = packet_size(self.layout.chunks)
        packet = torch.full((size,), math.nan, dtype=torch.float64, device="cpu")
        failure = None
        if wire.rank == 0:
            try:
                packet = encode(self._apply_rule(squares, self._survey.count(ballots), absent))
            except Exception as error:  # from a user's rule; the others must not be left waiting
                failure = error
        if wire.size > 1:
            sent = packet.to(wire.device, non_blocking=True)
            wire.broadcast([sent], 0)
            packet = packet if wire.rank == 0 else sent.cpu()
        if failure is not None:
            raise failure
        if packet[-1].isnan():
            raise RuntimeError("the rule failed on the group's first rank, which shows the cause")
        return decode(packet)

    def _apply_rule(self, squares: Tensor, survey: Tensor, absent: list[int]) -> Step:
        both = torch.cat([squares, survey.flatten()]).cpu()
        squares, findings = both[: len(squares)], Findings.read(both[len(squares) :].view(3, -1))
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.brief.seed)
            return decide(squares, self._rule, findings, self.brief.standing, absent)

    def _absent_ranks(self) -> list[int]:
        setting = self.brief.setting
        if not setting.joinable:
            return []
        own = torch.full((1,), int(setting.absent), device=self.wire.device)
        return self.wire.gather_everywhere(own).flatten().nonzero().flatten().tolist()
