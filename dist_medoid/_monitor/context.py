"""What a detector may read of the job. It can change none of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import torch

from .._config import Config
from .._exchanges.base import Layout
from .._model.batches.recorder import BatchRecorder
from .._model.info import Home, ModelInfo, Place
from .findings import Finding
from .timer import PhaseTimer


@dataclass(frozen=True)
class JobContext:
    """The ranks that are compared, and their options. It is plain data, the same on each."""

    config: Config
    homes: Sequence[Home]  # by rank in the group
    parameters: Sequence[str]  # the names of those that are reduced, by their index
    has_copies: bool = True  # whether several ranks hold the same weights
    hidden: Mapping[str, str] = field(default_factory=dict)  # see `ModelInfo.hidden`

    @cached_property
    def layout(self) -> Layout:
        return Layout(len(self.homes), self.config.chunks)

    @cached_property
    def places(self) -> list[Place]:
        return [home[0] for home in self.homes]

    def members_of(self, chunk: int) -> tuple[tuple[int, ...], tuple[str, ...]]:
        """The ranks that compute that chunk, as the whole job numbers them, and their hosts."""
        places = sorted(place for rank in self.layout.ranks_of(chunk) for place in self.homes[rank])
        return tuple(rank for rank, _ in places), tuple({host: None for _, host in places})

    @property
    def why_alone(self) -> str:
        """Like each `why_`, this is a reason for a check to be off, or empty if there is none."""
        return "there is one rank" if len(self.homes) == 1 else ""

    @property
    def why_no_norms(self) -> str:
        return "" if self.config.measures else "the rule 'mean' measures nothing"

    @property
    def why_no_checks(self) -> str:
        is_asked = self.config.measures or self.config.drift_action != "ignore"
        return "" if is_asked else "the rule 'mean' checks nothing unless on_drift is set"

    @property
    def why_no_drift(self) -> str:
        if self.why_alone or self.config.drift_action != "ignore":
            return self.why_alone
        if self.config.on_drift:
            return "on_drift is 'ignore'"
        return "under the rule 'mean', on_drift is not set"

    @property
    def why_no_replays(self) -> str:
        if self.config.audit_every is None:
            return "audit_every is not set"
        return self.hidden.get("replays", "")


@dataclass
class Progress:
    """How far the job has come. Only whoever ends its steps writes to this."""

    steps: int = 0
    is_joinable: bool = False  # under `Join`, where a rank that has run out of data stops


@dataclass(frozen=True)
class RankContext:
    """What a probe has of its own rank."""

    model: ModelInfo
    device: torch.device  # of its figures
    progress: Progress
    recorder: BatchRecorder
    timer: PhaseTimer
    emit: Callable[[Finding], None]  # for what this rank finds by itself
