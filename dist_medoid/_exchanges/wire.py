"""Moving tensors between ranks with the backend's own collectives, as suits NCCL."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from .._kernels.gpu import on_device

T = TypeVar("T")
Transfers = list[dist.Work]

# torch 2.14 deprecates the older name.
_all_gather = getattr(dist, "all_gather_single", None) or dist.all_gather_into_tensor


def wait_for(transfers: Iterable[dist.Work]) -> None:
    """On a GPU it is the current stream that waits, not the host."""
    for transfer in transfers:
        transfer.wait()


def gather_objects(group: dist.ProcessGroup | None, own: T, device: torch.device) -> list[T]:
    if group is None or group.size() == 1:
        return [own]
    gathered = [own] * group.size()
    with on_device(device):
        dist.all_gather_object(gathered, own, group)
    return gathered


def start_download(*tensors: Tensor) -> Callable[[], Sequence[Tensor]]:
    """Start copying to the host. The function waits for that, and for no later work."""
    if (device := tensors[0].device).type == "cpu":
        return lambda: tensors
    copies, copied = [t.to("cpu", non_blocking=True) for t in tensors], torch.Event(device)
    copied.record(torch.accelerator.current_stream(device))

    def wait() -> Sequence[Tensor]:
        copied.synchronize()
        return copies

    return wait


def aligned(length: int, like: Tensor) -> int:
    """Rounded up to 16 bytes. NCCL copies byte by byte unless every pointer is such a multiple."""
    values = max(16 // like.itemsize, 1)
    return -(-length // values) * values


def aligned_rows(count: int, like: Tensor) -> Tensor:
    """Empty rows as long as `like`, each of which starts on 16 bytes."""
    return like.new_empty(count, aligned(len(like), like))[:, : len(like)]


def _padded(flat: Tensor, length: int) -> Tensor:
    return flat if len(flat) == length else torch.nn.functional.pad(flat, (0, length - len(flat)))


def _with_gaps(rows: Tensor) -> Tensor:
    """All the memory of contiguous or `aligned_rows`."""
    return (
        rows.view(-1)
        if rows.is_contiguous()
        else rows.as_strided((len(rows) * rows.stride(0),), (1,))
    )


def _started(transfer: dist.Work | None) -> Transfers:
    assert transfer is not None
    return [transfer]


class Wire:
    """Ranks are numbered within the group. Rank 0 is the root."""

    def __init__(self, group: dist.ProcessGroup | None, device: torch.device) -> None:
        self.group, self.device = group, device
        self.rank, self.size = (0, 1) if group is None else (group.rank(), group.size())
        overlaps = device.type != "cpu" and self.size > 1
        self._stream = torch.Stream(device) if overlaps else None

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
        """What is queued inside runs after what came before, and beside what comes after."""
        if self._stream is None:
            return nullcontext()
        self._stream.wait_stream(torch.accelerator.current_stream(self.device))
        return self._stream

    def join_background(self) -> None:
        if self._stream is not None:
            torch.accelerator.current_stream(self.device).wait_stream(self._stream)

    def start_scatter(self, flat: Tensor, rows: Tensor) -> Transfers:
        """Fill `rows[r]` with our slice of rank r's `flat`. They must be `aligned_rows`."""
        flat = _padded(flat, aligned(len(flat), flat))
        sent = [len(part) for part in self.slices(flat)]
        received = [sent[self.rank]] * self.size
        return _started(
            dist.all_to_all_single(
                _with_gaps(rows), flat, received, sent, self.group, async_op=True
            )
        )

    def start_all_gather(self, flat: Tensor, rows: Tensor) -> Transfers:
        """Fill `rows[r]` with rank r's `flat`."""
        everything = _with_gaps(rows)
        flat = _padded(flat, len(everything) // self.size)
        return _started(_all_gather(everything, flat, self.group, async_op=True))

    def start_share(self, flat: Tensor, complete: int | None = None) -> Transfers:
        """Fill `flat` from each rank's own slice of it. Rank `complete` has it all already."""
        parts = self.slices(flat)
        width, own = len(parts[0]), parts[self.rank]
        width = aligned(width, flat)
        if width * self.size == len(flat):  # NCCL gathers in place, and gloo copies first
            return self.start_all_gather(own, flat)
        rows = flat.new_empty(width * self.size)
        wait_for(self.start_all_gather(_padded(own, width), rows))
        flat.copy_(rows[: len(flat)])
        return []

    def start_all_reduce(self, flat: Tensor) -> Transfers:
        """Sum `flat` in place, as stock DDP does."""
        return [dist.all_reduce(flat, group=self.group, async_op=True)] if self.size > 1 else []

    def broadcast(self, flats: Sequence[Tensor], source: int) -> None:
        for flat in flats:
            dist.broadcast(flat, group=self.group, group_src=source)

    def gather_on_root(self, values: Tensor) -> Tensor:
        """Every rank's `values`, stacked. Meaningful on the root only."""
        rows = values.new_empty(self.size if self.rank == 0 else 0, *values.shape)
        dist.gather(values, list(rows) or None, group=self.group, group_dst=0)
        return rows

    def gather_everywhere(self, values: Tensor) -> Tensor:
        """Every rank's few `values`, stacked."""
        rows = values.new_empty(self.size, *values.shape)
        wait_for(self.start_all_gather(values.view(-1), rows))
        return rows

    def sum_on_root(self, values: Tensor) -> Tensor:
        """The sum of every rank's `values`. Meaningful on the root only."""
        dist.reduce(values, group=self.group, group_dst=0)
        return values

    def sum_everywhere(self, values: Tensor) -> Tensor:
        """The sum of every rank's few `values`, the same bytes on all."""
        dist.all_reduce(values, group=self.group)
        return values
