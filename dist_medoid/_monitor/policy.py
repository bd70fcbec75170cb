"""What is done about a finding: it is published, warned of or raised, or a device is excluded."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from .._incident import Incident
from .._notices import warn
from .._text import inert
from .context import JobContext, Progress
from .exceptions import DriftError, DriftWarning, SuspectRankError, SuspectRankWarning
from .faulty_devices import FaultyDevices
from .findings import Amendment, DeviceNews, Finding, Lead, Notice, Pending, Publication
from .health import Health
from .sinks.base import Sink


class Policy:
    """Incidents go to the sinks at once. Warnings and errors wait for `deliver`."""

    def __init__(
        self,
        job: JobContext,
        progress: Progress,
        health: Health,
        sinks: Sequence[Sink],
        rank: int = 0,
        *,
        speaks: bool = True,
    ) -> None:
        """`rank` is this one's in the group. Of all ranks, one `speaks` of what they all know."""
        self._config, self._health, self.speaks = job.config, health, speaks
        self.sinks = list(sinks)
        self.devices = FaultyDevices(job, progress, health, rank, speaks=speaks)
        self.has_news = False  # since this was last cleared
        self.is_closed = False
        self.warn: Callable[[str, type[Warning], int], None] = warn
        self._last: dict[str, Publication] = {}  # by kind
        self._topics: set[str] = set()
        self._warnings: list[Notice] = []
        self._error: Exception | None = None

    def take_all(self, findings: Iterable[Finding]) -> None:
        for finding in findings:
            self.take(finding)

    def take(self, finding: Finding) -> None:
        """Act on one finding. A lead that comes this far has had no follow-up."""
        self.has_news = True
        match finding:
            case Incident():
                self.take(Publication(finding))
            case Lead():
                self.take_all(finding.unconfirmed())
            case DeviceNews():
                self.take_all(self.devices.update(finding))
            case _ if self.is_closed:
                pass
            case Notice():
                self._queue(finding)
            case Publication():
                self._last[finding.incident.kind] = replace(finding, batch=None, proof=None)
                for sink in self.sinks:
                    sink.add(finding)
            case Amendment() if finding.kind in self._last:
                self._amend(self._last[finding.kind], finding)
            case Pending():
                for sink in self.sinks:
                    sink.set_pending(finding.publication)

    def name_suspects(self, steps: int) -> None:
        """Warn of the ranks that keep standing out, or raise, as `on_suspect` says."""
        if (action := self._config.on_suspect) == "ignore" or self.is_closed:
            return
        vouched_step = self.devices.history.vouched_step
        suspects = self._health.name_suspects(steps, vouched_step, repeat=action == "raise")
        if not (complaint := "\n".join(filter(None, [suspects, self.devices.take_dispute()]))):
            return
        if action == "raise":
            error = SuspectRankError(inert(complaint))
            error.verdict, self._error = self.devices.verdict, self._error or error
        else:
            self._queue(Notice(complaint, category=SuspectRankWarning))

    def deliver(self, stacklevel: int = 1) -> None:
        """Warn and raise. Call it only where that leaves no rank waiting, and no step half done."""
        while self._warnings:
            notice = self._warnings.pop(0)
            self.warn(notice.text, notice.category, stacklevel)
        if self._error is not None:
            try:
                raise self._error
            finally:
                self._error = None

    def _queue(self, notice: Notice) -> None:
        if notice.category is DriftWarning and self._config.drift_action == "raise":
            self._error = self._error or DriftError(inert(notice.text))
        elif notice.topic not in self._topics:
            self._topics |= {notice.topic} - {""}
            if self.speaks or notice.is_local:
                self._warnings.append(notice)

    def _amend(self, earlier: Publication, amendment: Amendment) -> None:
        old = earlier.incident
        action = f"{old._action} {amendment.sentence}".strip()
        new = replace(old, _action=action, _has_passed=amendment.has_passed)
        self._last[new.kind] = amended = replace(earlier, incident=new)
        for sink in self.sinks:
            sink.amend(old, amended)
