"""The wire for CPUs, built from sends and receives: gloo's collectives are slow on a network."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import torch
import torch.distributed as dist
from torch import Tensor

from .._kernels.gpu import figures_device
from .wire import Transfers, Wire, wait_for

_PIECE_BYTES = 1 << 20  # of a pipelined broadcast


def open_wire(group: dist.ProcessGroup | None, device: torch.device) -> Wire:
    """The wire that suits `device`. With no group, this process is the only rank."""
    if group is None or group.size() == 1:
        return SocketWire(None, figures_device(device))  # no peers, so it suits any device
    return SocketWire(group, device) if device.type == "cpu" else Wire(group, device)


class SocketWire(Wire):
    _last_tag = 1 << 20  # clear of the tags of a user's own sends

    def __init__(self, group: dist.ProcessGroup | None, device: torch.device) -> None:
        super().__init__(group, device)
        # Each model needs a tag of its own, and ranks in other sub-groups have counted differently.
        tag = torch.tensor(SocketWire._last_tag + 1, device="cpu")
        if group is not None:
            dist.all_reduce(tag, dist.ReduceOp.MAX, group)
        self._tag = SocketWire._last_tag = int(tag)
        self._peers = [(self.rank + hop) % self.size for hop in range(1, self.size)]
        self._thread = ThreadPoolExecutor(1, "dist-medoid")
        self._background: list[Future[None]] = []

    def in_background(self, work: Callable[[], None]) -> None:
        if self.size == 1:
            work()
        else:
            self._background.append(self._thread.submit(work))

    def join_background(self) -> None:
        super().join_background()  # a lone rank may be on a GPU, with a side stream
        background, self._background = self._background, []
        try:
            for future in background:
                future.result()
        finally:
            for future in background:
                future.cancel()  # after a failure, don't wait out a timeout for each

    def start_scatter(self, flat: Tensor, rows: Tensor) -> Transfers:
        parts = self.slices(flat)
        transfers = self._swap(parts, list(rows))
        rows[self.rank].copy_(parts[self.rank])
        return transfers

    def start_all_gather(self, flat: Tensor, rows: Tensor) -> Transfers:
        transfers = self._swap([flat] * self.size, list(rows))
        rows[self.rank].copy_(flat)
        return transfers

    def start_share(self, flat: Tensor, complete: int | None = None) -> Transfers:
        parts, nothing = self.slices(flat), flat[:0]
        outgoing = [nothing if peer == complete else parts[self.rank] for peer in range(self.size)]
        return self._swap(outgoing, [nothing] * self.size if self.rank == complete else parts)

    def broadcast(self, flats: Sequence[Tensor], source: int) -> None:
        if self._goes_direct(flats):
            if self.rank == source:
                wait_for([t for flat in flats for p in self._peers for t in self._send(flat, p)])
            else:
                wait_for([transfer for flat in flats for transfer in self._receive(flat, source)])
            return
        # A chain in pieces: every link carries the data once, and all carry it at the same time.
        before, after = self._peers[-1], self._peers[0]
        pieces = [piece for flat in flats for piece in flat.split(_PIECE_BYTES // flat.itemsize)]
        arrivals = [[] if self.rank == source else self._receive(p, before) for p in pieces]
        departures = []
        for piece, arrival in zip(pieces, arrivals, strict=True):
            wait_for(arrival)
            if after != source:
                departures += self._send(piece, after)
        wait_for(departures)

    def gather_on_root(self, values: Tensor) -> Tensor:
        if self.rank != 0:
            wait_for(self._send(values, 0))
            return values[None]
        rows = values.expand(self.size, *values.shape).contiguous()
        wait_for([transfer for peer in self._peers for transfer in self._receive(rows[peer], peer)])
        return rows

    def gather_everywhere(self, values: Tensor) -> Tensor:
        rows = values.new_empty(self.size, *values.shape)
        if self.rank != 0 and self._goes_direct([rows]):
            # Receive first, so that the root can answer without hearing from us again.
            wait_for([*self._receive(rows, 0), *self._send(values, 0)])
            return rows
        gathered = self.gather_on_root(values)
        rows = gathered if self.rank == 0 else rows
        self.broadcast([rows.view(-1)], 0)
        return rows

    def sum_on_root(self, values: Tensor) -> Tensor:
        return self.gather_on_root(values).sum(0, dtype=values.dtype)

    def sum_everywhere(self, values: Tensor) -> Tensor:
        total = self.sum_on_root(values)
        self.broadcast([total.view(-1)], 0)
        return total

    def _goes_direct(self, flats: Sequence[Tensor]) -> bool:
        return sum(flat.nbytes for flat in flats) * len(self._peers) <= _PIECE_BYTES

    def _swap(self, outgoing: Sequence[Tensor], incoming: Sequence[Tensor]) -> Transfers:
        # Receives first: gloo holds a send back until it hears of the matching receive.
        receives = [self._receive(incoming[peer], peer) for peer in reversed(self._peers)]
        sends = [self._send(outgoing[peer], peer) for peer in self._peers]
        return [transfer for transfers in receives + sends for transfer in transfers]

    def _send(self, flat: Tensor, peer: int) -> Transfers:
        return [self._group.send([flat], peer, self._tag)] if flat.numel() else []

    def _receive(self, flat: Tensor, peer: int) -> Transfers:
        return [self._group.recv([flat], peer, self._tag)] if flat.numel() else []

    @property
    def _group(self) -> dist.ProcessGroup:
        assert self.group is not None
        return self.group
