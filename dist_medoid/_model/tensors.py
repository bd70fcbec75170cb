"""Reading a tensor whatever its kind: sharded, subclassed or plain."""

from collections import UserDict
from contextlib import suppress
from functools import lru_cache
from itertools import islice
from types import CellType, FunctionType, MemberDescriptorType, ModuleType
from typing import Any

import torch
from torch import Tensor, nn

from .._compat import no_dispatch_modes, no_torch_functions

SCALARS = frozenset([type(None), bool, int, float, complex, str, torch.dtype])
_MOST_ITEMS, _MOST_DEPTH = 1 << 14, 12


def is_plain(tensor: Any) -> bool:
    """Whether it is a tensor of torch's own class, whose values lie in one array."""
    return type(tensor) in (Tensor, nn.Parameter) and _is_one_array(tensor)


def plain_view(tensor: Any) -> Tensor | None:
    """A tensor's values, if they lie in one array. A subclass's view is plain and detached."""
    if type(tensor) in (Tensor, nn.Parameter):
        return tensor if _is_one_array(tensor) else None
    if not issubclass(type(tensor), Tensor) or is_wrapper(type(tensor)):
        return None
    with no_torch_functions(), no_dispatch_modes():
        return Tensor.as_subclass(Tensor.detach(tensor), Tensor) if _is_one_array(tensor) else None


def is_wrapper(kind: Any) -> bool:
    """Whether a subclass runs its own operators, as DTensor does."""
    return kind.__torch_dispatch__ is not Tensor.__torch_dispatch__


def _is_one_array(tensor: Tensor) -> bool:
    is_odd = tensor.is_nested or tensor.is_meta or tensor.is_quantized or tensor._is_zerotensor()
    return tensor.layout is torch.strided and not is_odd


def size_of(parameter: Tensor) -> int:
    """Under ZeRO 3, a parameter is empty between its uses."""
    return int(getattr(parameter, "ds_numel", parameter.numel()))


def local(tensor: Tensor) -> Tensor:
    """This rank's values. Autograd does not see writes to them."""
    values: Tensor = getattr(tensor, "_local_tensor", tensor).data
    return values


def tensors_in(value: object) -> list[Tensor]:
    """The tensors in a forward's arguments or outputs, in order, also those inside objects."""
    return [tensor for _, tensor in named_tensors(value)]


def named_tensors(value: object) -> list[tuple[str, Tensor]]:
    """The tensors in a value, with their paths. It is bounded, and runs none of the user's code."""
    found: list[tuple[str, Tensor]] = []
    waiting: list[tuple[str, Any, int]] = [("", value, 0)]
    seen, room = set(), _MOST_ITEMS
    while waiting:
        name, value, depth = waiting.pop()
        if issubclass(type(value), Tensor):
            found.append((name, value))
        elif id(value) not in seen and depth < _MOST_DEPTH:
            seen.add(id(value))
            with suppress(Exception):  # such as a dict that another thread is filling
                room -= len(parts := list(islice(_parts_of(value), room)))
                for key, part in reversed(parts):
                    if type(part) not in SCALARS:
                        key = key if type(key) in (str, int) else type(key).__name__
                        waiting.append((f"{name}.{key}".strip("."), part, depth + 1))
    return found


def _parts_of(value: Any) -> Any:
    kind = type(value)
    if issubclass(kind, dict):
        return dict.items(value)
    if issubclass(kind, list | tuple):
        base: Any = list if issubclass(kind, list) else tuple
        items = list(islice(base.__iter__(value), _MOST_ITEMS))
        return () if SCALARS.issuperset(map(type, items)) else enumerate(items)
    # A transformer's cache holds inner activations, which are neither inputs nor outputs.
    is_cache = kind.__name__.endswith("Cache")
    if is_cache or issubclass(kind, nn.Module | ModuleType | FunctionType | type):
        return ()
    inner = {"_store", "_mapping", *(["data"] if UserDict in kind.__mro__ else [])}
    return (("" if key in inner else key, part) for key, part in attributes_of(value).items())


def attributes_of(value: Any) -> dict[str, Any]:
    """An object's own attributes and slots, read without running its code."""
    found: dict[str, Any] = {}
    kind: Any = type(value)
    if kind.__dictoffset__:
        with suppress(AttributeError):
            root: Any = type if issubclass(kind, type) else object
            found.update(root.__getattribute__(value, "__dict__"))
    for name, slot in slots_of(kind).items():
        with suppress(AttributeError, ValueError):  # an empty one
            found[name] = slot.__get__(value)
    return found


@lru_cache(maxsize=1024)
def slots_of(kind: type) -> dict[str, Any]:
    if kind is CellType:
        return {"cell_contents": CellType.cell_contents}
    owners = [vars(base) for base in reversed(kind.__mro__) if "__slots__" in vars(base)]
    # In their declared order, which the class's own dict has lost.
    members = ((n, own.get(n)) for own in owners for n in (*own["__slots__"], *own))
    return {name: slot for name, slot in members if type(slot) is MemberDescriptorType}
