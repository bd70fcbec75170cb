"""Acting on what a comparison has found. A convicted device stays out until the job restarts."""

import json
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._replay.replay_comparison import ComparisonResult, OpMismatch
from .._replay.trace_diff import PathSplit
from .._replay.tracer import Site
from .._text import name_of_layer
from .incident import PASSED_SUFFIX, VERDICT_FILE, Incident

if TYPE_CHECKING:
    from .job import WatchedJob

_MOST_DEPARTURES = 8


class FaultyDevices:
    def __init__(self, job: "WatchedJob") -> None:
        self._job = job
        self.convicted: dict[int, Incident] = {}
        self.vouched_step = 0  # the last at which every device passed an audit
        self._doubted: dict[int, int] = {}  # what `vouched_step` was when a rank was first doubted
        self._told: set[tuple[int | None, str]] = set()
        self._dispute, self._has_disputed = "", False
        self.verdict: dict[str, Any] | None = None

    def update(
        self, findings: ComparisonResult, step: int, *, only_devices: bool = False
    ) -> Iterator[Incident]:
        for rank in findings.doubted:
            self._doubted.setdefault(rank, self.vouched_step)
        if faults := {r: f for r, f in findings.faults.items() if r not in self.convicted}:
            yield from self.convict(
                {r: self._conviction(r, f, step) for r, f in faults.items()}, findings.proof
            )
        if findings.dispute is not None and not findings.faults:
            yield from self._tell_of_dispute(*findings.dispute, step)
        for odd, split in () if only_devices else findings.splits.items():
            layer = split.site.layer
            if (
                self._told.isdisjoint({(odd, layer), (None, layer)})
                and len(self._told) < _MOST_DEPARTURES
            ):
                self._told.add((odd, layer))
                yield self._departure(odd, split, step)

    def convict(
        self, incidents: dict[int, Incident], proof: dict[str, Any] | None = None
    ) -> Iterator[Incident]:
        job, layout = self._job, self._job.layout
        self.convicted |= incidents
        self.vouched_step = min(self._doubted.get(r, self.vouched_step) for r in incidents)
        self.exclude()
        self._write_verdict()
        for rank, incident in incidents.items():
            is_out = job.health.chunks[rank // layout.pooled].excluded
            if job.folder is not None and rank == job.wire.rank and proof is not None:
                job.folder.save_proof(incident, proof)
            yield replace(incident, _action="Left out until the job restarts." * is_out)

    def mark_passed(self, step: int) -> None:
        self.vouched_step = step
        self._tell_the_launcher(PASSED_SUFFIX, str(step))

    def exclude(self) -> None:
        layout = self._job.layout
        self._job.health.convict(
            {
                chunk: incident._what
                for rank, incident in self.convicted.items()
                for chunk in range(layout.chunks)
                if rank in layout.ranks_of(chunk)
            }
        )

    def take_dispute(self) -> str:
        dispute, self._dispute = self._dispute, ""
        return dispute

    def conviction(
        self, rank: int, step: int, layer: str, seen: str, operator: str = ""
    ) -> Incident:
        place = self._job.places[rank]
        return Incident(step, "audit", *place, layer, "device", _seen=seen, operator=operator)

    def _conviction(self, rank: int, fault: OpMismatch, step: int) -> Incident:
        site = fault.site
        seen = f"{_operator_at(site)} gave another result from the same inputs, {off_by(fault.gap)}"
        return self.conviction(rank, step, site.layer, seen, site.operator)

    def _tell_of_dispute(
        self, ranks: tuple[int, int], fault: OpMismatch, step: int
    ) -> Iterator[Incident]:
        first, second = ("rank {} on {}".format(*self._job.places[rank]) for rank in ranks)
        seen = f"{first} and {second} disagree on {_operator_at(fault.site)}"
        incident = Incident(
            *(step, "audit", None, None, fault.site.layer),
            _seen=f"{seen}: from the same inputs, one is {off_by(fault.gap)}",
            _action="Neither a majority nor float64 says which is right. A third rank would.",
            operator=fault.site.operator,
        )
        if not self._has_disputed or self._job.config.on_suspect == "raise":
            self._has_disputed, self._dispute = True, str(incident)
            yield incident

    def _departure(self, odd: int | None, split: PathSplit, step: int) -> Incident:
        site, (rank, host) = split.site, (None, None) if odd is None else self._job.places[odd]
        who = "the ranks' replays differ" if odd is None else "its replay differs from the others'"
        seen = f"{who} from {_place_of(site)} on, {off_by(split.gap)}"
        if split.is_code:
            action = (
                "No operator went wrong there, but another computation ran. Nobody is left out."
            )
            return Incident(
                step, "audit", rank, host, site.layer, "code", _seen=seen, _action=action
            )
        action = "It begins in a kernel that audits can't see into, so nobody is left out."
        return Incident(step, "audit", rank, host, site.layer, _seen=seen, _action=action)

    def _write_verdict(self) -> None:
        """Now, since a launcher may end this rank as soon as another has raised."""
        job, convictions = self._job, self.convicted.values()
        self.verdict = {
            "format": 1,
            "step": job.steps,
            "vouched_step": self.vouched_step,
            "hosts": sorted({str(incident.host) for incident in convictions}),
            "ranks": sorted(incident.rank or 0 for incident in convictions),
            "message": " ".join(map(str, convictions)),
        }
        self._tell_the_launcher("", json.dumps(self.verdict))

    def _tell_the_launcher(self, suffix: str, line: str) -> None:
        job = self._job
        if job.speaks and job.config.on_suspect == "raise" and VERDICT_FILE in os.environ:
            path = Path(os.environ[VERDICT_FILE])
            with suppress(OSError):
                (path.with_suffix(suffix) if suffix else path).write_text(f"{line}\n")


def _place_of(site: Site) -> str:
    return f"the {'backward' if site.in_backward else 'forward'} of {name_of_layer(site.layer)}"


def _operator_at(site: Site) -> str:
    return f"{site.operator} in {_place_of(site)}"


def off_by(gap: float) -> str:
    return f"off by {100 * gap:.2g}%" if gap < 0.99 else "wholly off"
