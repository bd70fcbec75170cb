"""Weighted means by all-reduce: for the `mean` rule, the guards, and the sketch's blends."""

from collections.abc import Sequence

from torch import Tensor

from .._kernels.arithmetic import blend, blend_unseen_
from .wire import Transfers, Wire, wait_for


def start_weighted_sum(wire: Wire, bucket: Tensor, weights: Sequence[float] | Tensor) -> Transfers:
    """Start summing every rank's weighted rows into the bucket's first row."""
    if isinstance(weights, Tensor) and weights.is_cpu:  # where looking at them is free
        weights = weights.tolist()
    if isinstance(weights, Tensor):
        blend_unseen_(bucket, weights)
    elif not any(weights):
        bucket[0].zero_()  # not a product: 0 x NaN is NaN
    elif len(weights) > 1:
        blend(bucket, weights, bucket[0])
    elif weights[0] != 1:
        bucket[0].mul_(weights[0])
    return wire.start_all_reduce(bucket[0])


def weighted_all_reduce(wire: Wire, buckets: Sequence[Tensor], weights: Sequence[float]) -> None:
    wait_for([t for bucket in buckets for t in start_weighted_sum(wire, bucket, weights)])
