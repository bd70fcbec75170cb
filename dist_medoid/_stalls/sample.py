"""What one rank can tell of a wait, from a thread beside the one that trains."""

import math
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

from .._stacks import Frame, Location, locate, stack_of

WATCHDOG_THREAD = "dist-medoid-stalls"
LEAST_SECONDS, _USUAL_STEPS = 60.0, 10


@dataclass(frozen=True)
class StackSample:
    """Where a rank is. It travels as JSON."""

    stack: Sequence[Frame] = ()
    still_seconds: float = 0  # for which none of this has changed
    forwards: int = 0  # since its last step
    backwards: int = 0
    started: Mapping[str, int] = field(default_factory=dict)  # collectives, in each of its groups
    # In each group, the oldest that has not ended: its number, and its name with its size.
    pending: Mapping[str, tuple[int, str]] = field(default_factory=dict)
    device: tuple[int, Literal[0, 1, 2, 3]] | None = (
        None  # the step and the phase that it has yet to finish
    )

    @cached_property
    def location(self) -> Location:
        return locate(self.stack)

    @property
    def is_waiting(self) -> bool:
        """On a GPU, the host may wait for a collective at any line."""
        # With no Flight Recorder, nothing tells DDP's wait from the rest of backward.
        may_reduce = self.location.call == "backward" and not any(self.started.values())
        return bool(self.pending or self.device or self.location.is_in_collective or may_reduce)


def patience_for(step_seconds: float, timeout: float) -> float:
    """The seconds after which a wait is a stall."""
    return min(max(LEAST_SECONDS, _USUAL_STEPS * step_seconds), timeout / 2)


def usual_step(before: float, seconds: float) -> float:
    """The usual step's seconds. They follow a quicker pace at once, and a pause hardly at all."""
    return min(seconds, 2 * before or seconds)


class Sampler:
    """Takes the samples of one thread."""

    def __init__(self, thread: int) -> None:
        self._thread = thread
        self._mark: object = None
        self._still_since = -math.inf
        self._status: object = None
        self._groups: dict[str, Any] = {}

    def take(
        self, idle: float, forwards: int, backwards: int, device: Callable[[], Any]
    ) -> dict[str, Any]:
        """A `StackSample`'s fields, when the rank has shown no progress for `idle` seconds."""
        now, stack = time.monotonic(), stack_of(self._thread)
        with suppress(Exception):  # the stack must do, if a backend tells nothing
            self._read_groups()
        if (mark := (stack, forwards, backwards, self._status)) != self._mark:
            is_first = self._still_since < now - idle
            self._mark, self._still_since = mark, now - idle if is_first else now
        still = min(now - self._still_since, idle)
        found = {"stack": stack, "still_seconds": still, "forwards": forwards}
        # Only at a standstill, since asking after an event would spoil a CUDA graph's capture.
        return (
            found | {"backwards": backwards, "device": device() if still else None} | self._groups
        )

    def _read_groups(self) -> None:
        """The Flight Recorder's entries take long to read, so they wait until its counts rest."""
        if "torch.distributed" not in sys.modules:
            return
        from .._compat import all_groups, read_flight_recorder

        status = [dump.get("pg_status") for dump in read_flight_recorder(entries=False)]
        if status != self._status:
            self._status, self._groups = status, {}
            return
        if self._groups:
            return
        started, pending = dict.fromkeys(all_groups().values(), 0), dict[str, tuple[int, str]]()
        for dump in read_flight_recorder(entries=True):
            for group, entries in _by_group(dump.get("entries", ())).items():
                started[group] = max(entries[-1]["collective_seq_id"], started.get(group, 0))
                for entry in entries:
                    if not entry["retired"] and entry["state"] != "completed":
                        pending.setdefault(group, (entry["collective_seq_id"], _describe(entry)))
        self._groups = {"started": started, "pending": pending}


def _by_group(entries: Sequence[Mapping[str, Any]]) -> dict[str, list[Mapping[str, Any]]]:
    """A group that is made anew has the old one's name, and counts from the start again."""
    found: dict[str, list[Mapping[str, Any]]] = {}
    for entry in entries:
        own = found.setdefault(entry["process_group"][0], [])
        if own and entry["collective_seq_id"] < own[-1]["collective_seq_id"]:
            own.clear()
        own.append(entry)
    return found


def _describe(entry: Mapping[str, Any]) -> str:
    """With its size, if all ranks must give the same."""
    name = str(entry["profiling_name"]).partition(":")[2].strip("_")
    if "reduce" not in name:
        return name
    return f"{name} of {sum(map(math.prod, entry['input_sizes'])):,} value(s)"
