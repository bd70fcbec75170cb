"""Moving tensors between ranks with the backend's own collectives, as suits NCCL.

A freed tensor's memory is reused at once by the stream that allocated it, and NCCL lets go of a
collective's tensors as soon as any stream has waited for it. So a transfer is waited for on the
stream that started it. A tensor that the side stream reads, but did not allocate, is kept until
`join_background`. The other way round is safe, since `on_side_stream` always waits first.

TORCH_NCCL_NAN_CHECK aborts on a NaN that a rule is about to mask. So values travel as bytes.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, suppress
from functools import partial
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from .._compat import all_gather_single, all_groups
from .._kernels.arithmetic import weigh_
from .._kernels.gpu import on_device

T = TypeVar("T")
Transfers = list[dist.Work]

# NCCL's all-gather goes round a ring, so its latency grows with the ranks. Its all-reduce has a
# tree, which on more ranks than this is quicker. See benchmarks/speed/cost_model.py.
MOST_RANKS_IN_A_RING = 32


def wait_for(transfers: Iterable[dist.Work]) -> None:
    """Wait for the transfers. On a GPU it is the current stream that waits, not the host."""
    for transfer in transfers:
        transfer.wait()


def gather_objects(group: dist.ProcessGroup | None, own: T, device: torch.device) -> list[T]:
    if group is None or group.size() == 1:
        return [own]
    gathered = [own] * group.size()
    with on_device(device):
        dist.all_gather_object(gathered, own, group)
    return gathered


def count_collectives(group: Any) -> int:
    """Count the collectives that this rank has started in the group; 0 if the backend doesn't."""
    with suppress(Exception):
        return int(group._get_sequence_number_for_group())
    return 0


def count_all_collectives() -> int:
    return sum(map(count_collectives, all_groups()))


def timeout_of(group: Any, device: torch.device) -> float:
    """Return the group's timeout, in seconds."""
    with suppress(Exception):
        return float(group._get_backend(device).options._timeout.total_seconds())
    return 600  # NCCL's, which is the shortest default


class Download:
    """Starts a copy to the host. Calling it waits for that copy, and for no later work."""

    def __init__(self, *tensors: Tensor) -> None:
        device, self.is_from_host = tensors[0].device, tensors[0].is_cpu
        backend = torch.get_device_module(device)
        self._copies = [tensor.to("cpu", non_blocking=True) for tensor in tensors]
        self._copied, self._is_done = backend.Event(), False
        self._copied.record(backend.current_stream(device))

    def __call__(self) -> Sequence[Tensor]:
        if not self._is_done:
            self._copied.synchronize()
        return self._copies

    def is_done(self) -> bool:
        self._is_done = self._is_done or self._copied.query()
        return self._is_done


