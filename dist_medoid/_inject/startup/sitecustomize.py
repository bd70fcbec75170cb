"""Run by every Python process of a job under `dist-medoid run`, as it starts.

It imports neither torch nor dist_medoid, so helpers pay nothing. It waits until the process does
one of the things below. The job's Python may be another than ours, and older.
"""

from __future__ import annotations

import functools
import importlib
import importlib.util
import json
import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from importlib.machinery import ModuleSpec
    from types import ModuleType
    from typing import Any

# By module: its classes, with the method that builds one, and our finder's that hears of it.
_BUILT = {
    "torch.nn.parallel.distributed": ("DistributedDataParallel", "__init__", "on_ddp"),
    "torch.distributed.fsdp._fully_shard._fsdp_state": ("FSDPState", "init", "on_fsdp"),
    "deepspeed.runtime.engine": ("DeepSpeedEngine", "__init__", "on_engine"),
    "torch.amp.grad_scaler": ("GradScaler", "__init__", "on_scaler"),
    "torch.optim.optimizer": ("Optimizer", "__init__", "on_optimizer"),
    "torch.utils.data.dataloader": ("DataLoader", "__init__", "on_loader"),
}
# By module: its functions, each with the context of `_record.process` that it runs in.
_CALLED = {
    "torch.distributed.distributed_c10d": {
        "init_process_group": "on_join",
        "destroy_process_group": "on_leave",
    },
    "multiprocessing.process": {"BaseProcess.run": "on_run"},
}
_AWAITED = {*_BUILT, *_CALLED}
_HERE = os.path.dirname(os.path.abspath(__file__))  # noqa: PTH100, PTH120  # pathlib is slow
_SETTINGS = os.environ.get("PYTHON_DIST_MEDOID_RUN")


class _Finder:
    """Finds nothing by itself, and only hooks what the other finders load."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in _AWAITED:
            return None
        finders = (f for f in sys.meta_path if f is not self and hasattr(f, "find_spec"))
        spec = next(filter(None, (f.find_spec(name, path, target) for f in finders)), None)
        if spec is not None and spec.loader is not None:
            loader, stock = spec.loader, spec.loader.exec_module

            def exec_module(module: ModuleType) -> None:
                del vars(loader)["exec_module"]
                stock(module)
                _hook(module)

            vars(loader)["exec_module"] = exec_module
        return spec


def _hook(module: ModuleType) -> None:
    for path, event in _CALLED.get(module.__name__, {}).items():
        *owners, name = path.split(".")
        _wrap(functools.reduce(getattr, owners, module), name, functools.partial(_within, event))
    if module.__name__ in _BUILT:
        class_name, method, event = _BUILT[module.__name__]
        _wrap(getattr(module, class_name, None), method, functools.partial(_build, event))


def _wrap(owner: object, name: str, ours: Any) -> None:
    """`ours` is called in its place, with the stock function first."""
    if (stock := getattr(owner, name, None)) is not None:

        @functools.wraps(stock)
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            return ours(stock, *args, **kwargs)

        setattr(owner, name, wrapper)


def _within(event: str, stock: Any, /, *args: Any, **kwargs: Any) -> Any:
    # A helper's processes are left alone, and so is an exit that no error led to.
    is_idle = "torch" not in sys.modules if event == "on_run" else not sys.exc_info()[1]
    if (is_idle and event != "on_join") or (process := _recorder()) is None:
        return stock(*args, **kwargs)
    with getattr(process, event)(stock, *args, **kwargs):
        return stock(*args, **kwargs)


def _build(event: str, stock: Any, built: object, /, *args: Any, **kwargs: Any) -> None:
    stock(built, *args, **kwargs)
    for finder in _model_finders():
        getattr(finder, event)(built)


def _show_error(stock: Any, kind: object, error: BaseException, trace: object) -> None:
    if (process := _recorder()) is not None:
        process.on_error(error)
    stock(kind, error, trace)


def _signal_child(stock: Any, pid: int, number: int) -> None:
    """A launcher ends the ranks that are left, and those must not be taken for the cause."""
    if (
        number
        and pid != os.getpid()
        and "torch" in sys.modules
        and (process := _recorder()) is not None
    ):
        process.on_child(pid, "sent", int(number))
    stock(pid, number)


def _wait_for_child(stock: Any, pid: int, options: int) -> Any:
    pid, status = stock(pid, options)
    is_bad = pid and status and (os.WIFSIGNALED(status) or os.WIFEXITED(status))
    if is_bad and (process := _recorder()) is not None:
        process.on_child(pid, "ended", os.waitstatus_to_exitcode(status))
    return pid, status


@functools.lru_cache(1)
def _recorder() -> Any:
    try:
        return _load("_record.process")
    except Exception:  # `_model_finders` says so
        return None


@functools.lru_cache(1)
def _model_finders() -> Any:
    try:
        return _load("_attach.unedited").model_finders()
    except Exception as error:
        text = f"dist-medoid: can't be loaded by {sys.executable} ({type(error).__name__}: {error})"
        options, *_ = json.loads(bytes.fromhex(_SETTINGS or ""))
        if not options.get("watch_only", True):
            raise SystemExit(f"{text}, so the rule can't be applied.") from error
        print(f"{text}, so nothing is watched.", file=sys.stderr)
        return ()


def _load(name: str) -> Any:
    if "dist_medoid" not in sys.modules and importlib.util.find_spec("dist_medoid") is None:
        _import_from_beside_this_file()
    return importlib.import_module(f"dist_medoid.{name}")


def _import_from_beside_this_file() -> None:
    """For a job in an environment of its own. The library needs only torch and NumPy."""
    path = os.path.normpath(f"{_HERE}/../../__init__.py")
    spec: Any = importlib.util.spec_from_file_location("dist_medoid", path)
    sys.modules["dist_medoid"] = package = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(package)


def _run_the_users_own() -> None:
    sys.path[:] = [path for path in sys.path if path != _HERE]
    ours = sys.modules.pop(__name__)
    try:
        importlib.import_module(__name__)
    except ImportError as error:
        if error.name != __name__:
            raise
    finally:
        sys.modules.setdefault(__name__, ours)


if _SETTINGS and __name__ in ("sitecustomize", "installed"):
    sys.meta_path.insert(0, _Finder())
    for _name in _AWAITED & sys.modules.keys():  # a .pth file may import torch
        _hook(sys.modules[_name])
    _wrap(sys, "excepthook", _show_error)
    _wrap(sys, "exit", functools.partial(_within, "on_leave"))
    _wrap(os, "kill", _signal_child)
    _wrap(os, "killpg", _signal_child)
    _wrap(os, "waitpid", _wait_for_child)
if __name__ == "sitecustomize":
    _run_the_users_own()
