"""Moving tensors between ranks, alongside backward.

`Wire` uses the backend's own collectives, which is right for NCCL. `SocketWire` builds the same
operations from sends and receives, because gloo's collectives are slow on a real network.
"""

import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import torch
import torch.distributed as dist
from torch import Tensor

_PIECE_BYTES = 1 << 20  # of a pipelined broadcast
_tags = itertools.count(1 << 20)  # clear of the tags of a user's own sends

# torch 2.14 deprecates the older name.
_all_gather = getattr(dist, "all_gather_single", None) or dist.all_gather_into_tensor


def open_wire(group: dist.ProcessGroup | None, device: torch.device) -> "Wire":
    """The wire that suits `device`. With no group, this process is the only rank."""
    if group is None or group.size() == 1:
        return SocketWire(None, device, tag=0)  # has no peers, so sends nothing
    if device.type != "cpu":
        return Wire(group, device)
    # Each model needs a tag of its own, and ranks in different sub-groups count differently.
    global _tags
    tag = torch.tensor(next(_tags))
    dist.all_reduce(tag, dist.ReduceOp.MAX, group)
    _tags = itertools.count(int(tag) + 1)
    return SocketWire(group, device, int(tag))


class Wire:
    """Ranks are numbered within the group. Rank 0 is the root."""

    def __init__(self, group: dist.ProcessGroup | None, device: torch.device) -> None:
        self.group, self.device = group, device
        self.rank, self.size = (0, 1) if group is None else (group.rank(), group.size())
        self._stream = torch.cuda.Stream(device) if device.type == "cuda" and group else None

    def slices(self, flat: Tensor) -> list[Tensor]:
        """Each rank's slice of the last dimension. The last ones may be short or empty."""
        width = -(-flat.shape[-1] // self.size)
        return [flat[..., rank * width : (rank + 1) * width] for rank in range(self.size)]

    def in_background(self, work: Callable[[], None]) -> None:
        """Run `work` after earlier background work, without holding up the caller."""
        if self._stream is None:
            work()
            return
        # A stream, not a thread: NCCL needs collectives issued in one order on all ranks.
        self._stream.wait_stream(torch.cuda.current_stream(self.device))
        with torch.cuda.stream(self._stream):
            work()

    def join_background(self) -> None:
        if self._stream is not None:
            torch.cuda.current_stream(self.device).wait_stream(self._stream)

    def scatter_slices(self, flat: Tensor, rows: Tensor) -> None:
        """Fill `rows[r]` with our slice of rank r's `flat`."""
        sent = [len(part) for part in self.slices(flat)]
        received = [rows.shape[1]] * self.size
        dist.all_to_all_single(rows.view(-1), flat, received, sent, group=self.group)

    def share_slices(self, flat: Tensor, complete: int | None = None) -> None:
        """Fill `flat` from each rank's own slice of it. Rank `complete` has it all already."""
        parts = self.slices(flat)
        width, own = len(parts[0]), parts[self.rank]
        divides = width * self.size == len(flat)
        padded = flat if divides else flat.new_empty(width * self.size)
        _all_gather(padded, torch.nn.functional.pad(own, (0, width - len(own))), group=self.group)
        if not divides:
            flat.copy_(padded[: len(flat)])

    def all_gather(self, flat: Tensor, rows: Tensor) -> None:
        """Fill `rows[r]` with rank r's `flat`."""
        _all_gather(rows.view(-1), flat, group=self.group)

    def broadcast(self, flats: Sequence[Tensor], source: int) -> None:
        for flat in flats:
            dist.broadcast(flat, group=self.group, group_src=source)

    def gather_on_root(self, values: Tensor) -> Tensor:
        """Every rank's `values`, stacked. Meaningful on the root only."""
        rows = values.new_empty(self.size if self.rank == 0 else 0, *values.shape)
        dist.gather(values, list(rows) or None, group=self.group, group_dst=0)
        return rows

    def sum_on_root(self, values: Tensor) -> Tensor:
        """The sum of every rank's `values`. Meaningful on the root only."""
        dist.reduce(values, group=self.group, group_dst=0)
        return values

    def sum_everywhere(self, values: Tensor) -> Tensor:
        """The sum of every rank's few `values`, the same bytes on all."""
        dist.all_reduce(values, group=self.group)
        return values

    def start_all_reduce(self, flat: Tensor) -> dist.Work | None:
        """Start summing `flat` in place, as stock DDP does."""
        if self.group is None:
            return None
        work: dist.Work = dist.all_reduce(flat, group=self.group, async_op=True)
        return work


class SocketWire(Wire):
    """Tagged messages can't mix with the group's collectives, so a thread may send them."""

    def __init__(self, group: dist.ProcessGroup | None, device: torch.device, tag: int) -> None:
        super().__init__(group, device)
        self._tag = tag
        self._thread = ThreadPoolExecutor(1, "dist-medoid")
        self._background: list[Future[None]] = []

    def in_background(self, work: Callable[[], None]) -> None:
        if self.size == 1:
            work()
        else:
            self._background.append(self._thread.submit(work))

    def join_background(self) -> None:
        background, self._background = self._background, []
        try:
            for future in background:
                future.result()
        finally:
            for future in background:
                future.cancel()  # after a failure, don't wait out a timeout for each

    def scatter_slices(self, flat: Tensor, rows: Tensor) -> None:
        parts = self.slices(flat)
        rows[self.rank].copy_(parts[self.rank])
        self._swap(parts, list(rows))

    def share_slices(self, flat: Tensor, complete: int | None = None) -> None:
        parts, nothing = self.slices(flat), flat[:0]
        outgoing = [nothing if peer == complete else parts[self.rank] for peer in range(self.size)]
        self._swap(outgoing, [nothing] * self.size if self.rank == complete else parts)

    def all_gather(self, flat: Tensor, rows: Tensor) -> None:
        rows[self.rank].copy_(flat)
        self._swap([flat] * self.size, list(rows))

    def broadcast(self, flats: Sequence[Tensor], source: int) -> None:
        if self.size == 1:
            return
        peers = [(source + hop) % self.size for hop in range(1, self.size)]
        if sum(flat.nbytes for flat in flats) * len(peers) <= _PIECE_BYTES:
            if self.rank == source:
                wait_for([self._send(flat, peer) for flat in flats for peer in peers])
            else:
                wait_for([self._receive(flat, source) for flat in flats])
            return
        # A chain in pieces: every link carries the data once, and all carry it at the same time.
        before, after = (self.rank - 1) % self.size, (self.rank + 1) % self.size
        pieces = [piece for flat in flats for piece in flat.split(_PIECE_BYTES // flat.itemsize)]
        arrivals = [None if self.rank == source else self._receive(p, before) for p in pieces]
        departures = []
        for piece, arrival in zip(pieces, arrivals, strict=True):
            wait_for([arrival])
            if after != source:
                departures.append(self._send(piece, after))
        wait_for(departures)

    def gather_on_root(self, values: Tensor) -> Tensor:
        if self.rank != 0:
            wait_for([self._send(values, 0)])
            return values[None]
        rows = values.expand(self.size, *values.shape).contiguous()
        wait_for([self._receive(rows[peer], peer) for peer in range(1, self.size)])
        return rows

    def sum_on_root(self, values: Tensor) -> Tensor:
        return self.gather_on_root(values).sum(0)

    def sum_everywhere(self, values: Tensor) -> Tensor:
        total = self.sum_on_root(values)
        self.broadcast([total], 0)
        return total

    def _swap(self, outgoing: Sequence[Tensor], incoming: Sequence[Tensor]) -> None:
        # In ring order, so that no link ever has two senders.
        for hop in range(1, self.size):
            after, before = (self.rank + hop) % self.size, (self.rank - hop) % self.size
            wait_for([self._receive(incoming[before], before), self._send(outgoing[after], after)])

    def _send(self, flat: Tensor, peer: int) -> dist.Work | None:
        if not flat.numel():
            return None
        return dist.isend(flat, group=self.group, group_dst=peer, tag=self._tag)

    def _receive(self, flat: Tensor, peer: int) -> dist.Work | None:
        if not flat.numel():
            return None
        return dist.irecv(flat, group=self.group, group_src=peer, tag=self._tag)


def wait_for(works: Sequence[dist.Work | None]) -> None:
    for work in works:
        if work is not None:
            work.wait()
