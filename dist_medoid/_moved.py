"""Where earlier releases kept the things that pickles and installed scripts still name."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType

# The old module, then each name's present one.
_MOVED: dict[str, dict[str, str]] = {
    "_cli": {"main": "__main__"},  # the command of an editable install
    "_decision": {"Step": "_step.outcome", "Verdict": "_step.outcome"},
    "_handle": {"Handle": "_step.handle"},
    "_health": {
        "ChunkHealth": "_step.health",
        "SuspectRankError": "_step.health",
        "SuspectRankWarning": "_step.health",
    },
    "_launch": {},
    "_launch.task": {"run_task": "_app.launch.task"},  # a job that waits in SLURM's queue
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
