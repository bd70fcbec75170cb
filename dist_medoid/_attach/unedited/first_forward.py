"""Acting just before a module's first forward that has gradients on."""

import sys
from collections.abc import Callable
from types import FrameType
from typing import Any

from torch import nn

from ..._model.hooks import Hook, uncompiled_module


class FirstForward:
    """It holds the module only weakly, and the module holds it."""

    def __init__(self, module: nn.Module, action: Callable[[nn.Module], None]) -> None:
        self._action = action
        self.has_run = False
        hook = Hook(self._run, stays=True)
        self._handle = module.register_forward_pre_hook(hook, prepend=True, with_kwargs=True)

    def cancel(self) -> None:
        self._handle.remove()

    def _run(self, module: nn.Module, args: Any, kwargs: Any) -> None:
        known, self.has_run = set(module._forward_pre_hooks), True
        self._action(module)
        # torch has listed this forward's hooks already, and would miss those that were added.
        for key, hook in list(module._forward_pre_hooks.items()):
            if key not in known:
                takes_kwargs = key in module._forward_pre_hooks_with_kwargs
                hook(module, args, *([kwargs] if takes_kwargs else []))


def outermost_caller(module: nn.Module) -> nn.Module:
    """Of the modules whose forward is running and that hold this one, which may be only a block."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        if frame.f_code is nn.Module._call_impl.__code__:
            caller = uncompiled_module(frame.f_locals["self"])
            module = caller if module in caller.modules() else module
        frame = frame.f_back
    return module
