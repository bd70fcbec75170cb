"""Where earlier releases kept the things that pickles and installed scripts still name."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType

_HEALTH = {"ChunkHealth": "_monitor.health"}
_OUTCOME = dict.fromkeys(["Findings", "Spot", "Verdict"], "_monitor.outcome")
_DDP = dict.fromkeys(["_Link", "_medoid_hook"], "_adapters.ddp")

# The old module, then each private name's present one. A public name is found in any of them.
_MOVED: dict[str, dict[str, str]] = {
    **{old: {} for old in ["_chunked", "_functional", "_handle", "_launch", "_step", "_watch"]},
    **{f"_doors{old}": {} for old in ["", ".chunked", ".functional"]},
    **{f"_watch.{old}": {} for old in ["incidents", "incidents.incident"]},
    **{f"_watch.{old}": {} for old in ["replicas", "replicas.drift"]},
    **dict.fromkeys(["_health", "_step.health", "_watch.health"], _HEALTH),
    **dict.fromkeys(["_decision", "_step.outcome", "_watch.outcome"], _OUTCOME),
    **dict.fromkeys(["_ddp", "_doors.ddp"], _DDP),
    **{old: {"_Door": "_adapters.unwrapped"} for old in ["_plain", "_doors.plain"]},
    "_cli": {"main": "__main__"},  # the command of an editable install
    "_doors.output_errors": {"ForwardHook": "_monitor.output_errors"},
    "_doors.replay": {"_Hook": "_adapters.replays"},
    "_launch.task": {"run_task": "_app.launch.task"},  # a job that waits in SLURM's queue
    "_step.handle": {},
}


def keep_old_names() -> None:
    """Stand a module in for each old one. Nothing is imported until a name is asked for."""
    for old in _MOVED:
        module = ModuleType(f"{__package__}.{old}")
        vars(module)["__getattr__"] = partial(_find, old)
        sys.modules[module.__name__] = module


def _find(old: str, name: str) -> object:
    if name in (package := sys.modules[str(__package__)]).__all__:
        return getattr(package, name)
    if name not in _MOVED[old]:
        raise AttributeError(f"module '{__package__}.{old}' has no attribute {name!r}")
    return getattr(import_module(f".{_MOVED[old][name]}", __package__), name)