def aligned(length: int, like: Tensor) -> int:
    """Round a length up to 16 bytes. NCCL copies byte by byte unless every pointer is aligned."""
    values = max(16 // like.itemsize, 1)
    return -(-length // values) * values


def aligned_rows(count: int, like: Tensor) -> Tensor:
    """Empty rows as long as `like`, each of which starts on 16 bytes."""
    return like.new_empty(count, aligned(len(like), like))[:, : len(like)]


def _padded(flat: Tensor, length: int) -> Tensor:
    return flat if len(flat) == length else torch.nn.functional.pad(flat, (0, length - len(flat)))


def _with_gaps(rows: Tensor) -> Tensor:
    """View all the memory of contiguous rows, or of `aligned_rows` with their padding."""
    if rows.is_contiguous():
        return rows.view(-1)
    return rows.as_strided((len(rows) * rows.stride(0),), (1,))


def _bytes(values: Tensor) -> Tensor:
    return values.view(torch.uint8)


def _summed(values: Tensor, reduce_: Callable[[Tensor], object]) -> Tensor:
    """Sum with `reduce_`. Bytes can't be added, so NaN travels as -inf."""
    if not values.is_floating_point():
        reduce_(values)
        return values
    reduce_(total := values.nan_to_num(-math.inf, math.inf))
    return total.masked_fill_(total < 0, math.nan)


def _started(transfer: dist.Work | None) -> Transfers:
    assert transfer is not None
    return [transfer]


class Wire:
    """Runs the collectives of one process group. Ranks are the group's, and rank 0 is the root."""

    def __init__(self, group: dist.ProcessGroup | None, device: torch.device) -> None:
        self.group, self.device = group, device
        self.rank, self.size = (0, 1) if group is None else (group.rank(), group.size())
        self._backend = torch.get_device_module(device)
        with on_device(device):  # high priority: the link idles while this waits behind backward
            self._stream = self._backend.Stream(priority=-1)
        if self.size > MOST_RANKS_IN_A_RING:
            self._is_own_row = (torch.arange(self.size, device=device) == self.rank).byte()[:, None]

    def slices(self, flat: Tensor) -> list[Tensor]:
        """Each rank's slice of the last dimension. The last ones may be short or empty."""
        return [flat[..., self.columns(flat, rank)] for rank in range(self.size)]

    def own_slice(self, flat: Tensor) -> Tensor:
        return flat[..., self.columns(flat, self.rank)]

    def columns(self, flat: Tensor, rank: int) -> slice:
        width = aligned(-(-flat.shape[-1] // self.size), flat)
        return slice(rank * width, (rank + 1) * width)

    def in_background(self, work: Callable[[], None]) -> None:
        """Run `work` after earlier background work, without holding up the caller."""
        with self.on_side_stream():
            work()

    def on_side_stream(self) -> AbstractContextManager[object]:
        """Enter a stream that waits for the work so far, and overlaps with what comes after."""
        self._stream.wait_stream(self._backend.current_stream(self.device))
        return self._backend.stream(self._stream)  # type: ignore[no-any-return]

    def join_background(self) -> None:
        self._backend.current_stream(self.device).wait_stream(self._stream)

    def start_scatter(self, flat: Tensor, rows: Tensor) -> Transfers:
        """Fill `rows[r]` with our slice of rank r's `flat`. They must be `aligned_rows`."""
        flat = _padded(flat, aligned(len(flat), flat))
        sent = [part.nbytes for part in self.slices(flat)]
        received = [sent[self.rank]] * self.size
        return _started(
            dist.all_to_all_single(
                _bytes(_with_gaps(rows)), _bytes(flat), received, sent, self.group, async_op=True
            )
        )

    def start_all_gather(self, flat: Tensor, rows: Tensor) -> Transfers:
        """Fill `rows[r]` with rank r's `flat`."""
        everything = _with_gaps(rows)
        flat = _padded(flat, len(everything) // self.size)
        return _started(
            all_gather_single(_bytes(everything), _bytes(flat), self.group, async_op=True)
        )

    def start_share(self, flat: Tensor, complete: int | None = None) -> Transfers:
        """Fill `flat` from each rank's own slice of it. Rank `complete` has it all already."""
        parts = self.slices(flat)
        width, own = aligned(len(parts[0]), flat), parts[self.rank]
        if width * self.size == len(flat):  # NCCL gathers in place, and gloo copies first
            return self.start_all_gather(own, flat)
        rows = flat.new_empty(width * self.size)
        wait_for(self.start_all_gather(_padded(own, width), rows))
        flat.copy_(rows[: len(flat)])
        return []

    def start_all_reduce(self, flat: Tensor) -> Transfers:
        """Sum `flat` in place, as stock DDP does."""
        return [dist.all_reduce(flat, group=self.group, async_op=True)] if self.size > 1 else []

    def start_weighted_sum(self, bucket: Tensor, weights: Sequence[float]) -> Transfers:
        """Start summing every rank's weighted rows into the bucket's first row."""
        weigh_(bucket, weights)
        return self.start_all_reduce(bucket[0])

    def weighted_all_reduce(self, buckets: Sequence[Tensor], weights: Sequence[float]) -> None:
        wait_for([t for bucket in buckets for t in self.start_weighted_sum(bucket, weights)])

    def broadcast(self, flats: Sequence[Tensor], source: int) -> None:
        for flat in flats:
            dist.broadcast(_bytes(flat), group=self.group, group_src=source)

    def gather_on_root(self, values: Tensor) -> Tensor:
        """Every rank's `values`, stacked. Meaningful on the root only."""
        rows = values.new_empty(self.size if self.rank == 0 else 0, *values.shape)
        dist.gather(_bytes(values), list(_bytes(rows)) or None, group=self.group, group_dst=0)
        return rows

    def gather_everywhere(self, values: Tensor) -> Tensor:
        """Every rank's few `values`, stacked."""
        if self.size > MOST_RANKS_IN_A_RING:  # a sum of bytes with zeros keeps every bit
            dist.all_reduce(rows := self._is_own_row * _bytes(values.view(-1)), group=self.group)
            return rows.view(values.dtype).view(self.size, *values.shape)
        rows = values.new_empty(self.size, *values.shape)
        wait_for(self.start_all_gather(values.view(-1), rows))
        return rows

    def sum_on_root(self, values: Tensor) -> Tensor:
        """The sum of every rank's `values`, none negative. Meaningful on the root only."""
        return _summed(values, partial(dist.reduce, group=self.group, group_dst=0))

    def sum_everywhere(self, values: Tensor) -> Tensor:
        """The sum of every rank's few `values`, none negative. The same bytes on all."""
        return _summed(values, partial(dist.all_reduce, group=self.group))
