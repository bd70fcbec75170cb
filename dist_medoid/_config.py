"""The options that every front door takes, checked on all ranks together."""

import os
import socket
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

import torch
import torch.distributed as dist
from torch import Tensor
from torch.amp import GradScaler

from ._exchanges import resolve_exchange
from ._exchanges.wire import gather_objects
from ._kernels.arithmetic import check_clip
from ._monitor.incidents.folder import check_folder
from ._monitor.subject import Place
from ._rules import Rule
from ._rules.centered import CenteredClipping
from ._rules.names import describe_rule, resolve_rule
from ._rules.specs import unknown

OnSuspect = Literal["warn", "raise", "exclude", "ignore"]
OnDrift = Literal["warn", "raise", "repair", "ignore"]
Home = list[Place]  # the ranks that compute one gradient, with their hosts


@dataclass(frozen=True)
class Options:
    rule: str | Rule
    exchange: str
    clip: float | None
    chunks: int
    scaler: GradScaler | None
    watch_only: bool
    on_suspect: OnSuspect
    seed: int
    on_drift: OnDrift | None = None
    audit_every: int | None = None
    incidents: str | os.PathLike[str] | None = None

    def check(self, ranks: int) -> None:
        _check_count("chunks", self.chunks)
        if self.chunks % ranks and ranks % self.chunks:
            raise ValueError(
                f"{self.chunks} chunks don't fit {ranks} ranks: one must divide the other"
            )
        rule = resolve_rule(self.rule, self.chunks)
        resolve_exchange(self.exchange, rule)
        check_clip(self.clip)
        if self.watch_only and rule is None:
            raise ValueError("watch_only needs a rule to watch with: 'mean' measures nothing")
        if self.watch_only and isinstance(rule, CenteredClipping):
            raise ValueError(
                "centered clipping goes by its own last result, and watch_only makes none: "
                "watch with 'guard' or 'medoid'"
            )
        if self.on_suspect not in get_args(OnSuspect):
            raise ValueError(unknown("on_suspect", self.on_suspect, get_args(OnSuspect)))
        if self.on_suspect == "exclude" and (rule is None or self.watch_only):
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

    @property
    def drift_action(self) -> OnDrift:
        """The mean is stock DDP, and checks nothing unless it is asked to."""
        is_mean = resolve_rule(self.rule, self.chunks) is None
        return self.on_drift or ("ignore" if is_mean else "warn")

    @property
    def scales_loss(self) -> bool:
        return self.scaler is not None and self.scaler.is_enabled()


def _check_count(name: str, count: object) -> None:
    if isinstance(count, bool) or not isinstance(count, int) or count < 1:
        raise ValueError(f"{name} must be a positive whole number, not {count!r}")


def own_place() -> Place:
    """A scheduler may know the host by another name than its own."""
    host = os.environ.get("DIST_MEDOID_HOST") or socket.gethostname()
    return dist.get_rank() if dist.is_initialized() else 0, host


def agree(
    group: dist.ProcessGroup | None,
    options: Options,
    parameters: Sequence[Tensor],
    check_model: Callable[[], None],
    *,
    device: torch.device | None = None,
    home: Home | None = None,
) -> list[Home]:
    """Raise on every rank if any rank's options are bad or differ. Return each rank's home."""
    ranks = 1 if group is None else group.size()
    failure: Exception | None = None
    summary: dict[str, Any] = {}
    try:
        options.check(ranks)
        check_model()
        if options.incidents is not None and (group is None or group.rank() == 0):
            check_folder(options.incidents)
        summary = vars(options) | {
            "rule": describe_rule(options.rule),
            "scaler": options.scales_loss,
            "incidents": options.incidents and "a folder",  # which may lie elsewhere on each host
            "gradient bytes": sum(parameter.nbytes for parameter in parameters),
        }
    except (TypeError, ValueError) as error:
        failure = error

    device = device or next((parameter.device for parameter in parameters), torch.device("cpu"))
    reports = gather_objects(group, (home or [own_place()], failure, summary), device)
    if failure is not None:
        raise failure
    for rank, (_, their_failure, _) in enumerate(reports):
        if their_failure is not None:
            raise type(their_failure)(f"rank {rank}: {their_failure}")
    first = reports[0][2]
    for rank, (_, _, theirs) in enumerate(reports):
        for key in first:
            if theirs[key] != first[key]:
                raise ValueError(
                    f"ranks were given different settings: {key} is {first[key]!r} on rank 0 "
                    f"and {theirs[key]!r} on rank {rank}"
                )
    return [home for home, _, _ in reports]
