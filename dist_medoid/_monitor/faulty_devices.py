"""Acting on what replays show of the devices. A faulty one stays out until the job restarts."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from .._incident import PASSED_SUFFIX, VERDICT_FILE, Incident
from .._replay import ComparisonResult, OpMismatch, PathSplit, Site
from .._text import name_of_layer
from .context import JobContext, Progress
from .findings import DeviceNews, Finding, Publication
from .health import Health

_MOST_SPLITS = 8


@dataclass
class AuditHistory:
    """What the audits have shown so far."""

    faulty: dict[int, Incident] = field(default_factory=dict)  # by rank in the group
    vouched_step: int = 0  # the last at which every device passed an audit
    last_step: int = 0  # at which one was tried; -1 if one is due at once


@dataclass(frozen=True)
class Compared(DeviceNews):
    """All ranks have replayed one batch."""

    result: ComparisonResult
    only_devices: bool = False  # since a difference in the code is told in another line


@dataclass(frozen=True)
class Proven(DeviceNews):
    """These ranks' devices are faulty, by other evidence: the layer, and what was seen."""

    faults: Mapping[int, tuple[str, str]]


@dataclass(frozen=True)
class Audited(DeviceNews):
    """An audit was tried in this step."""

    has_passed: bool


class AuditWanted(DeviceNews):
    """Something is amiss that only an audit can tell from the code."""


