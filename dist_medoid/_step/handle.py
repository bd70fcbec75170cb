"""One robust step, whichever front door the gradients came through."""

import math
import warnings
import zlib
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .._exchanges import EXCHANGES, resolve_exchange
from .._exchanges.base import Layout
from .._exchanges.mean import start_weighted_sum, weighted_all_reduce
from .._exchanges.socket_wire import open_wire
from .._exchanges.wire import Transfers, wait_for
from .._kernels.arithmetic import clip_, squared_norm
from .._rules import Rule
from .._rules.names import resolve_rule
from . import health as _health
from .decision import Step, decide, decode, encode
from .options import Options

_STATE_FORMAT = 1


class Handle:
    """What `attach` returns.

    Attributes:
        last: The last `Step`, or None before the first.
        health: For each chunk (by default, each rank): its `ranks` and `hosts`, how often it was
            `chosen`, `non_finite` or an `outlier`, and whether it is now a `suspect`.
        steps: How many steps have been aggregated.
        exchange: The exchange in use, with `auto` resolved.
    """

    def __init__(
        self,
        group: dist.ProcessGroup | None,
        options: Options,
        parameters: Sequence[Tensor],
        hosts: Sequence[str],
    ) -> None:
        self._options = options
        self._wire = open_wire(group, parameters[0].device)
        self._layout = layout = Layout(self._wire.size, options.chunks)
        self._rule = resolve_rule(options.rule, options.chunks)
        sources = layout.ranks * layout.turns
        gathered_bytes = sources * sum(parameter.nbytes for parameter in parameters)
        self.exchange = resolve_exchange(options.exchange, self._rule, gathered_bytes)
        self._exchange = EXCHANGES[self.exchange](self._wire, layout)
        self._equal_shares = [1 / sources] * layout.turns
        self._buckets: list[Tensor] = []
        self._all_reduces: Transfers = []

        self.last: Step | None = None
        self.steps = 0
        global_ranks = [0] if group is None else dist.get_process_group_ranks(group)
        self.health = [
            _health.ChunkHealth(
                ranks=tuple(global_ranks[rank] for rank in layout.ranks_of(chunk)),
                hosts=tuple(dict.fromkeys(hosts[rank] for rank in layout.ranks_of(chunk))),
            )
            for chunk in range(layout.chunks)
        ]

    def state_dict(self) -> dict[str, Any]:
        """The step count and the health counts, in plain types; the same on every rank."""
        health = [_health.save(chunk) for chunk in self.health]
        return {"format": _STATE_FORMAT, "steps": self.steps, "health": health}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Carry on from `state_dict()`. Call it on every rank."""
        if state.get("format") != _STATE_FORMAT:
            raise ValueError(f"can't read a handle's state of format {state.get('format')!r}")
        if len(state["health"]) != len(self.health):
            raise ValueError(
                f"the state is for {len(state['health'])} chunks, not {len(self.health)}"
            )
        self.health = list(map(_health.load, self.health, state["health"]))
        self.steps = state["steps"]

    @property
    def _chooses(self) -> bool:
        return self._rule is not None and not self._options.watch_only

    @property
    def _step_seed(self) -> int:
        return zlib.crc32(f"{self._options.seed}/{self.steps}".encode())

    def _begin(self) -> None:
        self._wire.join_background()  # in case the last step was abandoned
        self._buckets, self._all_reduces = [], []
        self._exchange.begin(self._step_seed)

    def _submit(self, index: int, bucket: Tensor, turn: int = 0) -> None:
        """Start on `bucket[turn]`. The result will replace `bucket[0]`."""
        if turn == 0:
            self._buckets.append(bucket)
        if self._rule is not None:
            self._exchange.submit(index, bucket, turn)
        elif turn == self._layout.turns - 1:
            self._all_reduces += start_weighted_sum(self._wire, bucket, self._equal_shares)

    def _finish(self, absent: Collection[int] = ()) -> Step:
        results = [bucket[0] for bucket in self._buckets]
        scaler, clip = self._options.scaler, self._options.clip
        loss_scale = None
        if scaler is not None and scaler.is_enabled():
            # get_scale() would wait for the device.
            loss_scale = scaler.scale(torch.ones(1, device=self._wire.device)).double()

        if self._rule is None:
            wait_for(self._all_reduces)
            step = Step()
        else:
            self._wire.join_background()
            step = self._decide(self._rule, absent, loss_scale)
            _health.record(self.health, step)
            if self._options.watch_only:
                weighted_all_reduce(self._wire, self._buckets, self._equal_shares)
            elif step.discarded:
                for result in results:
                    result.fill_(math.nan)
            else:
                self._exchange.deliver(self._buckets, self._rule, step.weights.tolist())

        if clip is not None:
            ours = [self._wire.own_slice(result) for result in results]
            # In units of the unscaled gradient, and summed so that all ranks get one value.
            part = squared_norm(ours) / (1 if loss_scale is None else loss_scale**2)
            factor = clip_(results, self._wire.sum_everywhere(part), clip)
            step = replace(step, _clip_factor=factor)

        self._buckets, self._all_reduces = [], []
        self.last = step
        self.steps += 1
        return step

    def _decide(self, rule: Rule, absent: Collection[int], loss_scale: Tensor | None) -> Step:
        """The root decides and tells the others, so they can't disagree. The one host sync."""
        wire, chunks = self._wire, self._layout.chunks
        squares = self._exchange.collect()
        packet = torch.full((4 * chunks + 1,), math.nan, dtype=torch.float64, device="cpu")
        failure = None
        if wire.rank == 0:
            scale = None
            if loss_scale is not None:
                squares = torch.cat([squares, loss_scale]).cpu()
                squares, scale = squares[:-1], float(squares[-1])
            try:
                with torch.random.fork_rng(devices=[]):
                    torch.default_generator.manual_seed(self._step_seed)
                    step = decide(squares.cpu(), chunks, rule, absent=absent, loss_scale=scale)
                packet = encode(step)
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

    def _report_suspects(self) -> None:
        action = self._options.on_suspect
        if action == "ignore":
            return
        message = _health.name_suspects(self.health, self.steps, repeat=action == "raise")
        if message and action == "raise":
            raise _health.SuspectRankError(message)
        if message and self._wire.rank == 0:
            warnings.warn(message, _health.SuspectRankWarning, stacklevel=1)
