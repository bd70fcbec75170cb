"""What a test can ask of the simulated device. For its memory, ask `torch.accelerator`."""

import ctypes
import sys
import traceback
from contextlib import contextmanager
from dataclasses import dataclass, field

from . import load

_Listener = ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_char_p, ctypes.c_int)


@dataclass
class Seen:
    syncs: list = field(default_factory=list)  # where the host waited for all that it had queued
    event_waits: list = field(default_factory=list)  # how many steps back each event was recorded
    races: set = field(default_factory=set)
    sent_nan: set = field(
        default_factory=set
    )  # the collectives that TORCH_NCCL_NAN_CHECK would end

    def next_step(self):
        load().sim_next_step()

    def _hear(self, kind, detail, steps_back):
        match kind:
            case b"sync":
                self.syncs.append(f"{_place()}: {detail.decode()}")
            case b"event":
                self.event_waits.append(steps_back)
            case b"race":
                self.races.add(f"{_place()}: {detail.decode()}")
            case b"nan":
                self.sent_nan.add(detail.decode())


_listeners = [None]


@contextmanager
def watching():
    """Notes what happens inside, on any thread. Outside, a race is an error."""
    seen = Seen()
    _listeners.append(_Listener(seen._hear))
    load().sim_listen(_listeners[-1])
    try:
        yield seen
    finally:
        load().sim_listen(_listeners[-2])
        _listeners.pop()


@contextmanager
def memory_limit(size):
    """An allocation that would take a device beyond `size` bytes raises OutOfMemoryError."""
    load().sim_limit_memory(ctypes.c_int64(size))
    try:
        yield
    finally:
        load().sim_limit_memory(ctypes.c_int64(2**63 - 1))


def _place():
    """The innermost line that is neither torch's nor the simulator's."""
    for frame, line in traceback.walk_stack(sys._getframe()):
        module = frame.f_globals.get("__name__", "")
        if not module.startswith(("torch.", __package__)):
            return f"{module}:{line}"
    return "torch"
