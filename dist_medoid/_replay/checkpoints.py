"""Seeing both forwards of a block under activation checkpointing.

This is the one use of `torch.utils.checkpoint`'s private parts. Dynamo never runs them, so there
is no graph to break, and they do as they did unless someone listens.
"""

import weakref
from collections.abc import Callable
from functools import cache, partial, wraps
from typing import Any

import torch
import torch.utils.checkpoint
from torch import Tensor, nn

from .._model.tensors import is_plain, tensors_in

Again = Callable[[Tensor], None]  # takes what the second forward made of the same tensor
# It takes a block, and the latest of that block's tensors that the second forward also makes.
BlockListener = Callable[[nn.Module | None, Tensor], Again | None]


class _Current:
    listener: BlockListener | None = None


_FRAMES: "weakref.WeakKeyDictionary[Any, tuple[int, Again]]" = weakref.WeakKeyDictionary()


def listen(listener: BlockListener | None) -> None:
    """Tell `listener` of each block's first forward from now on. It must not raise."""
    _Current.listener = listener


@cache
def install() -> bool:
    """Patch checkpointing, and return whether this torch has its parts where we know them."""
    home: Any = torch.utils.checkpoint
    frame, hook = getattr(home, "_CheckpointFrame", None), getattr(home, "_checkpoint_hook", None)
    if hook is None or not hasattr(frame, "check_recomputed_tensors_match"):
        return False
    hook.__init__ = _after(hook.__init__, _note_saved_tensors)
    hook.__exit__ = _after(hook.__exit__, _end_first_forward)
    check = frame.check_recomputed_tensors_match  # type: ignore[union-attr]
    frame.check_recomputed_tensors_match = _after(check, _end_second_forward)  # type: ignore[union-attr]
    stock = home.CheckpointFunction.forward

    @wraps(stock)
    def forward(context: Any, function: Any, *arguments: Any) -> Any:
        outputs = stock(context, function, *arguments)
        listener, last = _Current.listener, _comparable_in(outputs)
        if listener and last is not None and (again := listener(_block_of(function), last)):
            context.run_function = partial(_run_again, function, again)
        return outputs

    home.CheckpointFunction.forward = staticmethod(forward)
    return True


def _after(stock: Callable[..., Any], then: Callable[..., None]) -> Callable[..., Any]:
    @wraps(stock)
    def both(*arguments: Any, **options: Any) -> Any:
        result = stock(*arguments, **options)
        then(*arguments)
        return result

    return both


def _run_again(function: Any, again: Again, *arguments: Any) -> Any:
    outputs = function(*arguments)
    if (last := _comparable_in(outputs)) is not None:
        again(last)
    return outputs


def _note_saved_tensors(hook: Any, frame: Any = None) -> None:
    """Remember the last activation saved for backward, since the second forward stops there."""
    if _Current.listener is None or frame is None:
        return
    stock, latest = hook.pack_hook, list[Any]()

    @wraps(stock)
    def pack(tensor: Tensor) -> Any:
        if _is_comparable(tensor) and _is_activation(tensor):
            latest[:] = len(frame.weak_holders), tensor.detach(), tensor._version
        return stock(tensor)

    hook.pack_hook, hook.watched = pack, (frame, latest)


def _end_first_forward(hook: Any, *_: object) -> None:
    frame, latest = vars(hook).pop("watched", (None, []))
    if latest:
        index, last, version = latest
        latest.clear()  # the graph keeps `pack`
        if _Current.listener and last._version == version:
            cells = getattr(frame.recompute_fn, "__closure__", None) or ()
            names = frame.recompute_fn.__code__.co_freevars if cells else ()
            function = cells[names.index("fn")].cell_contents if "fn" in names else None
            if again := _Current.listener(_block_of(function), last):
                _FRAMES[frame] = index, again


def _end_second_forward(frame: Any, task: Any = None) -> None:
    index, again = _FRAMES.get(frame, (0, None))
    holder = frame.weak_holders[index]() if again else None
    handle = None if holder is None else holder.handles.get(task)
    if again and handle is not None and handle in frame.recomputed[task]:
        again(frame.recomputed[task][handle])


def _block_of(function: Any) -> nn.Module | None:
    while isinstance(function, partial):
        function = function.func
    owner = getattr(function, "__self__", function)
    return owner if isinstance(owner, nn.Module) else None


def _comparable_in(outputs: object) -> Tensor | None:
    return next(filter(_is_comparable, tensors_in(outputs)), None)


def _is_comparable(tensor: Tensor) -> bool:
    is_float = is_plain(tensor) and tensor.is_floating_point() and tensor.itemsize > 1
    return is_float and tensor.dim() > 1 and tensor.shape[-1] > 1 and tensor.numel() > 0


def _is_activation(tensor: Tensor) -> bool:
    """Whether it is no weight, nor a cast or a transpose of one."""
    node: Any = tensor.grad_fn
    for _ in range(3):
        if node is None or len(node.next_functions) != 1:
            break
        node = node.next_functions[0][0]
    return node is not None and not hasattr(node, "variable")
