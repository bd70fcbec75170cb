"""Copying a forward's arguments, whatever they are, and carrying them to other ranks."""

import copyreg
import io
import pickle
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from types import FunctionType, MethodType, ModuleType
from typing import Any

import torch
from torch import Tensor, nn

from ..._exchanges.coordinator import CheckError
from ..tensors import is_plain, plain_view

try:
    from cloudpickle import Pickler as _FunctionPickler
except ImportError:  # the library may be installed without its dependencies
    _FunctionPickler = pickle.Pickler

_PLAIN = {type(None), bool, int, float, str, bytes, tuple, list, dict}
_NOT_DATA = (nn.Module, nn.Parameter, FunctionType, MethodType, ModuleType, type, torch.Generator)


@dataclass(frozen=True)
class Inputs:
    """A forward's arguments. Tensors and data are copies, since the caller may reuse its own."""

    skeleton: bytes
    tensors: list[Tensor]
    objects: list[object]  # functions, modules, and whatever can't be pickled

    @classmethod
    def take(cls, value: object) -> tuple["Inputs", list[Tensor]]:
        """Copy the arguments, and also return the caller's own tensors."""
        (splitter := _Splitter(content := io.BytesIO())).dump(value)
        copies = [t.detach().clone().requires_grad_(t.requires_grad) for t in splitter.tensors]
        return cls(content.getvalue(), copies, splitter.objects), splitter.tensors

    def build(self, *, to_change: bool = False) -> Any:
        tensors = [t.clone() for t in self.tensors] if to_change else self.tensors
        return _Joiner(self.skeleton, {"tensor": tensors, "object": self.objects}).load()


def pack(value: object, shared: Sequence[object], objects: Sequence[object]) -> bytes:
    """Pickle a value for ranks that have their own `shared`, and own unpicklable `objects`."""
    places = {id(thing): ("shared", index) for index, thing in enumerate(shared)}
    for index, thing in enumerate(objects):
        if isinstance(thing, FunctionType) and _FunctionPickler is pickle.Pickler:
            raise CheckError("an input is a local function, and sending that takes cloudpickle")
        try:
            _Packer(io.BytesIO(), places).dump(thing)
        except Exception:  # pickling runs the user's code
            places[id(thing)] = "own", index
    (packer := _Packer(content := io.BytesIO(), places)).dump(value)
    on_host = [(t.detach().to("cpu", copy=True), t.is_cpu, t.requires_grad) for t in packer.tensors]
    return pickle.dumps((content.getvalue(), on_host))


def unpack(
    packed: bytes, shared: Sequence[object], objects: Sequence[object], device: torch.device
) -> Any:
    content, on_host = pickle.loads(packed)
    tensors = [(t if stays else t.to(device)).requires_grad_(grad) for t, stays, grad in on_host]
    return _Joiner(content, {"tensor": tensors, "shared": shared, "own": objects}).load()


class _Splitter(pickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, protocol=5)
        self.tensors: list[Tensor] = []
        self.objects: list[object] = []
        self._places: dict[int, tuple[str, int]] = {}

    def persistent_id(self, value: Any) -> tuple[str, int] | None:
        if type(value) in _PLAIN or id(value) in self._places:
            return self._places.get(id(value))
        is_tensor = isinstance(value, Tensor) and not isinstance(value, nn.Parameter)
        if _is_subclassed(value) if is_tensor else _is_data(value):
            return None
        kind, held = ("tensor", self.tensors) if is_tensor else ("object", self.objects)
        self._places[id(value)] = kind, len(held)
        held.append(value)
        return self._places[id(value)]

    def reducer_override(self, value: Any) -> Any:
        """Take a subclass apart, since its own way of copying may fail or lose its attributes."""
        if not _is_subclassed(value) or (view := plain_view(value)) is None:
            return NotImplemented
        return _as_subclass, (view.requires_grad_(value.requires_grad), type(value), vars(value))


def _is_subclassed(value: object) -> bool:
    return not is_plain(value) and plain_view(value) is not None


def _as_subclass(values: Tensor, kind: type[Tensor], attributes: dict[str, Any]) -> Tensor:
    vars(tensor := values.as_subclass(kind)).update(attributes)
    return tensor


def _is_data(value: object) -> bool:
    if _is_importable(value) or type(value) in copyreg.dispatch_table:
        return True
    try:
        return not isinstance(value, _NOT_DATA) and bool(value.__reduce_ex__(5))
    except Exception:
        return False


def _is_importable(value: Any) -> bool:
    if not isinstance(value, FunctionType | type):
        return False
    home = sys.modules.get(value.__module__)
    path = value.__qualname__.split(".")
    return reduce(lambda owner, name: getattr(owner, name, None), path, home) is value


class _Packer(_FunctionPickler):  # type: ignore[misc]
    def __init__(self, file: io.BytesIO, places: Mapping[int, tuple[str, int]]) -> None:
        super().__init__(file)
        self.tensors: list[Tensor] = []
        self._places = dict(places)

    def persistent_id(self, value: object) -> tuple[str, int] | None:
        if id(value) not in self._places:
            if isinstance(value, nn.Module | nn.Parameter):
                raise CheckError(f"an input holds a {type(value).__name__} of another model")
            if isinstance(value, Tensor):
                self._places[id(value)] = "tensor", len(self.tensors)
                self.tensors.append(value)
        return self._places.get(id(value))

    def reducer_override(self, value: object) -> Any:
        # cloudpickle would copy the script's own classes, but every rank runs the same script.
        if _is_importable(value) or _FunctionPickler is pickle.Pickler:
            return NotImplemented
        return super().reducer_override(value)


class _Joiner(pickle.Unpickler):
    def __init__(self, content: bytes, held: Mapping[str, Sequence[object]]) -> None:
        super().__init__(io.BytesIO(content))
        self._held = held

    def persistent_load(self, place: tuple[str, int]) -> object:
        kind, index = place
        if index >= len(self._held[kind]):
            raise CheckError("an input can't be sent to the other ranks")
        return self._held[kind][index]
