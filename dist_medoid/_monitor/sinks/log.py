"""The latest incidents, and telling of them through `logging` at a bounded rate."""

import logging
from collections import Counter, deque

from ..._config import Config
from ..._incident import Incident
from ..findings import Publication
from .base import Sink

log = logging.getLogger("dist_medoid.incidents")
_KEPT = 1000
_BURST, _STEPS_A_LINE = 10, 100  # for each kind, so that a flood of one hides no other


class IncidentLog(Sink):
    def __init__(self, config: Config, *, speaks: bool) -> None:
        self.latest: deque[Incident] = deque(maxlen=_KEPT)
        self.counts: Counter[str] = Counter()
        self._level = logging.INFO if config.on_suspect == "ignore" else logging.WARNING
        self._speaks = speaks
        self._debts: dict[str, tuple[int, float]] = {}  # a step, and the lines owed as of then
        self._unlogged: Counter[str] = Counter()

    def add(self, publication: Publication) -> None:
        incident = publication.incident
        self.latest.append(incident)
        self.counts[incident.kind] += 1
        kind = incident.kind if incident.cause == "unknown" else incident.cause
        step, debt = self._debts.get(kind, (incident.step, 0.0))
        debt = max(debt - abs(incident.step - step) / _STEPS_A_LINE, 0)
        may_log = debt <= _BURST - 1 and not publication.is_routine
        self._debts[kind] = incident.step, debt + may_log
        if not may_log:
            self._unlogged[kind] += 1
        elif self._speaks or publication.is_local:
            skipped = self._unlogged.pop(kind, 0)
            more = f" ({skipped:,} like it were not logged.)" if skipped else ""
            log.log(self._level, "%s%s", incident, more)

    def amend(self, old: Incident, publication: Publication) -> None:
        new = publication.incident
        if old in self.latest:
            self.latest[self.latest.index(old)] = new
        if self._speaks or publication.is_local:
            log.log(logging.INFO if new._has_passed else self._level, "%s", new)
