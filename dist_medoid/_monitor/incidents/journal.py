"""The latest incidents, and telling of them through `logging` at a bounded rate."""

import logging
from collections import Counter, deque

from .incident import Incident

log = logging.getLogger("dist_medoid.incidents")
_KEPT = 1000
_BURST, _STEPS_A_LINE = 10, 100  # for each kind, so that a flood of one hides no other


class Journal:
    def __init__(self, level: int | None) -> None:
        """With no `level`, nothing is logged."""
        self.latest: deque[Incident] = deque(maxlen=_KEPT)
        self.counts: Counter[str] = Counter()
        self._level = level
        self._debts: dict[str, tuple[int, float]] = {}  # a step, and the lines owed as of then
        self._unlogged: Counter[str] = Counter()

    def add(self, incident: Incident) -> None:
        self.latest.append(incident)
        self.counts[incident.kind] += 1

    def amend(self, old: Incident, new: Incident) -> None:
        for back, incident in enumerate(reversed(self.latest), 1):
            if incident is old:
                self.latest[-back] = new
                return

    def announce(self, incident: Incident) -> None:
        kind = incident.kind if incident.cause == "unknown" else incident.cause
        step, debt = self._debts.get(kind, (incident.step, 0.0))
        debt = max(debt - abs(incident.step - step) / _STEPS_A_LINE, 0)
        may_log = debt <= _BURST - 1
        self._debts[kind] = incident.step, debt + may_log
        if not may_log:
            self._unlogged[kind] += 1
        elif self._level is not None:
            skipped = self._unlogged.pop(kind, 0)
            more = f" ({skipped:,} like it were not logged.)" * bool(skipped)
            log.log(self._level, "%s%s", incident, more)