class FaultyDevices:
    """The part of the policy that excludes a device, and tells the launcher of it."""

    def __init__(
        self, job: JobContext, progress: Progress, health: Health, rank: int, *, speaks: bool
    ) -> None:
        self._job, self._progress, self._health, self._rank = job, progress, health, rank
        self._tells_launcher = speaks and job.config.on_suspect == "raise"
        self.history = AuditHistory()
        self.verdict: dict[str, Any] | None = None
        self._doubted: dict[int, int] = {}  # what `vouched_step` was when a rank was first doubted
        self._told: set[tuple[int | None, str]] = set()
        self._dispute, self._has_disputed = "", False

    def update(self, news: DeviceNews) -> Iterator[Finding]:
        """Take in the news, and give the incidents that follow from it."""
        match news:
            case Compared():
                yield from self._take_comparison(news.result, only_devices=news.only_devices)
            case Proven():
                yield from self._convict({r: self._fault(r, *f) for r, f in news.faults.items()})
            case AuditWanted():
                self.history.last_step = -1
            case Audited():
                self.history.last_step = step = self._progress.steps
                if news.has_passed:
                    self.history.vouched_step = step
                    self._tell_the_launcher(PASSED_SUFFIX, str(step))

    def take_dispute(self) -> str:
        """The line about two ranks that disagree, once."""
        dispute, self._dispute = self._dispute, ""
        return dispute

    def save(self) -> list[int]:
        """Faults are not kept, since a restart may bring other devices. An audit is then due."""
        return [-1 if self.history.faulty else self.history.last_step, self.history.vouched_step]

    def load(self, saved: list[int] | None) -> None:
        self.history.last_step, self.history.vouched_step = saved or (0, 0)
        self._exclude()

    def _take_comparison(
        self, result: ComparisonResult, *, only_devices: bool
    ) -> Iterator[Finding]:
        for rank in result.doubted:
            self._doubted.setdefault(rank, self.history.vouched_step)
        faults = {}
        for rank, (site, gap) in result.faults.items():
            seen = f"{_operator_at(site)} gave another result from the same inputs, {off_by(gap)}"
            if rank not in self.history.faulty:
                faults[rank] = self._fault(rank, site.layer, seen, site.operator)
        if faults:
            yield from self._convict(faults, result.proof)
        if result.dispute is not None and not result.faults:
            yield from self._tell_of_dispute(*result.dispute)
        for odd, split in () if only_devices else result.splits.items():
            is_new = self._told.isdisjoint({(odd, split.site.layer), (None, split.site.layer)})
            if is_new and len(self._told) < _MOST_SPLITS:
                self._told.add((odd, split.site.layer))
                yield self._describe_split(odd, split)

    def _fault(self, rank: int, layer: str, seen: str, operator: str = "") -> Incident:
        step, place = self._progress.steps, self._job.places[rank]
        return Incident(step, "audit", *place, layer, "device", _seen=seen, operator=operator)

    def _convict(
        self, incidents: dict[int, Incident], proof: dict[str, Any] | None = None
    ) -> Iterator[Publication]:
        history = self.history
        history.faulty |= incidents
        history.vouched_step = min(self._doubted.get(r, history.vouched_step) for r in incidents)
        self._exclude()
        self._write_verdict()
        for rank, incident in incidents.items():
            is_out = self._health.chunks[rank // self._job.layout.pooled].excluded
            told = replace(incident, _action="Left out until the job restarts." if is_out else "")
            yield Publication(told, proof=proof if rank == self._rank else None)

    def _exclude(self) -> None:
        layout = self._job.layout
        self._health.convict(
            {
                chunk: incident._what
                for rank, incident in self.history.faulty.items()
                for chunk in range(layout.chunks)
                if rank in layout.ranks_of(chunk)
            }
        )

    def _tell_of_dispute(self, ranks: tuple[int, int], fault: OpMismatch) -> Iterator[Incident]:
        first, second = ("rank {} on {}".format(*self._job.places[rank]) for rank in ranks)
        incident = Incident.of_job(
            self._progress.steps,
            "audit",
            f"{first} and {second} disagree on {_operator_at(fault.site)}: from the same inputs, "
            f"one is {off_by(fault.gap)}",
            "Neither a majority nor float64 says which is right. A third rank would.",
            layer=fault.site.layer,
            operator=fault.site.operator,
        )
        if not self._has_disputed or self._job.config.on_suspect == "raise":
            self._has_disputed, self._dispute = True, str(incident)
            yield incident

    def _describe_split(self, odd: int | None, split: PathSplit) -> Incident:
        step, layer = self._progress.steps, split.site.layer
        rank, host = (None, None) if odd is None else self._job.places[odd]
        who = "the ranks' replays differ" if odd is None else "its replay differs from the others'"
        seen = f"{who} from {_place_of(split.site)} on, {off_by(split.gap)}"
        if split.is_code:
            text = "No operator went wrong there, but another computation ran. Nobody is left out."
            return Incident(step, "audit", rank, host, layer, "code", _seen=seen, _action=text)
        text = "It begins in a kernel that audits can't see into, so nobody is left out."
        return Incident(step, "audit", rank, host, layer, _seen=seen, _action=text)

    def _write_verdict(self) -> None:
        """Write it now, since a launcher may end this rank as soon as another has raised."""
        faults = self.history.faulty.values()
        self.verdict = {
            "format": 1,
            "step": self._progress.steps,
            "vouched_step": self.history.vouched_step,
            "hosts": sorted({str(incident.host) for incident in faults}),
            "ranks": sorted(incident.rank or 0 for incident in faults),
            "message": " ".join(map(str, faults)),
        }
        self._tell_the_launcher("", json.dumps(self.verdict))

    def _tell_the_launcher(self, suffix: str, line: str) -> None:
        if self._tells_launcher and VERDICT_FILE in os.environ:
            path = Path(os.environ[VERDICT_FILE])
            with suppress(OSError):
                (path.with_suffix(suffix) if suffix else path).write_text(f"{line}\n")


def _place_of(site: Site) -> str:
    return f"the {'backward' if site.in_backward else 'forward'} of {name_of_layer(site.layer)}"


def _operator_at(site: Site) -> str:
    return f"{site.operator} in {_place_of(site)}"


def off_by(gap: float) -> str:
    return f"off by {100 * gap:.2g}%" if gap < 0.99 else "wholly off"
