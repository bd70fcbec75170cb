"""The stage that explains: it gives a limited or non-finite chunk its cause, by replays."""

import math
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from ..._exchanges.coordinator import CheckError
from ..._replay import ChunkCase
from ..faulty_devices import Compared
from ..findings import ChunkFault, Finding, Publication
from .base import Detector, ReplayingFollowUp

FREE_CASES = 8
_SHARE, _MOST_SAVED = 0.02, 50  # later cases get this share of the time, counted in steps


class Causes(ReplayingFollowUp):
    _free_cases, _credit = FREE_CASES, 0.0
    _steps, _started = 0, 0.0

    def coverage(self, steps: int) -> str:
        replayed = (
            f"has replayed {self.runs:,} incident(s)" if self.runs else "has replayed nothing"
        )
        return f"on, and {replayed}.{self.describe_failures('were not replayed')}"

    def run(self, leads: Sequence[ChunkFault]) -> Iterable[Finding]:
        self._steps, self._started = self._steps + 1, self._started or time.monotonic()
        self._credit = min(self._credit + _SHARE, _MOST_SAVED)
        for fault in leads:
            if not self.rank.model.is_ready() or (self._free_cases <= 0 and self._credit <= 0):
                self.failures["replays get only 2% of the time"] += 1
                yield from fault.unconfirmed()
                continue
            start, is_free = time.monotonic(), self._free_cases > 0
            self._free_cases -= 1
            try:
                yield from self._explain(fault)
            except CheckError as error:
                yield from (self.note_failure(str(error)), *fault.unconfirmed())
            self._charge(start, is_free=is_free)

    def _explain(self, fault: ChunkFault) -> Iterator[Finding]:
        incident, bucket, layout = fault.incident, fault.bucket, self.job.layout
        chunk, names = incident.chunk or 0, self.job.parameters
        case = ChunkCase(
            layout.ranks_of(chunk),
            layout.source_of(chunk)[0],
            layout.turns,
            [names[member] for member in bucket.members] or names,
            math.inf if incident.kind == "non-finite" else bucket.norm * fault.loss_scale,
            bucket.usual * fault.loss_scale,
        )
        found = self.replays.explain_chunk(case, self.tools.audits.faulty)
        self.runs += 1
        rank, host = self.job.places[found.rank or 0]
        mismatch = found.comparison.faults.get(found.rank or 0)
        incident = replace(
            incident,
            rank=rank,
            host=host,
            layer=incident.layer if found.layer is None else found.layer,
            cause=found.cause,
            rows=found.rows,
            samples=found.samples,
            operator=mismatch.site.operator if mismatch and found.cause == "device" else "",
            _replayed=True,
            _has_rows=found.has_rows,
        )
        is_routine = fault.is_routine and found.cause not in ("device", "code")
        yield Publication(incident, is_routine=is_routine)
        yield Compared(found.comparison, only_devices=True)

    def _charge(self, start: float, *, is_free: bool) -> None:
        """Go by the first rank's clock, so that all ranks take up the same cases."""
        spent, a_step = time.monotonic() - start, (start - self._started) / max(self._steps - 1, 1)
        self._started += spent
        if not is_free:
            self._credit -= self.tools.coordinator.share(0, lambda: max(spent / a_step, 1))


CAUSES = Detector(
    "causes",
    "the causes of incidents",
    follow_up=Causes,
    why_off=lambda job: job.why_no_replays or job.why_no_norms,
)
