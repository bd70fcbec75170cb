"""Putting a handle into the checkpoints of a LightningModule or of Fabric, importing neither.

The state goes where an optimizer's goes, so weights that are saved or loaded alone are left alone.
"""

from collections.abc import Callable
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary, ref

from torch import nn
from torch.optim import Optimizer

from .._adapters.handle import Handle
from .._monitor.monitor import Monitor
from .checkpoints import KEY, whole_state

# Weak both ways: a model's hooks keep its monitor alive, and under FSDP the monitor its model.
_MONITORS: WeakKeyDictionary[nn.Module, ref[Monitor]] = WeakKeyDictionary()


def join_module_checkpoints(module: nn.Module, monitor: Monitor) -> None:
    """Through the module's own hooks, which outlast a Trainer, unlike a callback."""
    _MONITORS[module] = ref(monitor)
    _wrap(module, "on_save_checkpoint", _on_save_checkpoint)
    _wrap(module, "on_load_checkpoint", _on_load_checkpoint)


def join_fabric_checkpoints(strategy: object, model: nn.Module, monitor: Monitor) -> None:
    """A handle in the user's own state would not do: sharded checkpoints never load it."""
    _MONITORS[model] = ref(monitor)
    _wrap(strategy, "save_checkpoint", _fabric_save)
    _wrap(strategy, "load_checkpoint", _fabric_load)


def _wrap(owner: object, method: str, wrapper: Callable[..., Any]) -> None:
    stock = getattr(owner, method)
    if getattr(stock, "func", None) is not wrapper:
        setattr(owner, method, partial(wrapper, owner, stock))


def _handle_of(model: object) -> Handle | None:
    """None for a copy of an attached model, too."""
    monitor = _MONITORS[model]() if isinstance(model, nn.Module) and model in _MONITORS else None
    return None if monitor is None else Handle(monitor)


def _on_save_checkpoint(module: Any, stock: Callable[..., None], checkpoint: Any) -> None:
    if (handle := _handle_of(module)) and "optimizer_states" in checkpoint:
        checkpoint[KEY] = whole_state(handle, writes=module.trainer.is_global_zero)
    stock(checkpoint)


def _on_load_checkpoint(module: Any, stock: Callable[..., None], checkpoint: Any) -> None:
    stock(checkpoint)
    if (handle := _handle_of(module)) and KEY in checkpoint and module.trainer.state.fn == "fit":
        handle.load_state_dict(checkpoint[KEY])


def _handles_in(state: object) -> dict[str, Handle]:
    if not isinstance(state, dict) or not any(isinstance(v, Optimizer) for v in state.values()):
        return {}
    return {f"{KEY}.{name}": handle for name, v in state.items() if (handle := _handle_of(v))}


def _fabric_save(
    strategy: Any, stock: Callable[..., None], path: object, state: Any, *args: Any, **kwargs: Any
) -> None:
    writes = strategy.is_global_zero
    ours = {key: whole_state(handle, writes=writes) for key, handle in _handles_in(state).items()}
    stock(path, state | ours if ours else state, *args, **kwargs)


def _fabric_load(
    _strategy: object,
    stock: Callable[..., Any],
    path: object,
    state: object = None,
    *args: Any,
    **kwargs: Any,
) -> Any:
    remainder = stock(path, state, *args, **kwargs)
    for key, handle in _handles_in(state).items():
        if key in remainder:
            handle.load_state_dict(remainder.pop(key))
    return remainder
