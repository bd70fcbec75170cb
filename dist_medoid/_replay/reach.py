"""Finding the objects that some code can get at, without running any of it.

A trainer's objects lead to everything, but code gets at an object only through the names that it
mentions. So an attribute is followed once some function has mentioned its name.
"""

import dis
import gc
import re
import sys
import weakref
from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from functools import lru_cache, partial
from types import BuiltinMethodType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np
from torch import Generator, Tensor, nn

from .._model.tensors import SCALARS, attributes_of

CONTAINERS = (OrderedDict, dict, list, set, deque, bytearray)
# Their globals are caches and settings, which a replay may fill as any other call does.
LIBRARIES = {*sys.stdlib_module_names, "torch", "numpy", "triton", "dist_medoid"}
CACHED = type(lru_cache(len))
_HOLDERS = {MethodType, partial, property, staticmethod, classmethod, frozenset, type(vars(int))}
# Their objects keep their own books.
_LEFT_ALONE = ("dist_medoid", "torch.distributed", "torch._", "triton", "logging")
_SETTERS = {"setattr", "delattr", "__setattr__", "__dict__", "vars", "globals"}
_BUILT_NAME = re.compile(r"getattr (?!LOAD_\w+ (LOAD_ATTR )*LOAD_CONST (LOAD_\w+ )?(PRE)?CALL)")


class Names(NamedTuple):
    """What a function's bytecode mentions."""

    used: frozenset[str]
    globals: frozenset[str]
    stored: frozenset[str]  # the attributes and globals that it assigns or deletes
    imports: frozenset[str]
    sets_any: bool  # attribute, whatever its name
    gets_any: bool


@lru_cache(maxsize=8192)
def names_in(code: CodeType) -> Names:
    steps = list(dis.get_instructions(code))

    def given_to(pattern: str) -> frozenset[str]:
        return frozenset(step.argval for step in steps if re.search(pattern, step.opname))

    stored = given_to("(STORE|DELETE)_(ATTR|GLOBAL)")
    stored |= {"cell_contents" for name in given_to("STORE_DEREF") if name in code.co_freevars}
    used = frozenset([*code.co_names, *(c for c in code.co_consts if isinstance(c, str))])
    text = " ".join("getattr" if step.argval == "getattr" else step.opname for step in steps)
    sets_any = not _SETTERS.isdisjoint(code.co_names)
    gets_any = sets_any or bool(_BUILT_NAME.search(text))
    return Names(used, given_to("GLOBAL"), stored, given_to("IMPORT_"), sets_any, gets_any)


class Globals:
    """A function's globals, as an object whose attributes they are."""

    def __init__(self, variables: dict[str, Any]) -> None:
        self.__dict__ = variables


class Reach:
    """Calls `visit` once with each object that is found, and with a copy of its attributes."""

    def __init__(self, visit: Callable[[Any, dict[str, Any]], None]) -> None:
        self.found: dict[int, Any] = {}  # by id, and held so that ids stay unique
        self.stored: set[str] = set()
        self._visit, self._used = visit, {"cell_contents"}
        self._by_name: dict[str, list[object]] = defaultdict(list)

    def add(self, *roots: object) -> None:
        waiting = list(roots)
        while waiting:
            if type(value := waiting.pop()) not in SCALARS and id(value) not in self.found:
                self.found[id(value)] = value
                waiting += self._enter(value)

    def follow(self, code: CodeType, globals_: dict[str, Any]) -> None:
        """Add what a function's names lead to."""
        names, home = names_in(code), str(globals_.get("__name__"))
        new, self.stored = names.used - self._used, self.stored | names.stored
        self._used |= new
        self.add(*(value for name in new for value in self._by_name.get(name, ())))
        if package_of(home) not in LIBRARIES:
            if id(globals_) not in self.found:
                self.found[id(globals_)] = owner = Globals(globals_)
                self._visit(owner, dict(globals_))
            parents = {"", *names.imports, *(home.rsplit(".", up)[0] for up in range(4))}
            paths = (f"{parent}.{name}".strip(".") for parent in parents for name in names.imports)
            paths = (each for path in paths for each in (path, package_of(path)))
            self.add(*map(globals_.get, names.globals), *map(sys.modules.get, paths))

    def open(self, code: CodeType, globals_: dict[str, Any], given: Iterable[Any]) -> list[Any]:
        """For a function that builds names: add all attributes of the objects that it mentions."""
        names = names_in(code)
        owners = [*given, *map(globals_.get, names.globals)]
        owners += [globals_] if "globals" in names.globals else []
        owners += (value for name in code.co_names for value in self._by_name.get(name, ()))
        owners = [self.found[id(owner)] for owner in owners if id(owner) in self.found]
        owners += [part for owner in owners for part in items_of(owner) if id(part) in self.found]
        owners = [owner for owner in owners if not _is_left_alone(owner)]
        self.add(*(value for owner in owners for value in attributes_of(owner).values()))
        return owners

    def _enter(self, value: Any) -> list[object]:
        """Visit it, and return the objects that it leads to by now."""
        kind = type(value)
        found = list(value.__bases__) if issubclass(kind, type) else [kind]
        if _is_left_alone(value):
            return found if issubclass(kind, type) else []  # FSDP makes classes of its own
        self._visit(value, attributes := attributes_of(value))
        is_module = issubclass(kind, nn.Module)  # torch looks into its tables by built names
        for name, held in attributes.items():
            if type(held) not in SCALARS:
                self._by_name[name].append(held)
                if name in self._used or (is_module and issubclass(type(held), dict | Tensor)):
                    found.append(held)
        return found + _contents_of(value)


def _contents_of(value: Any) -> list[Any]:
    """What it leads to without a name."""
    kind = type(value)
    if kind is FunctionType:
        return [value.__closure__, value.__defaults__, value.__kwdefaults__]
    if kind is CACHED:  # its results, and not its own table, which a replay may fill
        held = [part for part in gc.get_referents(value) if part is not vars(value)]
        table = [part for part in held if type(part) is dict][-1]
        return [*(part for part in held if part is not table), *table.values()]
    if kind in _HOLDERS:
        return gc.get_referents(value)
    if kind is np.ndarray and value.dtype == object:
        return list(value.flat)
    if kind is BuiltinMethodType:
        return [value.__self__]
    if kind in (weakref.ref, ContextVar):
        return [value.get(None) if kind is ContextVar else value()]
    return [value._backward_hooks] if issubclass(kind, Tensor) else items_of(value)


def _is_left_alone(value: Any) -> bool:
    if issubclass(kind := type(value), ModuleType):
        return package_of(attributes_of(value).get("__name__")) in LIBRARIES
    if issubclass(kind, type):
        return package_of(value.__module__) in LIBRARIES
    if kind is FunctionType:
        return package_of(value.__module__) == "dist_medoid"
    return str(kind.__module__).startswith(_LEFT_ALONE) and not issubclass(
        kind, nn.Module | Globals | Generator
    )


def package_of(module: object) -> str:
    return str(module).partition(".")[0]


@lru_cache(maxsize=1024)
def base_type(kind: Any) -> Any:
    """The container that it is, or None. A subclass's own methods may refuse, or do more."""
    return next((base for base in (*CONTAINERS, tuple) if issubclass(kind, base)), None)


def items_of(value: Any) -> list[Any]:
    """A container's items. A dict's are its keys, and then its values."""
    if (base := base_type(type(value))) is None:  # type: ignore[arg-type]
        return []
    return [*base.__iter__(value), *(base.values(value) if issubclass(base, dict) else ())]
