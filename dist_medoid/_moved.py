"""Where earlier releases kept the things that pickles and installed scripts still name."""

import sys
from functools import partial
from pkgutil import resolve_name
from types import ModuleType

_HOOK = "_model.hooks:Hook"
_HEALTH = {"ChunkHealth": "_monitor.health:ChunkHealth"}
_OUTCOME = {
    "Findings": "_monitor.step:ChunkStats",
    "Spot": "_monitor.step:OutlierBucket",
    **dict.fromkeys(["Verdict", "Standing"], "_monitor.step:ChunkStatus"),
}
_DDP = {"_Link": "_adapters.ddp:hook_of_a_copy", "_medoid_hook": "_adapters.ddp:_medoid_hook"}

# The old module, then where each private name now is. A public name is found in any of them.
_MOVED: dict[str, dict[str, str]] = {
    **{old: {} for old in ["_chunked", "_functional", "_handle", "_launch", "_step", "_watch"]},
    **{f"_doors{old}": {} for old in ["", ".chunked", ".fsdp", ".functional"]},
    **{f"_watch.{old}": {} for old in ["incidents", "incidents.incident"]},
    **{f"_watch.{old}": {} for old in ["replicas", "replicas.drift"]},
    **dict.fromkeys(["_health", "_step.health", "_watch.health"], _HEALTH),
    **dict.fromkeys(["_decision", "_step.outcome", "_watch.outcome", "_monitor.outcome"], _OUTCOME),
    **dict.fromkeys(["_ddp", "_doors.ddp"], _DDP),
    **{old: {"_Door": _HOOK} for old in ["_plain", "_doors.plain"]},
    "_monitor.hooks": {"Hook": _HOOK},
    "_cli": {"main": "__main__:main"},  # the command of an editable install
    "_doors.output_errors": {"ForwardHook": _HOOK},
    "_doors.replay": {"_Hook": _HOOK},
    "_launch.task": {"run_task": "_app.launch.task:run_task"},  # a job in SLURM's queue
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
    return resolve_name(f"{__package__}.{_MOVED[old][name]}")
