"""The guards: weigh each bucket by its norm as soon as it is ready, then run the stock sum."""

from typing import Any

import torch
from torch import Tensor

from .._exchanges.mean import start_weighted_sum
from .._exchanges.wire import Transfers, start_download, wait_for
from .._kernels.arithmetic import squared_norms
from .._rules.norm import NormRule
from .._watch.outcome import Step
from .brief import Brief
from .buffers import Buffers, Snapshot
from .history import History
from .reducer import Bucket, LateStep, Reducer
from .survey import Members, Survey
from .weighing import Weighing


class Weighed(Reducer):
    """What the guards do around the weighing, on any front door."""

    def __init__(self, rule: NormRule, survey: Survey, *, watch_only: bool) -> None:
        super().__init__(survey.wire, survey.layout)
        self._rule, self.survey, self.watch_only = rule, survey, watch_only
        self._history = History(self.layout.chunks)

    def begin(self, brief: Brief) -> None:
        super().begin(brief)
        self.survey.begin()
        self.weighing = Weighing(self._rule, self.wire, self.layout, self._history, brief)

    def finish(self, buckets: list[Bucket]) -> LateStep:
        self.wire.join_background()
        ballots = self.wire.gather_everywhere(self.survey.ballot(self.brief))
        download = start_download(self.weighing.figures(), self.survey.share(ballots))
        weighing = self.weighing

        def read() -> Step:
            figures, counted = download()
            return weighing.conclude(figures, self.survey.read(counted))

        return read

    def settle_buffers(self, buffers: Buffers, before: Snapshot, after: list[Snapshot]) -> None:
        """Under DDP, a rank that was left alone keeps its own, as it does under stock DDP."""
        layout, rank = self.layout, self.wire.rank
        if after:
            buffers.restore(after[0])
        if not buffers:
            return
        discarded, selected, spoiled = self.weighing.standing()
        if spoiled.is_cpu and not (after or spoiled.any()):
            return
        sources = rank + layout.ranks * torch.arange(layout.turns, device=self.wire.device)
        buffers.adopt(
            self.wire,
            offers=after or [buffers.live()],
            is_source=sources == selected * layout.pooled,
            wanted=layout.own_chunks(spoiled, rank)[0] | discarded | bool(after),
            fallback=(discarded, before),
        )

    def history(self) -> dict[str, Any]:
        return {"norms": self._history.save()}

    def load_history(self, history: dict[str, Any]) -> None:
        self._history.load(history.get("norms", []))


class Guarding(Weighed):
    _just_loaded = False

    def submit(self, bucket: Bucket, turn: int) -> Transfers:
        # Not on the wire's thread: ranks must start their collectives in one order.
        with self.wire.on_side_stream():
            self.survey.sample(bucket.members, bucket.rows[turn])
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
        share = 1 / self.layout.sources
        if rows.is_cpu and len(rows) == 1 and not self.brief.setting.joinable:
            # Stock DDP's division rides along, so a healthy bucket is read once. A GPU can't skip
            # the second pass, since its host doesn't know that the weight is 1.
            squares, share = squared_norms(rows, then_times=share), 1
        else:
            squares = squared_norms(rows)
        weights = self.weighing.own_weights(members, squares)
        shares = [share] * len(rows) if self.watch_only else weights * share
        return start_weighted_sum(self.wire, rows, shares)

    def _stored_parts(self, members: Members) -> list[Members]:
        """The stored buckets that make up this one, unless it is one of them."""
        inside = [part for part in self._history.buckets if set(members).issuperset(part)]
        return inside if members not in inside and sum(map(len, inside)) == len(members) else []

    def _reduce_as_stored(self, bucket: Bucket, parts: list[Members]) -> None:
        """A restarted DDP takes its first step with one large bucket.

        Going through a copy of each stored bucket in turn gives that step the limits, and the
        order of sums, that an undisturbed run has.
        """
        pieces = bucket.rows.split([self.survey.sizes[member] for member in bucket.members], dim=1)
        by_member = dict(zip(bucket.members, pieces, strict=True))
        for part in parts:
            rows = torch.cat([by_member[member] for member in part], dim=1)
            wait_for(self._reduce(part, rows))
            results = rows[0].split([self.survey.sizes[member] for member in part])
            torch._foreach_copy_([by_member[member][0] for member in part], results)
