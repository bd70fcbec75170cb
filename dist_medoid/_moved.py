"""Where earlier releases kept the things that pickles and installed scripts still name."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType

_HEALTH = dict.fromkeys(["ChunkHealth", "SuspectRankError", "SuspectRankWarning"], "_watch.health")
_OUTCOME = dict.fromkeys(["Findings", "Step", "Verdict"], "_watch.outcome")

# The old module, then each name's present one.
_MOVED: dict[str, dict[str, str]] = {
    "_chunked": dict.fromkeys(["ChunkedHandle", "chunked"], "_doors.chunked"),
    "_cli": {"main": "__main__"},  # the command of an editable install
    "_ddp": {"attach": "_attach", "_Link": "_doors.ddp", "_medoid_hook": "_doors.ddp"},
    "_decision": _OUTCOME,
    "_functional": dict.fromkeys(["aggregate", "medoid_index"], "_doors.functional"),
    "_handle": {"Handle": "_step.handle"},
    "_health": _HEALTH,
    "_launch": {},
    "_launch.task": {"run_task": "_app.launch.task"},  # a job that waits in SLURM's queue
    "_plain": {"_Door": "_doors.plain"},
    "_step.health": _HEALTH,
    "_step.outcome": _OUTCOME,
}


def keep_old_names() -> None:
    """Stand a module in for each old one. Nothing is imported until a name is asked for."""
    for old in _MOVED:
        module = ModuleType(f"{__package__}.{old}")
        vars(module)["__getattr__"] = partial(_find, old)
        sys.modules[module.__name__] = module


def _find(old: str, name: str) -> object:
    if name not in _MOVED[old]:
        raise AttributeError(f"module '{__package__}.{old}' has no attribute {name!r}")
    return getattr(import_module(f".{_MOVED[old][name]}", __package__), name)
