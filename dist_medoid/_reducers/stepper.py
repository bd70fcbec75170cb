"""One step's course, whichever adapter the gradients came through."""

import weakref
import zlib
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor, nn

from .._config import Config
from .._exchanges.wire import Transfers, wait_for
from .._kernels.arithmetic import clip_
from .._model.info import Home, ModelInfo
from .._monitor.monitor import Monitor
from .._monitor.step import LateStep, Step
from .buffers import Buffers
from .context import Backward, StepContext
from .reducer import Bucket, Reducer


class Stepper:
    """An adapter calls `begin`, `submit` for each bucket and turn, `finish`, and `report`."""

    def __init__(
        self,
        config: Config,
        model: ModelInfo,
        homes: Sequence[Home],
        reducer: Reducer,
        dtypes: Collection[torch.dtype],
    ) -> None:
        """A collective, to follow `agree`. `dtypes` are the gradients'."""
        self.config, self.reducer = config, reducer
        self.wire, self.layout = reducer.wire, reducer.layout
        self.monitor = Monitor(config, model, self.wire, homes, reducer, reducer.exchange_name)
        self._measures, self.protects = config.measures, config.protects
        if self._measures or config.clip is not None:
            for dtype in dtypes:
                reducer.warm_up(dtype)
        # Weakly, since the monitor holds the reducer, which holds this.
        self._message = partial(Monitor.message, weakref.proxy(self.monitor))
        self.clip_factor: Tensor | None = None  # the last result's, on the device
        self.buffers = Buffers(nn.Module(), self.wire.device)  # an adapter may put its model's here

    def before_forward(self, *, syncs_buffers: bool = False) -> None:
        """Remember the buffers as they are before a step's first forward."""
        if self.protects and self.buffers.before is None:
            self.buffers.begin_step(about_to_be_synced=syncs_buffers)

    def begin(self, backward: Backward | None = None) -> None:
        """Open a step. It may start collectives."""
        if self._measures:
            _check_not_capturing(self.wire.device)
        self.wire.join_background()  # in case the last step was abandoned
        (monitor := self.monitor).begin_step()
        self._buckets: list[Bucket] = []
        self._transfers: Transfers = []
        seed = zlib.crc32(f"{self.config.seed}/{monitor.progress.steps}".encode())
        suspicions, loss_scale = monitor.health.suspicions(), monitor.loss_scale()
        backward = backward or Backward(monitor.errors.square)
        self._context = StepContext(backward, suspicions, seed, loss_scale, self._message)
        self.reducer.begin(self._context)

    def submit(self, bucket: Bucket, turn: int = 0) -> None:
        """Start on one row. The bucket is complete after `finish`."""
        if turn == 0:
            self._buckets.append(bucket)
        self._transfers += self.reducer.submit(bucket, turn)

    @torch.no_grad()
    def finish(self) -> None:
        outcome = self.reducer.finish(self._buckets)
        wait_for(self._transfers)
        self.clip_factor = self._clip()
        if self.protects:
            self.reducer.settle_buffers(self.buffers)
        elif self.buffers.after:  # stock DDP keeps the first rank's
            self.buffers.restore(self.buffers.after[0])
            self.buffers.broadcast(self.wire, 0)
        self.buffers.end_step()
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
