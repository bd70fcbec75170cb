"""A plain model in one process: nothing to compare, but the handle works as it does on many."""

import math

import torch

from .._exchanges.wire import Download
from .._kernels.arithmetic import squared_norm
from .._kernels.weights import LARGEST_NORM
from .._monitor.step import ChunkStats, ChunkStatus, LateStep, OutlierBucket, Step
from .reducer import Bucket, Reducer


class SingleRankReducer(Reducer):
    """Leaves the gradient and the buffers as they are."""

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
