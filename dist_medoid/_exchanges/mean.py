"""Weighted means by all-reduce: for the `mean` rule, `watch_only`, and the sketch's blends."""

from collections.abc import Sequence

from torch import Tensor

from .._kernels.arithmetic import weigh_
from .wire import Transfers, Wire, wait_for


def start_weighted_sum(wire: Wire, bucket: Tensor, weights: Sequence[float]) -> Transfers:
    """Start summing every rank's weighted rows into the bucket's first row."""
    weigh_(bucket, weights)
    return wire.start_all_reduce(bucket[0])


def weighted_all_reduce(wire: Wire, buckets: Sequence[Tensor], weights: Sequence[float]) -> None:
    wait_for([t for bucket in buckets for t in start_weighted_sum(wire, bucket, weights)])
