"""The options that every adapter takes."""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Literal, get_args

from torch.amp import GradScaler

from ._exchanges import resolve_exchange
from ._kernels.arithmetic import check_clip
from ._rules import Rule
from ._rules.centered import CenteredClipping
from ._rules.guard import Guard
from ._rules.names import resolve_rule
from ._rules.specs import check_has_its_clip, unknown

OnSuspect = Literal["warn", "raise", "exclude", "ignore"]
OnDrift = Literal["warn", "raise", "repair", "ignore"]


@dataclass(frozen=True)
class Config:
    """`attach`'s options, as its docstring has them, with `chunks` worked out."""

    chunks: int
    rule: str | Rule = "medoid"
    exchange: str = "auto"
    clip: float | None = None
    scaler: GradScaler | None = None
    watch_only: bool = False
    on_suspect: OnSuspect = "warn"
    seed: int = 0
    on_drift: OnDrift | None = None
    audit_every: int | None = None
    incidents: str | os.PathLike[str] | None = None
    skip_checks: Collection[str] = ()

    @classmethod
    def among(cls, values: Mapping[str, Any], **changes: Any) -> "Config":
        """The options among `values`, such as a function's arguments or a command's settings."""
        return cls(**{name: values[name] for name in OPTIONS if name in values} | changes)

    def check(self, ranks: int) -> None:
        """Raise if an option is bad, or does not fit so many ranks."""
        _check_count("chunks", self.chunks)
        if self.chunks % ranks and ranks % self.chunks:
            raise ValueError(
                f"{self.chunks} chunks don't fit {ranks} ranks: one must divide the other"
            )
        rule = self.resolved_rule
        resolve_exchange(self.exchange, rule)
        check_clip(self.clip)
        check_has_its_clip(self.rule, self.clip)
        if self.watch_only and rule is None:
            raise ValueError("watch_only needs a rule to watch with: 'mean' measures nothing")
        if self.watch_only and isinstance(rule, CenteredClipping):
            raise ValueError(
                "centered clipping goes by its own last result, and watch_only makes none: "
                "watch with 'guard' or 'medoid'"
            )
        if self.on_suspect not in get_args(OnSuspect):
            raise ValueError(unknown("on_suspect", self.on_suspect, get_args(OnSuspect)))
        if self.on_suspect == "exclude" and not self.protects:
            which = "watch_only" if self.watch_only else "the 'mean' rule"
            raise ValueError(f"on_suspect='exclude' changes the step, which {which} never does")
        if self.scaler is not None and not isinstance(self.scaler, GradScaler):
            raise TypeError(f"scaler must be a GradScaler, not {type(self.scaler).__name__}")
        if not isinstance(self.seed, int):
            raise TypeError(f"seed must be a whole number, not {self.seed!r}")
        if self.on_drift not in (None, *get_args(OnDrift)):
            raise ValueError(unknown("on_drift", self.on_drift, get_args(OnDrift)))
        if self.audit_every is not None:
            _check_count("audit_every", self.audit_every)
        if not isinstance(self.incidents, str | os.PathLike | None) or self.incidents == "":
            raise TypeError(f"incidents must be the path of a folder, not {self.incidents!r}")
        if isinstance(self.skip_checks, str) or not isinstance(self.skip_checks, Collection):
            raise TypeError(f"skip_checks must be a list of names, not {self.skip_checks!r}")

    @cached_property
    def resolved_rule(self) -> Rule | Guard | None:
        return resolve_rule(self.rule, self.chunks)

    @property
    def measures(self) -> bool:
        """The mean is stock DDP, and checks nothing unless it is asked to."""
        return self.resolved_rule is not None

    @property
    def protects(self) -> bool:
        """Whether the rule acts on the gradients."""
        return self.measures and not self.watch_only

    @property
    def drift_action(self) -> OnDrift:
        return self.on_drift or ("warn" if self.measures else "ignore")

    @property
    def scales_loss(self) -> bool:
        return self.scaler is not None and self.scaler.is_enabled()


OPTIONS = tuple(option.name for option in fields(Config))


def _check_count(name: str, count: object) -> None:
    if isinstance(count, bool) or not isinstance(count, int) or count < 1:
        raise ValueError(f"{name} must be a positive whole number, not {count!r}")
