"""Run by every Python process of a job under `dist-medoid run`, as it starts.

It imports neither torch nor dist_medoid, so launchers and helpers pay nothing. It waits until the
process builds one of the things below. The job's Python may be another than ours, and older.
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

# A module, with its class, the method that builds one, and our function that hears of it.
_AWAITED = {
    "torch.nn.parallel.distributed": ("DistributedDataParallel", "__init__", "on_ddp"),
    "torch.distributed.fsdp._fully_shard._fsdp_state": ("FSDPState", "init", "on_fsdp"),
    "deepspeed.runtime.engine": ("DeepSpeedEngine", "__init__", "on_engine"),
    "torch.amp.grad_scaler": ("GradScaler", "__init__", "on_scaler"),
    "torch.optim.optimizer": ("Optimizer", "__init__", "on_optimizer"),
    "torch.utils.data.dataloader": ("DataLoader", "__init__", "on_loader"),
}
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
    class_name, method, event = _AWAITED[module.__name__]
    kind = getattr(module, class_name, None)
    if (stock := getattr(kind, method, None)) is None:
        return  # then the command says that it has found nothing

    @functools.wraps(stock)
    def build(self: object, *args: Any, **kwargs: Any) -> None:
        stock(self, *args, **kwargs)
        if (finder := _model_finder()) is not None:
            getattr(finder, event)(self)

    setattr(kind, method, build)


@functools.lru_cache(1)
def _model_finder() -> Any:
    try:
        if importlib.util.find_spec("dist_medoid") is None:
            _import_from_beside_this_file()
        return importlib.import_module("dist_medoid._attach.unedited").ModelFinder()
    except Exception as error:
        text = f"dist-medoid: can't be loaded by {sys.executable} ({type(error).__name__}: {error})"
        options, _ = json.loads(bytes.fromhex(_SETTINGS or ""))
        if not options["watch_only"]:
            raise SystemExit(f"{text}, so the rule can't be applied.") from error
        print(f"{text}, so nothing is watched.", file=sys.stderr)
        return None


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


if __name__ == "sitecustomize":
    if _SETTINGS:
        sys.meta_path.insert(0, _Finder())
        for _name in _AWAITED.keys() & sys.modules.keys():  # a .pth file may import torch
            _hook(sys.modules[_name])
    _run_the_users_own()
