"""One robust step, whichever front door the gradients came through."""

import atexit
import warnings
import weakref
import zlib
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._config import Home, Options
from .._exchanges.wire import Transfers, wait_for
from .._kernels.arithmetic import clip_
from .._monitor.audit.coordinator import Replayer
from .._monitor.health import Health
from .._monitor.incidents.incident import Incident
from .._monitor.monitor import Watch
from .._monitor.outcome import Step
from .._monitor.subject import Subject
from .._rules.names import resolve_rule
from .buffers import Buffers, Snapshot
from .context import Backward, StepContext
from .guarding import Guarding
from .packing import Packed
from .reducer import Averaging, Bucket, LateStep, Reducer
from .state import State


class Stepper:
    """A front door calls `begin`, `submit` for each bucket and turn, `finish`, and `report`."""

    def __init__(
        self,
        options: Options,
        reducer: Reducer,
        exchange: str,
        subject: Subject,
        homes: Sequence[Home],
        dtypes: Collection[torch.dtype],
        *,
        speaks: bool = True,
    ) -> None:
        """`dtypes` are the gradients'. The group's first rank warns, if it `speaks`."""
        self.options, self._reducer, self.exchange = options, reducer, exchange
        self.wire, self.layout = reducer.wire, reducer.layout
        self._measures = resolve_rule(options.rule, options.chunks) is not None
        self.protects = self._measures and not options.watch_only
        self.uses_errors = isinstance(reducer, Guarding)
        if self._measures or options.clip is not None:
            for dtype in dtypes:
                reducer.warm_up(dtype)
        speaks = speaks and self.wire.rank == 0
        self.watch = Watch(options, subject, self.wire, self.layout, homes, speaks=speaks)
        self.steps = 0
        self._last: Step | None = None
        self._late: tuple[int, LateStep] | None = None
        self.clip_factor: Tensor | None = None  # the last result's, on the device
        if options.incidents is not None:
            atexit.register(_close_if_alive, weakref.ref(self))

    @property
    def last(self) -> Step | None:
        self._catch_up()
        return self._last

    @last.setter
    def last(self, step: Step | None) -> None:
        self._catch_up()
        self._last = step

    @property
    def health(self) -> Health:
        self._catch_up()
        return self.watch.health

    @property
    def incidents(self) -> list[Incident]:
        self._catch_up()
        return list(self.watch.journal.latest)

    def begin(self, backward: Backward) -> None:
        if self._measures:
            _check_not_capturing(self.wire.device)
        self.wire.join_background()  # in case the last step was abandoned
        self._buckets: list[Bucket] = []
        self._transfers: Transfers = []
        scaler, loss_scale = self.options.scaler, None
        if scaler is not None and scaler.is_enabled():
            # get_scale() would wait for the device.
            loss_scale = scaler.scale(torch.ones(1, device=self.wire.device)).double()
        seed = zlib.crc32(f"{self.options.seed}/{self.steps}".encode())
        # Every rank has read the last step by here, whether or not its user did so earlier.
        self._context = StepContext(backward, self.health.suspicions(), seed, loss_scale)
        self._reducer.begin(self._context)

    def submit(self, bucket: Bucket, turn: int = 0) -> None:
        """Start on one row. The bucket is complete after `finish`."""
        if turn == 0:
            self._buckets.append(bucket)
        self._transfers += self._reducer.submit(bucket, turn)

    def finish(self, buffers: Buffers, before: Snapshot, after: Sequence[Packed] = ()) -> None:
        """`before` has the buffers before the step, and `after` after each turn, unless live."""
        outcome = self._reducer.finish(self._buckets)
        wait_for(self._transfers)
        self.clip_factor = self._clip()
        settler = self._reducer if self.protects else Averaging(self.wire, self.layout)
        settler.settle_buffers(buffers, before, list(after))
        self._buckets, self._transfers = [], []
        self.steps += 1
        self.watch.end_step(self.steps, joinable=self._context.backward.joinable)
        if isinstance(outcome, Step):
            self._record(self.steps, outcome)
        else:
            self._late = self.steps, outcome
        self.watch.name_suspects(self.steps - bool(self._late))

    def report(self) -> None:
        """A collective. Warn or raise, once an error can no longer leave the step half done."""
        if self.options.incidents is not None:
            self.poll()
        self.watch.report()

    def settle(self, replayer: Replayer, obstacle: str) -> None:
        """A collective, between steps. It waits for the last step's figures."""
        self._catch_up()
        self.watch.settle(self.steps, replayer, obstacle)

    def poll(self) -> None:
        """Read the last step's figures, if that takes no wait."""
        if self._late is not None and self._late[1].download.is_done():
            self._catch_up()

    def close(self) -> None:
        self.poll()
        self.watch.close()

    def state_dict(self) -> dict[str, Any]:
        health, reducer = self.health, self._reducer
        return State(
            self.steps,
            self.layout.chunks,
            health.save(),
            health.agreement.tolist(),
            health.overflows.save(),
            reducer.history() | self.watch.save(),
            reducer.centre_state(),
        ).to_dict()

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        state, chunks = State.from_dict(stored), self.layout.chunks
        self._catch_up()
        self._reducer.load_centre(state.centre)
        self._reducer.load_history(state.history)
        self.steps = state.steps
        self.watch.load(state.history)
        if state.chunks == chunks:
            self.health.load(state.health)
            self.health.agreement[:] = state.agreement
            self.health.overflows.load(state.overflows)
            return
        self.watch.health = self.health.cleared()
        if self.watch.speaks:
            warnings.warn(
                f"this state was saved with {state.chunks} chunks, and there are now {chunks}. The "
                "step count and the rule's memory carry over. Each chunk's counts and suspicions "
                "start afresh, since a chunk's number may now mean another device.",
                stacklevel=3,
            )

    def _clip(self) -> Tensor | None:
        if self.options.clip is None:
            return None
        (results, part), loss_scale = self._reducer.results(self._buckets), self._context.loss_scale
        # In units of the unscaled gradient, and summed so that all ranks get one value.
        part = part if loss_scale is None else part / loss_scale**2
        return clip_(results, self.wire.sum_everywhere(part), self.options.clip)

    def _catch_up(self) -> None:
        late, self._late = self._late, None
        if late is not None:
            self._record(late[0], late[1].read())

    def _record(self, number: int, step: Step) -> None:
        self._last = replace(step, _clip_factor=self.clip_factor)
        self.watch.record(number, step)


def _close_if_alive(stepper: "weakref.ref[Stepper]") -> None:
    if (alive := stepper()) is not None:
        alive.close()


def _check_not_capturing(device: torch.device) -> None:
    if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
        raise RuntimeError(
            "a CUDA graph can't hold the gradients' reduction, whose decisions and limits come "
            "from the host. Capture the model's parts, with torch.cuda.make_graphed_callables "
            "or torch.compile(mode='reduce-overhead')."
        )
