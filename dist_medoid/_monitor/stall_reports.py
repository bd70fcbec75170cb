"""Turning stalls into incidents, without a line for each time that a rank saves or evaluates."""

import time
from collections.abc import Callable, Mapping

from .._incident import Incident
from .._stalls.analysis import Stall
from .findings import Amendment, Finding, Publication

Emit = Callable[[Finding], None]


class StallReports:
    """A wait that recurs is told of again only once it lasts twice as long."""

    def __init__(self) -> None:
        self._longest: dict[str, float] = {}  # by the wait's text
        self._open: tuple[str, float, Emit] | None = None  # with when it began

    def begin(self, stall: Stall, step: int, hosts: Mapping[int, str], emit: Emit) -> None:
        """Report the stall, if it is news."""
        if self._open is None and stall.seconds >= 2 * self._longest.get(stall.text, 0):
            self._open = stall.text, time.monotonic() - stall.seconds, emit
            rank = stall.ranks[0] if len(stall.ranks) == 1 else None
            host = None if rank is None else hosts[rank]
            seen = f"stalled for {stall.seconds:,.0f} s"
            incident = Incident(step, "stalled", rank, host, _seen=seen, _action=stall.text)
            emit(Publication(incident, is_local=True))

    def end(self) -> None:
        """Report that the job has moved, if it had stalled."""
        opened, self._open = self._open, None
        if opened is not None:
            text, began, emit = opened
            self._longest[text] = seconds = time.monotonic() - began
            emit(Amendment("stalled", f"The job went on after {seconds:,.0f} s.", has_passed=True))
