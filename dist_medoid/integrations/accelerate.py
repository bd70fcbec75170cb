"""Accelerate: `keep_in_checkpoints(accelerator, handle)`."""

from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from .._adapters.handle import Handle
from .._attach.checkpoints import KEY, load_file, save_file

__all__ = ["keep_in_checkpoints"]

_HANDLES_KEPT: WeakKeyDictionary[Any, int] = WeakKeyDictionary()


def keep_in_checkpoints(accelerator: Any, handle: Handle) -> None:
    """Make `accelerator.save_state` and `load_state` save and restore `handle`.

    Unlike `register_for_checkpointing`, it saves all ranks' shards under FSDP2, and accepts a
    checkpoint that was written without it. Several handles are told apart by the calls' order.

    Args:
        accelerator: The `accelerate.Accelerator`.
        handle: What `attach` returned.
    """
    index = _HANDLES_KEPT.get(accelerator, 0)
    _HANDLES_KEPT[accelerator] = index + 1
    name = f"{KEY}_{index}.pt" if index else f"{KEY}.pt"
    on_each_node = accelerator.project_configuration.save_on_each_node
    writes = accelerator.is_local_main_process if on_each_node else accelerator.is_main_process
    accelerator.register_save_state_pre_hook(
        lambda _models, _weights, folder: save_file(handle, Path(folder, name), writes=writes)
    )
    accelerator.register_load_state_pre_hook(
        lambda _models, folder: load_file(handle, Path(folder, name))
    )
