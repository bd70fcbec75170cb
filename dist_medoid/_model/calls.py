"""Seeing the job call its model and step its optimizers. Nothing here is a collective."""

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_post_hook

from .._compat import skip_code
from .hooks import Hook, is_replaying, remove_hooks, uncompiled, uncompiled_module, weakly
from .info import ModelInfo
from .output_errors import OutputErrors

_WATCHING: "weakref.WeakSet[CallHooks]" = weakref.WeakSet()


@dataclass(eq=False)
class ForwardCall:
    """One forward that has gradients on."""

    module: nn.Module  # an entry or one of its parts, and never a wrapper
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    turn: int


class CallHooks:
    """Tells `notify` of each event, by the name of the `Probe` method that takes it.

    A forward that runs backward itself, as under Lightning's manual optimization, has no outputs
    that a gradient comes back through. From its second step on, its parts stand for it.
    """

    def __init__(
        self,
        model_info: ModelInfo,
        notify: Callable[..., None],
        errors: OutputErrors,
        *,
        essential: bool,
    ) -> None:
        """Hooks that are `essential` break a compiled graph sooner than miss a call."""
        self._errors, self._essential = errors, essential
        self._model, self._notify, self._turn = model_info, notify, 0
        self._open: dict[nn.Module, ForwardCall] = {}
        self._goes_by_parts, self._on_parts = False, ExitStack()
        self._hooks = weakref.WeakKeyDictionary[nn.Module, tuple[Hook, Hook]]()
        self._called: weakref.WeakSet[nn.Module] = weakref.WeakSet()
        _WATCHING.add(self)
        _hook_all_optimizers()

    def hook(
        self, called: Sequence[nn.Module], *, essential: bool = True, stays: bool = False
    ) -> None:
        """Hook the modules that are `called`: for each entry, itself or its wrapper. See `Hook`."""
        self._called = weakref.WeakSet([] if stays else called)
        for entry, module in zip(self._model.entries, called, strict=True):
            if not stays:
                remove_hooks(module)
            # A wrapper's own hooks are not replayed, so ours go inside those. An entry's are.
            before, after, show = (
                _hook_for(entry, action, essential=essential, stays=stays)
                for action in (self._before, self._after, self._show_outputs)
            )
            module.register_forward_pre_hook(before, prepend=module is entry, with_kwargs=True)
            module.register_forward_hook(after, prepend=module is not entry, always_call=True)
            # First, to see the outputs that an inner loss is made from.
            module.register_forward_hook(show, prepend=True)

    def unhook(self) -> None:
        _WATCHING.discard(self)
        for module in self._called:
            remove_hooks(module)

    @contextmanager
    def during(self, turn: int) -> Iterator[None]:
        """In place of `hook`, for a model that is called several times a step, in turns."""
        self._turn = turn
        with self._hooked(self._model.entries[0]):
            yield

    def end_step(self) -> None:
        self._goes_by_parts |= any(entry in self._open for entry in self._model.entries)

    @contextmanager
    def _hooked(self, module: Any) -> Iterator[None]:
        """Always the same hooks under one key, since Dynamo recompiles when either changes."""
        if module not in self._hooks:
            self._hooks[module] = (
                _hook_for(module, weakly(self._before), essential=self._essential),
                _hook_for(module, weakly(self._show_and_close), essential=self._essential),
            )
        (first, last), key = self._hooks[module], -id(self)
        with ExitStack() as stack:
            for hooks, hook in [
                (module._forward_pre_hooks, first),
                (module._forward_pre_hooks_with_kwargs, True),
                (module._forward_hooks, last),
                (module._forward_hooks_always_called, True),
            ]:
                hooks[key] = hook
                stack.callback(hooks.pop, key, None)
            module._forward_pre_hooks.move_to_end(key, last=False)
            yield

    def _before(self, module: nn.Module, _called: nn.Module, args: Any, kwargs: Any) -> None:
        if module not in self._model.entries:
            if self._open:  # one part calls another
                return
        elif self._goes_by_parts:
            self._on_parts.close()
            self._open.clear()
            for part in dict.fromkeys(_parts_of(module)):
                self._on_parts.enter_context(self._hooked(part))
            return
        self._open[module] = call = ForwardCall(module, args, kwargs, self._turn)
        self._notify("before_forward", call)

    def _show_outputs(self, module: nn.Module, *arguments: Any) -> None:
        if module in self._open:
            self._errors.watch(arguments[-1])

    def _show_and_close(self, *arguments: Any) -> None:
        self._show_outputs(*arguments)
        self._after(*arguments)

    def _after(self, module: nn.Module, _called: nn.Module, _args: Any, outputs: Any) -> None:
        if (call := self._open.pop(module, None)) is not None:
            self._notify("after_forward", call, outputs)
        elif module in self._model.entries:
            self._on_parts.close()


def _hook_for(module: nn.Module, action: Callable[..., None], **options: Any) -> Hook:
    """A hook whose `action` gets that module first, and which holds it weakly."""
    held = weakref.ref(module)
    return Hook(lambda *arguments: action(held(), *arguments), **options)


def is_watched(model: nn.Module) -> bool:
    """Whether it, or a part of it, is attached."""
    return any(module in calls._called for calls in list(_WATCHING) for module in model.modules())


@contextmanager
def unhooked_on_error() -> Iterator[None]:
    """A monitor whose adapter is half built would take every step for one that bypassed it."""
    before = set(_WATCHING)
    try:
        yield
    except BaseException:
        for calls in set(_WATCHING) - before:
            calls.unhook()
        raise


def _parts_of(module: nn.Module) -> Iterator[nn.Module]:
    for child in uncompiled_module(module).children():
        is_container = type(child).forward is nn.Module.forward
        yield from _parts_of(child) if is_container else [child]


@cache
def _hook_all_optimizers() -> None:
    register_optimizer_step_post_hook(_after_any_step)


def _after_any_step(optimizer: Optimizer, _args: object, _kwargs: object) -> None:
    if not torch.compiler.is_compiling():  # where it would break a compiled optimizer's graph
        _tell_of_step(optimizer)


@uncompiled
def _tell_of_step(optimizer: Optimizer) -> None:
    for calls in [] if is_replaying() else list(_WATCHING):
        calls._notify("after_optimizer_step", optimizer)


skip_code(_after_any_step.__code__)
