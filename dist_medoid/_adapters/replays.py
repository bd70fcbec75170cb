"""The hooks that keep each step's batch, and that replay it before the next step's forward.

That is when no activations are held, and the weights have moved by one step at most.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import nn

from .._monitor.audit.recorder import Tape
from .._monitor.audit.replay import Model, Replayer
from .._monitor.hooks import uncompiled
from .._reducers.stepper import Stepper

__all__ = ["Model", "Replays"]


class Replays:
    """Does nothing unless the job has asked for audits or for a folder of incidents."""

    def __init__(
        self, stepper: Stepper, model: Model, after_replays: Callable[[], None] = lambda: None
    ) -> None:
        self._stepper, self._model, self._after_replays = stepper, model, after_replays
        self.tape = Tape(for_replays=stepper.options.audit_every is not None)
        self._replayer = Replayer(model, self.tape)
        if stepper.watch.wants_batches:
            stepper.watch.tape = self.tape

    @property
    def is_running(self) -> bool:
        return self._replayer.is_running

    def hook(self, called: Sequence[nn.Module]) -> None:
        """`called` has, for each of the model's entries, itself or its wrapper."""
        for entry, module in enumerate(called):
            for hooks in (module._forward_pre_hooks, module._forward_hooks):
                for key in [key for key, hook in hooks.items() if isinstance(hook, _Hook)]:
                    del hooks[key]  # left by the model that this one is a copy of
            if self._stepper.watch.wants_batches:
                # A wrapper's own hooks are not replayed, so ours go inside those. An entry's are.
                is_entry = module is self._model.entries[entry]
                before, after = _Hook(self._before, entry), _Hook(self._after, entry)
                module.register_forward_pre_hook(before, prepend=is_entry, with_kwargs=True)
                module.register_forward_hook(after, prepend=not is_entry)

    @contextmanager
    def taping(self, turn: int) -> Iterator[None]:
        """For `chunked`. Always under one key, since Dynamo recompiles when a hook's changes."""
        model: Any = self._model.module
        key, self.tape.turn = -id(self), turn
        with ExitStack() as stack:
            if self._stepper.watch.wants_batches:
                for hooks, hook in [
                    (model._forward_pre_hooks, _Hook(self._before, 0)),
                    (model._forward_pre_hooks_with_kwargs, True),
                    (model._forward_hooks, _Hook(self._after, 0)),
                ]:
                    hooks[key] = hook
                    stack.callback(hooks.pop, key)
                model._forward_pre_hooks.move_to_end(key, last=False)
            yield

    def replay_if_due(self) -> None:
        """A collective, at the first call after each step."""
        if self._stepper.watch.awaits_replays and self._model.is_ready():
            try:
                self._stepper.settle(self._replayer, self._model.obstacle())
            finally:
                self._replayer.forget()
                self._after_replays()

    @uncompiled
    def _before(self, entry: int, inputs: object) -> None:
        if self._is_training():
            self.replay_if_due()
            self.tape.before_forward(entry, self._model.module, inputs)

    @uncompiled
    def _after(self, entry: int, arguments: tuple[object, object]) -> None:
        if self._is_training():
            self.tape.after_forward(entry, arguments[1])

    def _is_training(self) -> bool:
        in_backward = torch._C._current_graph_task_id() != -1  # as under activation checkpointing
        return self._stepper.watch.wants_batches and not (self.is_running or in_backward)


class _Hook:
    """A copy of the model gets an idle one."""

    def __init__(self, action: Callable[[int, Any], None] | None = None, entry: int = 0) -> None:
        self._action, self._entry = action, entry

    def __reduce__(self) -> tuple[Any, ...]:
        return _Hook, ()

    def __call__(self, _module: nn.Module, *arguments: object) -> None:
        if self._action is not None and torch.is_grad_enabled():
            self._action(self._entry, arguments)
