"""Running a kept batch through the model again, to audit the devices or to explain an incident.

`Replays` is the one way in. It is built only when `audit_every` is set.
"""

from . import checkpoints
from .replay_comparison import ComparisonResult, OpMismatch
from .replays import ChunkCase, Explanation, Replays
from .trace_diff import PathSplit
from .tracer import Site

__all__ = [
    "ChunkCase",
    "ComparisonResult",
    "Explanation",
    "OpMismatch",
    "PathSplit",
    "Replays",
    "Site",
    "checkpoints",
]
