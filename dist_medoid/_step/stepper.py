"""One robust step, whichever front door the gradients came through."""

import warnings
import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .._exchanges import EXCHANGES, resolve_exchange
from .._exchanges.base import Layout
from .._exchanges.socket_wire import open_wire
from .._exchanges.wire import Transfers, Wire, wait_for
from .._kernels.arithmetic import clip_, squared_norm
from .._rules.names import resolve_rule
from .._rules.norm import NormRule
from .brief import Brief, Setting
from .buffers import Buffers, Snapshot
from .choosing import Choosing
from .guarding import Guarding
from .health import ChunkHealth, Health, SuspectRankError, SuspectRankWarning
from .options import Options
from .outcome import Step
from .reducer import Averaging, Bucket, LateStep, Reducer
from .survey import Survey
from .wins import Wins

_STATE_FORMAT = 2  # 1 had only `steps` and some of `health`


class Stepper:
    """A front door calls `begin`, `submit` for each bucket and turn, `finish`, and `report`."""

    def __init__(
        self,
        group: dist.ProcessGroup | None,
        options: Options,
        parameters: Sequence[Tensor],
        hosts: Sequence[str],
        reducer: Callable[[Wire, Layout], Reducer] | None = None,
    ) -> None:
        """`reducer` replaces the one that the rule would get."""
        self.options = options
        self.wire = wire = open_wire(group, parameters[0].device)
        self.layout = layout = Layout(wire.size, options.chunks)
        rule = resolve_rule(options.rule, options.chunks)
        gathered_bytes = layout.sources * sum(parameter.nbytes for parameter in parameters)
        self.exchange = resolve_exchange(options.exchange, rule, gathered_bytes)
        self.protects = rule is not None and not options.watch_only

        # DDP's buckets hold a complex value as two real ones.
        sizes = [parameter.numel() * (1 + parameter.is_complex()) for parameter in parameters]
        self._averaging = Averaging(wire, layout)
        self._reducer: Reducer = self._averaging
        if reducer is not None:
            self._reducer = reducer(wire, layout)
        elif isinstance(rule, NormRule):
            self._reducer = Guarding(rule, wire, layout, sizes, watch_only=options.watch_only)
        elif rule is not None:
            exchange = EXCHANGES[self.exchange](wire, layout)
            survey = Survey(wire, layout, sizes)
            self._reducer = Choosing(rule, exchange, survey, watch_only=options.watch_only)

        global_ranks = [0] if group is None else dist.get_process_group_ranks(group)
        chunks = [
            ChunkHealth(
                ranks=tuple(global_ranks[rank] for rank in layout.ranks_of(chunk)),
                hosts=tuple(dict.fromkeys(hosts[rank] for rank in layout.ranks_of(chunk))),
            )
            for chunk in range(layout.chunks)
        ]
        by_itself = isinstance(rule, NormRule) and rule.strict
        excludes = self.protects and (options.on_suspect == "exclude" or by_itself)
        self._health = Health(chunks, excludes=excludes)
        self.steps = 0
        self._last: Step | None = None
        self._late: LateStep | None = None
        self.clip_factor: Tensor | None = None  # the last result's, on the device
        self._complaint = ""
        self._wins = Wins()

    @property
    def last(self) -> Step | None:
        self._catch_up()
        return self._last

    @property
    def health(self) -> Health:
        self._catch_up()
        return self._health

    def begin(self, setting: Setting) -> None:
        self.wire.join_background()  # in case the last step was abandoned
        self._buckets: list[Bucket] = []
        self._transfers: Transfers = []
        scaler, loss_scale = self.options.scaler, None
        if scaler is not None and scaler.is_enabled():
            # get_scale() would wait for the device.
            loss_scale = scaler.scale(torch.ones(1, device=self.wire.device)).double()
        seed = zlib.crc32(f"{self.options.seed}/{self.steps}".encode())
        # Every rank has read the last step by here, whether or not its user did so earlier.
        self._brief = Brief(setting, self.health.standing(), seed, loss_scale)
        self._reducer.begin(self._brief)

    def submit(self, bucket: Bucket, turn: int = 0) -> Transfers:
        """Start on one row. The bucket is complete after the returned transfers, if any.

        Otherwise it is complete after `finish`.
        """
        if turn == 0:
            self._buckets.append(bucket)
        transfers = self._reducer.submit(bucket, turn)
        if self.options.clip is None:
            return transfers
        self._transfers += transfers
        return []

    def finish(self, buffers: Buffers, before: Snapshot, after: Sequence[Snapshot] = ()) -> None:
        """`before` has the buffers before the step, and `after` after each turn, unless live."""
        outcome = self._reducer.finish(self._buckets)
        wait_for(self._transfers)
        self.clip_factor = self._clip()
        (self._reducer if self.protects else self._averaging).settle_buffers(
            buffers, before, list(after)
        )
        self._buckets, self._transfers = [], []
        if isinstance(outcome, Step):
            self._record(outcome)
        else:
            self._late = outcome
        self.steps += 1
        if self.options.on_suspect != "ignore":
            recorded, repeat = self.steps - bool(self._late), self.options.on_suspect == "raise"
            self._complaint = self._health.name_suspects(recorded, repeat=repeat)

    def report(self) -> None:
        """Warn or raise, once an error can no longer leave the step half done."""
        complaint, self._complaint = self._complaint, ""
        if complaint and self.options.on_suspect == "raise":
            raise SuspectRankError(complaint)
        if complaint and self.wire.rank == 0:
            warnings.warn(complaint, SuspectRankWarning, stacklevel=1)
        is_heard = self.options.on_suspect != "ignore" and self.wire.rank == 0
        if is_heard and (notice := self._wins.notice(self._health.chunks)):
            warnings.warn(notice, stacklevel=1)

    def state_dict(self) -> dict[str, Any]:
        return {
            "format": _STATE_FORMAT,
            "steps": self.steps,
            "health": self.health.save(),
            "overflows": self.health.overflows.save(),
            "history": self._reducer.history(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state.get("format") not in range(1, _STATE_FORMAT + 1):
            raise ValueError(f"can't read a handle's state of format {state.get('format')!r}")
        if self.layout.sources == 1 < len(state["health"]):  # debugging in one process
            self.steps = state["steps"]
            return
        if len(state["health"]) != self.layout.chunks:
            raise ValueError(
                f"the state is for {len(state['health'])} chunks, not {self.layout.chunks}"
            )
        self.health.load(state["health"])
        self.health.overflows.load(state.get("overflows", []))
        self._reducer.load_history(state.get("history", []))
        self.steps = state["steps"]

    def _clip(self) -> Tensor | None:
        if self.options.clip is None:
            return None
        results, loss_scale = [bucket.rows[0] for bucket in self._buckets], self._brief.loss_scale
        ours = [self.wire.own_slice(result) for result in results]
        # In units of the unscaled gradient, and summed so that all ranks get one value.
        part = squared_norm(ours) / (1 if loss_scale is None else loss_scale**2)
        return clip_(results, self.wire.sum_everywhere(part), self.options.clip)

    def _catch_up(self) -> None:
        late, self._late = self._late, None
        if late is not None:
            self._record(late())

    def _record(self, step: Step) -> None:
        self._last = replace(step, _clip_factor=self.clip_factor)
        self._health.record(step)
        if self.protects and isinstance(self._reducer, Choosing):
            self._wins.record(step)
