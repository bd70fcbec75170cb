"""Putting a handle into DeepSpeed's checkpoints, as a file beside its own."""

from collections.abc import Callable
from inspect import signature
from pathlib import Path
from typing import Any

from .._adapters.handle import Handle
from .._model.hooks import wrap
from .._monitor.monitor import Monitor
from .checkpoints import FILE, load_file, save_file


def join_engine_checkpoints(engine: Any, monitor: Monitor) -> None:
    handle = Handle(monitor)

    def save(stock: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        given = signature(stock).bind(*args, **kwargs).arguments
        tag = f"global_step{engine.global_steps}" if given.get("tag") is None else given["tag"]
        rank = engine.local_rank if engine.use_node_local_storage() else engine.global_rank
        # First, so that it is there by the time that DeepSpeed names this checkpoint the latest.
        if given["save_dir"]:
            save_file(handle, Path(given["save_dir"], str(tag), FILE), writes=rank == 0)
        return stock(*args, **kwargs)

    def load(stock: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        given = signature(stock).bind(*args, **kwargs).arguments
        path, client_state = stock(*args, **kwargs)
        resumes = given.get("load_optimizer_states", True) and not given.get("load_module_only")
        if path is not None and resumes:
            load_file(handle, Path(path).with_name(FILE))
        return path, client_state

    wrap(monitor.undo, engine, "save_checkpoint", save)
    wrap(monitor.undo, engine, "load_checkpoint", load)
