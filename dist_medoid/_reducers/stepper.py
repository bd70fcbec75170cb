"""One step's course, whichever adapter the gradients came through."""

import weakref
import zlib
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .._exchanges.wire import Transfers, wait_for
from .._kernels.arithmetic import clip_
from .._monitor.monitor import Monitor
from .._monitor.step import LateStep, Step
from .buffers import Buffers, Snapshot
from .context import Backward, StepContext
from .packing import Packed
from .reducer import Bucket, MeanReducer, Reducer


class Stepper:
    """An adapter calls `begin`, `submit` for each bucket and turn, `finish`, and `report`."""

    def __init__(self, monitor: Monitor, reducer: Reducer, dtypes: Collection[torch.dtype]) -> None:
        """`dtypes` are the gradients'."""
        self.monitor, self.reducer, self.config = monitor, reducer, monitor.job.config
        self.wire, self.layout = reducer.wire, reducer.layout
        self._measures, self.protects = self.config.measures, self.config.protects
        if self._measures or self.config.clip is not None:
            for dtype in dtypes:
                reducer.warm_up(dtype)
        # Weakly, since the monitor holds the reducer, which holds this.
        self._message = partial(Monitor.message, weakref.proxy(monitor))
        self.clip_factor: Tensor | None = None  # the last result's, on the device

    def begin(self, backward: Backward) -> None:
        """Open a step. It may start collectives."""
        if self._measures:
            _check_not_capturing(self.wire.device)
        self.wire.join_background()  # in case the last step was abandoned
        (monitor := self.monitor).begin_step()
        self._buckets: list[Bucket] = []
        self._transfers: Transfers = []
        seed = zlib.crc32(f"{self.config.seed}/{monitor.progress.steps}".encode())
        suspicions, loss_scale = monitor.health.suspicions(), monitor.loss_scale()
        self._context = StepContext(backward, suspicions, seed, loss_scale, self._message)
        self.reducer.begin(self._context)

    def submit(self, bucket: Bucket, turn: int = 0) -> None:
        """Start on one row. The bucket is complete after `finish`."""
        if turn == 0:
            self._buckets.append(bucket)
        self._transfers += self.reducer.submit(bucket, turn)

    def finish(self, buffers: Buffers, before: Snapshot, after: Sequence[Packed] = ()) -> None:
        """`before` has the buffers before the step, and `after` after each turn, unless live."""
        outcome = self.reducer.finish(self._buckets)
        wait_for(self._transfers)
        self.clip_factor = self._clip()
        settler = self.reducer if self.protects else MeanReducer(self.wire, self.layout)
        settler.settle_buffers(buffers, before, list(after))
        self._buckets, self._transfers = [], []
        self._outcome = _with_clip(outcome, self.clip_factor)

    def report(self) -> None:
        """Hand the step to the monitor, once an error can no longer leave it half done."""
        self.monitor.end_step(self._outcome, joinable=self._context.backward.joinable)

    def _clip(self) -> Tensor | None:
        if self.config.clip is None:
            return None
        (results, part), loss_scale = self.reducer.results(self._buckets), self._context.loss_scale
        # In units of the unscaled gradient, and summed so that all ranks get one value.
        part = part if loss_scale is None else part / loss_scale**2
        return clip_(results, self.wire.sum_everywhere(part), self.config.clip)


def _with_clip(outcome: Step | LateStep, factor: Tensor | None) -> Step | LateStep:
    if factor is None:
        return outcome
    if isinstance(outcome, Step):
        return replace(outcome, _clip_factor=factor)
    return outcome._replace(read=lambda: replace(outcome.read(), _clip_factor=factor))


def _check_not_capturing(device: torch.device) -> None:
    if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
        raise RuntimeError(
            "a CUDA graph can't hold the gradients' reduction, whose decisions and limits come "
            "from the host. Capture the model's parts, with torch.compile(mode='reduce-overhead'), "
            "or with torch.cuda.make_graphed_callables, whose parts can't be audited."
        )
