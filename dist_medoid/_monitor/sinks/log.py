"""The latest incidents, and telling of them through `logging` at a bounded rate."""

import logging
from collections import Counter, deque

from ..incident import Incident

log = logging.getLogger("dist_medoid.incidents")
_KEPT = 1000
_BURST, _STEPS_A_LINE = 10, 100  # for each kind, so that a flood of one hides no other


class IncidentLog:
    def __init__(self, level: int, *, speaks: bool) -> None:
        self.latest: deque[Incident] = deque(maxlen=_KEPT)
        self.counts: Counter[str] = Counter()
        self.routine: set[tuple[int, int]] = set()  # steps and chunks that a notice has covered
        self._level, self._speaks = level, speaks
        self._debts: dict[str, tuple[int, float]] = {}  # a step, and the lines owed as of then
        self._unlogged: Counter[str] = Counter()

    def amend(self, old: Incident, new: Incident, level: int | None, *, alone: bool) -> None:
        if old in self.latest:
            self.latest[self.latest.index(old)] = new
        if self._speaks or alone:
            log.log(level or self._level, "%s", new)

    def add(self, incident: Incident, *, alone: bool = False) -> None:
        self.latest.append(incident)
        self.counts[incident.kind] += 1
        kind = incident.kind if incident.cause == "unknown" else incident.cause
        step, debt = self._debts.get(kind, (incident.step, 0.0))
        debt = max(debt - abs(incident.step - step) / _STEPS_A_LINE, 0)
        may_log = debt <= _BURST - 1 and not self._is_routine(incident)
        self._debts[kind] = incident.step, debt + may_log
        if not may_log:
            self._unlogged[kind] += 1
        elif self._speaks or alone:
            skipped = self._unlogged.pop(kind, 0)
            more = f" ({skipped:,} like it were not logged.)" * bool(skipped)
            log.log(self._level, "%s%s", incident, more)

    def _is_routine(self, incident: Incident) -> bool:
        is_fault = incident.kind != "limited" or incident.cause in ("device", "code")
        return not is_fault and (incident.step, incident.chunk) in self.routine
