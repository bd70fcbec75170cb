"""Hooks that are safe to copy, to compile, to export and to replay.

Inside a compiled function, Dynamo traces all Python that runs, even what backward calls.
"""

import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from functools import cache, wraps
from typing import Any, TypeVar, cast

import torch
from torch import nn

from .._compat import is_exporting, is_transformed, skip_code

F = TypeVar("F", bound=Callable[..., object])
Action = Callable[..., Any]

REPLAY_THREAD = "dist-medoid-replay"
_HOOK_TABLES = "_forward_pre_hooks", "_forward_hooks"
_HOOK_OPTIONS = "_forward_pre_hooks_with_kwargs", "_forward_hooks_always_called"


def uncompiled(function: F) -> F:
    """Keep Dynamo out of this function."""
    return cast(F, torch.compiler.disable(function))


def weakly(method: Callable[..., object]) -> Callable[..., None]:
    """Calls the method while its object lives. A hook that held that would be in a cycle."""
    function, owner = cast(Any, method).__func__, weakref.ref(cast(Any, method).__self__)

    @uncompiled
    def call(*arguments: object) -> None:
        if (alive := owner()) is not None:
            function(alive, *arguments)

    return call


def uncompiled_module(model: nn.Module) -> nn.Module:
    """The one that torch.compile has wrapped, whose layers have the names that the user gave."""
    return model.get_submodule("_orig_mod") if "_orig_mod" in model._modules else model


def is_replaying() -> bool:
    return threading.current_thread().name.startswith(REPLAY_THREAD)


class Hook:
    """A module's hook that runs `action` in the job's own forwards that have gradients on.

    A pickled or deep-copied model gets `in_a_copy` in its place, if there is one. A hook that is
    not `essential` is passed over inside a compiled function, whose graph it would break. One
    that `stays` is a record's, which outlasts any `attach`.
    """

    def __init__(
        self,
        action: Action | None = None,
        in_a_copy: Action | None = None,
        *,
        essential: bool = True,
        with_no_grad: bool = False,
        stays: bool = False,
    ) -> None:
        self.action, self._in_a_copy, self._essential = action, in_a_copy, essential
        self._with_no_grad, self.stays = with_no_grad, stays
        _hide_from_torchscript()
        _hide_from_copies()

    def __deepcopy__(self, _memo: object) -> "Hook":
        return Hook(self._in_a_copy, self._in_a_copy)

    def __reduce__(self) -> tuple[Any, ...]:
        if self._in_a_copy is None:  # a call that does nothing, and that unpickles without us
            return getattr, (nullcontext(), "__exit__")
        return Hook, (self._in_a_copy, self._in_a_copy)

    def __call__(self, *arguments: object) -> None:
        is_traced = torch.compiler.is_compiling()
        may_run = not is_traced or (self._essential and not is_exporting())
        if self.action is not None and may_run and (self._with_no_grad or torch.is_grad_enabled()):
            self._run(*arguments)

    @uncompiled
    def _run(self, *arguments: object) -> None:
        if self.action is not None and not is_replaying() and not is_transformed():
            self.action(*arguments)


skip_code(Hook.__call__.__code__)  # so that it runs as it is after a compiled forward


@cache
def _hide_from_torchscript() -> None:
    """It compiles a module's hooks along with its forward."""
    stock = torch.jit._recursive.create_script_module

    @wraps(stock)
    def create(model: nn.Module, *args: Any, **kwargs: Any) -> Any:
        with ExitStack() as undo:
            for module in model.modules():
                for name in _HOOK_TABLES:
                    hooks = getattr(module, name)
                    theirs = {key: h for key, h in hooks.items() if not isinstance(h, Hook)}
                    if len(theirs) < len(hooks):
                        undo.callback(setattr, module, name, hooks)
                        setattr(module, name, OrderedDict(theirs))
            return stock(model, *args, **kwargs)

    torch.jit._recursive.create_script_module = create  # type: ignore[assignment]


@cache
def _hide_from_copies() -> None:
    """Even an idle hook keeps a saved model from being scripted, and its id may be drawn again.

    A module that has hooks of the user's keeps our idle ones too: its handles point to its tables.
    """
    stock = nn.Module.__getstate__

    @wraps(stock)
    def state_of(module: nn.Module) -> Any:
        state = stock(module)
        hooks = [hook for name in _HOOK_TABLES for hook in state.get(name, {}).values()]
        if all(isinstance(hook, Hook) and hook._in_a_copy is None for hook in hooks):
            used = filter(state.get, (*_HOOK_TABLES, *_HOOK_OPTIONS))
            return state | {name: OrderedDict() for name in used}
        return state

    nn.Module.__getstate__ = state_of  # type: ignore[method-assign]


def wrap(undo: ExitStack, owner: object, method: str, wrapper: Callable[..., Any]) -> None:
    """Until `undo` is closed, `wrapper` is called in its place, with the stock method first."""
    stock = getattr(owner, method)
    setattr(owner, method, uncompiled(lambda *args, **kwargs: wrapper(stock, *args, **kwargs)))
    undo.callback(setattr, owner, method, stock)


def remove_hooks(module: nn.Module) -> None:
    """Those left by the model that this one is a copy of."""
    for hooks in (getattr(module, name) for name in _HOOK_TABLES):
        for key, hook in list(hooks.items()):
            if isinstance(hook, Hook) and not hook.stays:
                del hooks[key]
