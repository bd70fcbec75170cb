"""Acting on replays: convicting devices, and giving incidents their causes."""

import json
import math
import os
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..._config import Home, Options
from ..._exchanges.base import Layout
from ..._exchanges.wire import Wire
from ..audit.coordinator import Replayer, ReplayError
from ..audit.root_cause import Case
from ..audit.schedule import Audits
from ..audit.vote import GROSS, Fault, Verdict
from ..health import Health
from ..incidents.incident import VERDICT_FILE, Incident
from ..outcome import Step
from .drift import Drifting


class Auditing:
    """`begin`, `explain` for each incident, and `audit_if_due` are collectives, in that order."""

    def __init__(
        self,
        options: Options,
        wire: Wire,
        layout: Layout,
        homes: Sequence[Home],
        drifting: Drifting,
        tell: Callable[[Incident], None],
        *,
        speaks: bool,
    ) -> None:
        self._options, self._layout, self._drifting = options, layout, drifting
        self._places, self._tell, self._speaks = [home[0] for home in homes], tell, speaks
        self.audits = Audits(options.audit_every or 1, wire, layout)
        self.is_on = options.audit_every is not None
        self._steps, self._dispute = 0, ""
        self._has_given_notice = self._has_disputed = self._saw_drift = False
        self.verdict: dict[str, Any] | None = None

    def begin(self, steps: int, obstacle: str) -> bool:
        self._steps = steps
        self.audits.note_step()
        if obstacle:
            self._give_notice(ReplayError(obstacle))
        return self.is_on

    def explain(
        self,
        replayer: Replayer,
        incident: Incident,
        step: Step,
        names: Sequence[str],
        health: Health,
    ) -> Incident:
        """With its cause, or as it is if there is no time for a replay."""
        assert incident.chunk is not None
        ranks = self._layout.ranks_of(incident.chunk)
        for rank in ranks:
            if (fault := self.audits.convicted.get(rank)) and fault.size > GROSS:
                return replace(incident, layer=fault.probe.layer, cause="device", **self._at(rank))
        if not (self.is_on and self.audits.can_take_a_case):
            return incident
        assert step._spots is not None
        assert step._findings is not None
        spot, (turn, _) = step._spots[incident.chunk], self._layout.source_of(incident.chunk)
        norm = math.inf if incident.kind == "non-finite" else spot.norm
        parameters = [names[member] for member in spot.members] or names
        case = Case(ranks, turn, parameters, norm * (step._findings.loss_scale or 1))
        try:
            finding = self.audits.explain(replayer, case)
        except ReplayError as error:
            self._give_notice(error)
            return incident
        # One batch that agrees is too little to clear a device.
        verdict = replace(finding.verdict, passed=set(), is_blind=False)
        if not self._act_on(verdict, health, blames=finding.cause == "device"):
            return incident
        return replace(
            incident,
            layer=incident.layer if finding.layer is None else finding.layer,
            cause=finding.cause,
            rows=finding.rows,
            _replayed=True,
            **self._at(finding.rank),
        )

    def audit_if_due(self, replayer: Replayer, health: Health) -> list[Incident]:
        """A line to log for each convicted device that has now passed."""
        before = set(self.audits.convicted)
        if self.is_on and self.audits.take_if_due(self._steps) and not self._still_drifts():
            try:
                self._act_on(self.audits.audit(replayer, self._steps), health)
            except ReplayError as error:
                self._give_notice(error)
        return [
            Incident(self._steps, "audit", *self._places[rank], _seen="passes its audit again")
            for rank in sorted(before - self.audits.convicted.keys())
        ]

    def take_dispute(self) -> str:
        dispute, self._dispute = self._dispute, ""
        return dispute

    def _act_on(self, verdict: Verdict, health: Health, *, blames: bool = False) -> bool:
        """Whether the verdict stands. With other weights, a sound device gets another result."""
        if (blames or verdict.convictions or verdict.disputes) and self._drifting.compare():
            self.audits.dismiss()
            self._saw_drift = True
            if not self._drifting.is_on:
                self._give_notice(ReplayError("the ranks hold different weights", lasts=False))
            return False
        if verdict.is_blind or any(len(dispute.ranks) > 2 for dispute in verdict.disputes):
            reason = (
                "no majority of ranks gets the same result from one batch. Either it depends on "
                "something that differs between ranks, or half of the devices are faulty"
            )
            self._give_notice(ReplayError(reason, lasts=False))
        for dispute in verdict.disputes:
            if len(dispute.ranks) == 2:
                self._tell_of_dispute(dispute)
        convicted = self.audits.convicted
        for rank in verdict.passed:
            convicted.pop(rank, None)
        convicted |= verdict.convictions
        incidents = {rank: self._conviction(fault) for rank, fault in convicted.items()}
        chunks = {
            chunk: incident._what
            for rank, incident in incidents.items()
            for chunk in range(self._layout.chunks)
            if rank in self._layout.ranks_of(chunk)
        }
        health.convict(chunks)
        for rank in verdict.convictions:
            is_out = health.chunks[rank // self._layout.pooled].excluded
            self._tell(replace(incidents[rank], _action="Left out until it passes." * is_out))
        self._write_verdict(list(incidents.values()))
        return True

    def _still_drifts(self) -> bool:
        self._saw_drift = self._saw_drift and self._drifting.compare()
        return self._saw_drift

    def _at(self, rank: int) -> dict[str, Any]:
        return dict(zip(("rank", "host"), self._places[rank], strict=True))

    def _conviction(self, fault: Fault) -> Incident:
        seen = f"its replay differs from the other ranks' {_by(fault)}{{layer}}"
        place, layer = self._places[fault.ranks[0]], fault.probe.layer
        return Incident(self._steps, "audit", *place, layer, "device", _seen=seen)

    def _tell_of_dispute(self, fault: Fault) -> None:
        first, second = ("rank {} on {}".format(*self._places[rank]) for rank in fault.ranks)
        incident = Incident(
            *(self._steps, "audit", None, None, fault.probe.layer),
            _seen=f"{first} and {second} disagree: their replays differ {_by(fault)}{{layer}}",
            _action="Either device may be the faulty one, and it takes a third to tell.",
        )
        self._tell(incident)
        if not self._has_disputed or self._options.on_suspect == "raise":
            self._has_disputed, self._dispute = True, str(incident)

    def _write_verdict(self, convictions: Sequence[Incident]) -> None:
        """Now, since a launcher may end this rank as soon as another has raised."""
        self.verdict = None
        if not convictions:
            return
        self.verdict = {
            "format": 1,
            "step": self._steps,
            "vouched_step": self.audits.vouched_step,
            "hosts": sorted({str(incident.host) for incident in convictions}),
            "ranks": sorted(incident.rank or 0 for incident in convictions),
            "message": " ".join(map(str, convictions)),
        }
        if self._speaks and self._options.on_suspect == "raise" and VERDICT_FILE in os.environ:
            with suppress(OSError):
                Path(os.environ[VERDICT_FILE]).write_text(json.dumps(self.verdict) + "\n")

    def _give_notice(self, error: ReplayError) -> None:
        self.is_on &= not error.lasts
        if self._speaks and not self._has_given_notice:
            warnings.warn(
                f"this model can't be replayed: {error.reason}. Training goes on, without audits "
                "or the causes of incidents.",
                stacklevel=1,
            )
        self._has_given_notice = True


def _by(fault: Fault) -> str:
    is_forward = fault.probe.stage in ("inputs", "between", "forward")
    size = f"by {100 * fault.size:.2g}%" if fault.size < 0.99 else "wholly"
    return f"{size} in {'forward' if is_forward else 'backward'}"
