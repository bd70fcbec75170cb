"""Replace DDP's gradient mean with the medoid.

>>> model = DistributedDataParallel(model)
>>> dist_medoid.attach(model)
"""

from importlib import import_module
from typing import TYPE_CHECKING

from ._moved import keep_old_names

if TYPE_CHECKING:
    from ._adapters.chunked import ChunkedHandle, chunked
    from ._adapters.functional import aggregate, medoid_index
    from ._adapters.handle import Handle
    from ._attach import attach
    from ._incident import Incident
    from ._monitor.exceptions import DriftError, DriftWarning, SuspectRankError, SuspectRankWarning
    from ._monitor.step import Step
    from ._rules import CoordinateRule, DistanceRule, GradientRule
else:
    # Loaded on first use, so that `dist-medoid --help` does not wait for torch.
    _HOMES = {
        "ChunkedHandle": "_adapters.chunked",
        "CoordinateRule": "_rules",
        "DistanceRule": "_rules",
        "DriftError": "_monitor.exceptions",
        "DriftWarning": "_monitor.exceptions",
        "GradientRule": "_rules",
        "Handle": "_adapters.handle",
        "Incident": "_incident",
        "Step": "_monitor.step",
        "SuspectRankError": "_monitor.exceptions",
        "SuspectRankWarning": "_monitor.exceptions",
        "aggregate": "_adapters.functional",
        "attach": "_attach",
        "chunked": "_adapters.chunked",
        "medoid_index": "_adapters.functional",
    }

    def __getattr__(name: str) -> object:
        if name in ("experiments", "theory"):
            return import_module(f".{name}", __name__)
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
    "GradientRule",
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
