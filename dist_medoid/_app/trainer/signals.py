"""Stopping at a step boundary. A signal only sets a flag; the ranks then agree on it."""

import signal
import threading
from types import FrameType
from typing import Any

import torch
import torch.distributed as dist
from typing_extensions import Self

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2)


class StopRequest:
    def __init__(self) -> None:
        self._received = 0
        self._vote = torch.zeros(1, dtype=torch.int64)
        self._counting: dist.Work | None = None
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._previous = {number: signal.signal(number, self._note) for number in STOP_SIGNALS}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    def was_received(self) -> bool:
        """Whether this process has had a signal, whatever the other ranks know."""
        return bool(self._received)

    def agreed(self) -> int:
        """Return the signal that any rank had got by the previous call, or 0. All ranks agree."""
        if not dist.is_initialized():
            return self._received
        self.settle()
        if result := int(self._vote):
            return result
        # Counted during the next step, so that no step waits for it.
        self._vote.fill_(self._received)
        self._counting = dist.all_reduce(self._vote, dist.ReduceOp.MAX, async_op=True)
        return 0

    def settle(self) -> None:
        if self._counting is not None:
            self._counting.wait()
            self._counting = None

    def _note(self, number: int, _frame: FrameType | None) -> None:
        if number == self._received == signal.SIGINT:
            raise KeyboardInterrupt  # a second Ctrl-C doesn't wait
        self._received = number
