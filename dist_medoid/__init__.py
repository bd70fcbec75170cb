"""Replace DDP's gradient mean with the medoid.

>>> model = DistributedDataParallel(model)
>>> dist_medoid.attach(model)
"""

from importlib import import_module
from typing import TYPE_CHECKING

from ._moved import keep_old_names

if TYPE_CHECKING:
    from ._attach import attach
    from ._doors.chunked import ChunkedHandle, chunked
    from ._doors.functional import aggregate, medoid_index
    from ._rules import CoordinateRule, DistanceRule
    from ._step.handle import Handle
    from ._watch.health import SuspectRankError, SuspectRankWarning
    from ._watch.incidents.incident import Incident
    from ._watch.outcome import Step
    from ._watch.replicas.drift import DriftError, DriftWarning
else:
    # Loaded on first use, so that `dist-medoid --help` does not wait for torch.
    _HOMES = {
        "ChunkedHandle": "_doors.chunked",
        "CoordinateRule": "_rules",
        "DistanceRule": "_rules",
        "DriftError": "_watch.replicas.drift",
        "DriftWarning": "_watch.replicas.drift",
        "Handle": "_step.handle",
        "Incident": "_watch.incidents.incident",
        "Step": "_watch.outcome",
        "SuspectRankError": "_watch.health",
        "SuspectRankWarning": "_watch.health",
        "aggregate": "_doors.functional",
        "attach": "_attach",
        "chunked": "_doors.chunked",
        "medoid_index": "_doors.functional",
    }

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(import_module(f".{_HOMES[name]}", __name__), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *_HOMES})


__all__ = [
    "ChunkedHandle",
    "CoordinateRule",
    "DistanceRule",
    "DriftError",
    "DriftWarning",
    "Handle",
    "Incident",
    "Step",
    "SuspectRankError",
    "SuspectRankWarning",
    "aggregate",
    "attach",
    "chunked",
    "medoid_index",
]

keep_old_names()
