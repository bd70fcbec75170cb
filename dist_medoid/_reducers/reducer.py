"""What turns a step's buckets into its result. There is one kind for each family of rules."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._exchanges.base import Layout
from .._exchanges.wire import Download, Transfers, Wire
from .._kernels import distances
from .._kernels.arithmetic import squared_norm
from .._kernels.weights import LARGEST_NORM
from .._monitor.step import ChunkStats, ChunkStatus, LateStep, OutlierBucket, Step
from .agreement import Members
from .buffers import Buffers
from .context import StepContext


@dataclass(frozen=True)
class Bucket:
    """The flat gradients of some parameters, as in DDP's `GradBucket`."""

    index: int
    members: Members
    rows: Tensor  # one a turn; the result replaces the first


class Reducer(ABC):
    """Reduces a step: `begin`, `submit` for each bucket and turn, `finish`, `settle_buffers`."""

    context: StepContext
    carries_messages = False  # the monitor's, in its own collectives
    exchange_name = "none"  # for the handle

    def __init__(self, wire: Wire, layout: Layout) -> None:
        self.wire, self.layout = wire, layout
        self.equal_shares = [1 / layout.sources] * layout.turns

    def warm_up(self, dtype: torch.dtype) -> None:
        """Build the GPU's kernels for gradients of `dtype`, so that no step has to."""
        distances.warm_up(self.wire.device, dtype, count=1)  # for norms

    def begin(self, context: StepContext) -> None:
        self.context = context

    def submit(self, bucket: Bucket, turn: int) -> Transfers:
        """Start on one row. Any transfers that are returned complete the bucket by themselves."""
        return []

    @abstractmethod
    def finish(self, buckets: list[Bucket]) -> Step | LateStep:
        """Complete the buckets that `submit` did not, and say what the step did."""

    def settle_buffers(self, buffers: Buffers) -> None:  # noqa: B027
        """Keep a rejected chunk out of the buffers."""

    def results(self, buckets: list[Bucket]) -> tuple[list[Tensor], Tensor]:
        """Return the result's tensors and this rank's part of its squared norm, for clipping."""
        flats = [bucket.rows[0] for bucket in buckets]
        return flats, squared_norm([self.wire.own_slice(flat) for flat in flats])

    def history(self) -> dict[str, Any]:
        """Return the state that the next steps depend on, in numbers and lists."""
        return {}

    def load_history(self, history: dict[str, Any]) -> None:  # noqa: B027
        """Restore `history()`, which may be another rule's, or from another number of chunks."""

    def centre_state(self) -> list[Tensor]:
        """Return centered clipping's state, which is a tensor for each parameter."""
        return []

    def load_centre(self, state: Sequence[Tensor]) -> None:  # noqa: B027
        pass


class MeanReducer(Reducer):
    """The `mean` rule: stock DDP."""

    def submit(self, bucket: Bucket, turn: int) -> Transfers:
        if turn < self.layout.turns - 1:
            return []
        return self.wire.start_weighted_sum(bucket.rows, self.equal_shares)

    def finish(self, buckets: list[Bucket]) -> Step:
        return Step()


class SingleRankReducer(Reducer):
    """One process has nothing to compare: it changes nothing, but its handle works as on many."""

    def finish(self, buckets: list[Bucket]) -> LateStep:
        norms = squared_norm([bucket.rows[0] for bucket in buckets]).sqrt()
        scale = self.context.loss_scale
        download = Download(*([norms] if scale is None else [norms / scale, scale]))

        def read() -> Step:
            norms, *loss_scale = download()
            finite = bool(norms < LARGEST_NORM)
            return Step(
                selected=0 if finite else None,
                discarded=not finite,
                scores=torch.full_like(norms, 0 if finite else math.inf),
                norms=norms,
                weights=torch.full_like(norms, finite),
                _verdicts=(ChunkStatus.INLIER if finite else ChunkStatus.NON_FINITE,),
                _findings=ChunkStats.blank(1, float(loss_scale[0]) if loss_scale else 0),
                _spots={} if finite else {0: OutlierBucket((), math.inf, 0)},
            )

        return LateStep(download, read)
