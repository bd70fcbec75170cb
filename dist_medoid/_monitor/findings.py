"""What flows from the detectors to the policy. A bare `Incident` is a finding too."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from .._incident import Incident, Kind
from .._model.batches.recorder import Batch
from .step import OutlierBucket


@dataclass(frozen=True)
class Notice:
    """A warning for the user. One that has a `topic` is given only once."""

    text: str
    topic: str = ""
    category: type[Warning] = UserWarning
    is_local: bool = False  # only this rank knows of it, so it speaks even if it is not the first


@dataclass(frozen=True)
class Publication:
    """An incident, with what the sinks need to know beside its fields."""

    incident: Incident
    is_local: bool = False
    is_routine: bool = False  # a notice has covered its like, so it gets no line in the log
    batch: Callable[[], Batch] | None = None  # of a local one
    proof: dict[str, Any] | None = None  # against this rank's device


@dataclass(frozen=True)
class Amendment:
    """A sentence to add to the last incident of that kind."""

    kind: Kind
    sentence: str
    has_passed: bool = False  # a stall


@dataclass(frozen=True)
class Pending:
    """An incident that stands only if this rank dies before it says more. None withdraws it."""

    publication: Publication | None


@dataclass(frozen=True)
class MostRanksHit:
    """In this step most ranks were out of line together, so no one of them is to blame."""


@dataclass(frozen=True)
class WeightsInDoubt:
    """The ranks' weights may differ, so all of them are worth comparing at once."""


class Lead:
    """What an analysis can't settle from its figures. The follow-up of `check` takes it up."""

    check: str

    def unconfirmed(self) -> Iterable["Finding"]:
        """What can be said with no follow-up."""
        return ()


@dataclass(frozen=True)
class DetailsWanted(Lead):
    """The analysis of `check` asks for every rank's `Probe.details`."""

    check: str


@dataclass(frozen=True)
class ChunkFault(Lead):
    """A limited or non-finite chunk, whose cause a replay may show."""

    check = "causes"
    incident: Incident
    bucket: OutlierBucket
    loss_scale: float
    is_routine: bool

    def unconfirmed(self) -> Iterable["Finding"]:
        return [Publication(self.incident, is_routine=self.is_routine)]


class DeviceNews:
    """What a replay has shown of the devices. The kinds are in `faulty_devices.py`."""


Finding = (
    Incident
    | Notice
    | Publication
    | Amendment
    | Pending
    | MostRanksHit
    | WeightsInDoubt
    | Lead
    | DeviceNews
)
