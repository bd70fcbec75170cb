"""Undoing a replay's writes to tensors that were there before it."""

from collections.abc import Iterable
from contextlib import ExitStack

import torch
from torch import Tensor

from .._compat import count_storage_users, no_dispatch_modes, set_versions
from .._model.tensors import is_plain

_SMALL_BYTES = 1 << 20


def storage_of(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata  # type: ignore[no-any-return]


def shares_memory(one: Tensor, other: Tensor) -> bool:
    return is_plain(one) and is_plain(other) and storage_of(one) == storage_of(other)


def is_shared_whole(tensor: Tensor) -> bool:
    """Whether another tensor holds its memory too. A part of a bucket does not count."""
    if not is_plain(tensor) or tensor.nbytes < tensor.untyped_storage().nbytes():
        return False
    holders = count_storage_users(storage_of(tensor))
    return holders > 2  # the tensor, and its storage's Python object


class TensorJournal:
    """Saves tensors, and puts them back on `restore`. Large ones are saved on the host."""

    def __init__(self, scratch: Iterable[Tensor]) -> None:
        self.new = set(map(storage_of, scratch))  # storages that need no saving
        self._bindings, self._values = ExitStack(), ExitStack()
        self._seen: set[object] = set()
        self.old_nodes: set[object] = set()  # of the job's own graphs

    def restore(self) -> None:
        with torch.no_grad(), self._bindings:
            self._values.close()

    def save_binding(self, tensor: Tensor) -> None:
        """Save what no operator shows: `tensor.data = ...`, or numpy's or Triton's writes."""
        self.old_nodes.add(tensor.grad_fn)
        if not is_plain(tensor) or tensor.is_inference() or id(tensor) in self._seen:
            return
        self._seen.add(id(tensor))
        with no_dispatch_modes():
            flags = (tensor.requires_grad, tensor.grad) if tensor.is_leaf else None
            self._bindings.callback(_rebind, tensor, tensor.data, tensor._version, flags)
            is_private = not (tensor.is_cpu and tensor.is_shared())  # or a worker may write to it
            if type(tensor) is Tensor and tensor.nbytes <= _SMALL_BYTES and is_private:
                self.save_values(tensor)

    def save_values(self, tensor: Tensor) -> None:
        """Save its values, before an operator writes to them."""
        if not is_plain(tensor) or tensor.is_inference() or storage_of(tensor) in self.new:
            return
        view = _view_of(tensor)
        if view not in self._seen:
            self._seen.add(view)
            is_expanded = 0 in tensor.stride() and tensor.numel() != 1
            if tensor.untyped_storage().nbytes() and not is_expanded:
                values = tensor.data
                home = "cpu" if values.nbytes > _SMALL_BYTES else values.device
                self._values.callback(values.copy_, values.to(home, copy=True))
        self.save_binding(tensor)


def _view_of(tensor: Tensor) -> tuple[object, ...]:
    return storage_of(tensor), tensor.storage_offset(), tensor.shape, tensor.stride()


def _rebind(
    tensor: Tensor, values: Tensor, version: int, flags: tuple[bool, Tensor | None] | None
) -> None:
    if _view_of(tensor) != _view_of(values):
        tensor.data = values
    if tensor._version != version:  # a graph that is still in use would object
        set_versions((tensor,), (version,))
    if flags is not None and tensor.grad_fn is not None:  # an operator has written a graph into it
        tensor.detach_()
    if flags is not None and (tensor.requires_grad != flags[0] or tensor.grad is not flags[1]):
        tensor.requires_grad, tensor.grad = flags
