"""Undoing whatever a replay's Python changes, and stopping it before what can't be undone.

A forward may change any object that it can reach, and a trainer's objects reach everything. But
code reaches an object only through the names that it mentions. So as each function is first
called, the objects that its names lead to are saved. They are put back when the replay ends.
"""

import dis
import gc
import io
import operator
import pickle
import random
import socket
import sys
import traceback
import warnings
from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from pathlib import Path
from types import (
    BuiltinMethodType,
    CellType,
    CodeType,
    FrameType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any, NoReturn, cast

import numpy as np
import torch
from torch import Tensor, nn

from .tensor_journal import TensorJournal

_ATOMS = {type(None), bool, int, float, complex, str, bytes, range, torch.dtype, torch.device}
_CONTAINERS = (dict, list, set, deque, bytearray)
_MOST_ITEMS, _MOST_ARRAY_BYTES = 4096, 16 << 20
_MISSING = object()

# Their globals are caches and settings, which a replay may fill as any other call does.
_LIBRARIES = {*sys.stdlib_module_names, "torch", "numpy", "triton", "dist_medoid"}
# Their objects keep their own books, or belong to other threads.
_LEFT_ALONE = ("dist_medoid", "torch.distributed", "torch._", "triton", "logging", "threading")
_OUTWARD = (
    *("queue", "subprocess", "socket", "concurrent", "asyncio", "shutil", "sqlite3"),
    *(f"multiprocessing.{part}" for part in ("queues", "connection", "pool", "managers")),
)
_OUTWARD_CALLS = {
    ("logging", "callHandlers"): "logs a line",
    ("threading", "start"): "starts a thread",
    ("torch.serialization", "save"): "writes a file",
}
_WRITES = {"write", "writelines", "send", "sendall", "sendto"}
_FILE_CALLS = {"open", "write", "mkdir", "remove", "unlink", "rename", "replace", "system", "kill"}


class UnsafeReplay(BaseException):
    """Not an Exception, so that the user's own handlers let it through."""


class Sandbox:
    def __init__(self, tensors: TensorJournal) -> None:
        self._tensors = tensors
        self._undo: list[tuple[object, Callable[..., object], tuple[object, ...]]] = []
        self._empty: list[Any] = []  # as most of a module's containers are, which hold its hooks
        self._saved: dict[object, object] = {}  # by id, and held so that ids stay unique
        self._names: set[str] = set()
        self._waiting: dict[str, list[object]] = defaultdict(list)  # for code to mention the name
        self._namespaces: list[Any] = []  # modules and classes, which are saved name by name
        self._codes: dict[CodeType, Callable[[FrameType], None] | None] = {}
        self._generators: list[Any] = []
        self._imports, self._is_paused = 0, False
        self.old_nodes: set[object] = set()  # of the job's own graphs

    def __enter__(self) -> "Sandbox":
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        spared = _variables_of_raiser(error)
        for container in filter(None, self._empty):
            container.clear()
        for target, undo, arguments in reversed(self._undo):
            if target not in spared:
                undo(*arguments)
        self._undo, self._empty = [], []
        self._saved, self._codes, self._namespaces, self.old_nodes = {}, {}, [], set()
        self._waiting.clear()

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Around the user's code, on a thread that has no profiler of its own."""
        shown, warnings.showwarning = warnings.showwarning, lambda *_, **__: None
        sys.setprofile(self._on_event)
        try:
            yield
        finally:
            sys.setprofile(None)
            warnings.showwarning = shown

    def generators_now(self) -> bytes:
        return pickle.dumps(
            [
                g.get_state().numpy() if isinstance(g, torch.Generator) else g
                for g in self._generators
            ]
        )

    def pause(self, is_paused: bool) -> None:
        """Within an operator, whose kernel is the device's even if it is written in Python."""
        self._is_paused = is_paused
        if sys.version_info < (3, 12):  # later, switching costs more than it saves
            sys.setprofile(None if is_paused else self._on_event)

    def save(self, *roots: object) -> None:
        waiting = list(roots)
        while waiting:
            value = waiting.pop()
            if type(value) not in _ATOMS and id(value) not in self._saved:
                self._saved[id(value)] = value
                waiting += self._save_one(value)

    def _on_exit(self, target: object, undo: Callable[..., object], *arguments: object) -> None:
        self._undo.append((target if type(target) is tuple else id(target), undo, arguments))

    def _save_one(self, value: Any) -> Iterable[object]:
        """Gives the objects that it leads to without a name."""
        kind = type(value)
        if issubclass(kind, Tensor):
            self._tensors.save_binding(value)
            if value.grad_fn is not None:
                self.old_nodes.add(value.grad_fn)
            return [value._backward_hooks]
        if issubclass(kind, ModuleType | type):
            home = value.__name__ if issubclass(kind, ModuleType) else value.__module__
            bases = getattr(value, "__bases__", ()) if issubclass(kind, type) else ()
            if _package(home) in _LIBRARIES:
                return bases  # FSDP gives a module a class of its own making
            self._namespaces.append(value)
            return [*self._save_names(value, self._names), *bases]
        is_left = str(kind.__module__).startswith(_LEFT_ALONE) and not issubclass(kind, nn.Module)
        if self._save_generator(value) or is_left:
            return ()
        if issubclass(kind, np.ndarray):
            self._save_array(value)
            return ()
        if issubclass(kind, Iterator) and not issubclass(kind, io.IOBase):
            self._forbid_drawing(kind)
        return [*self._save_contents(value), *self._save_attributes(value), kind]

    def _forbid_drawing(self, kind: Any) -> None:
        """A draw shows only if `__next__` is Python's. A trainer may merely look at its loader."""
        code = getattr(kind.__next__, "__code__", None)
        if code is None or not code.co_argcount:
            raise UnsafeReplay(f"its forward may draw from an iterator, a {kind.__name__}")
        self._codes[code] = self._refuse_unless_new

    def _refuse_unless_new(self, frame: FrameType) -> None:
        iterator = frame.f_locals[frame.f_code.co_varnames[0]]
        if id(iterator) in self._saved:
            raise UnsafeReplay(f"its forward draws from an iterator, a {type(iterator).__name__}")
        self._follow_names_of(frame)

    def _save_contents(self, value: Any) -> Iterable[object]:
        kind = type(value)
        if kind in (MethodType, BuiltinMethodType):
            return [value.__self__, getattr(value, "__func__", None)]
        if kind is FunctionType:
            is_ours = _package(value.__module__) == "dist_medoid"
            return () if is_ours else [value.__closure__, value.__defaults__, value.__kwdefaults__]
        if kind is partial:
            return [value.func, value.args, value.keywords]
        if kind is CellType:
            with suppress(ValueError):  # an empty one
                held = value.cell_contents
                self._on_exit(("cell", id(value)), setattr, value, "cell_contents", held)
                return [held]
        if issubclass(kind, _CONTAINERS):
            self._on_exit(value, _refill, value, _items_of(value))
        if issubclass(kind, (*_CONTAINERS, tuple)) and _base_of(kind).__len__(value) <= _MOST_ITEMS:
            return list(dict.values(value)) if issubclass(kind, dict) else _items_of(value)
        return ()

    def _save_attributes(self, value: Any) -> Iterator[object]:
        attributes: dict[str, object] = {}
        with suppress(AttributeError):
            own = object.__getattribute__(value, "__dict__")
            self._on_exit(value, _refill, own, _items_of(own))
            attributes |= own
        for name, slot in _slots_of(cast(Any, type(value))):
            with suppress(AttributeError):
                attributes[name] = slot.__get__(value)
                self._on_exit(None, slot.__set__, value, attributes[name])
        is_module = issubclass(type(value), nn.Module)  # whose code often builds names as it runs
        for name, held in attributes.items():
            if type(held) in _ATOMS:
                continue
            if is_module and type(held) in (OrderedDict, dict, set) and not held:
                self._empty.append(held)
            elif name in self._names or (
                is_module and issubclass(type(held), (dict, list, Tensor))
            ):
                yield held
            else:
                self._waiting[name].append(held)

    def _save_generator(self, value: Any) -> bool:
        """And seed it, so that all ranks draw alike."""
        kind = type(value)
        if issubclass(kind, torch.Generator):
            self._on_exit(None, value.set_state, value.get_state())
            value.manual_seed(0)
        elif kind is random.Random:
            self._on_exit(None, value.setstate, value.getstate())
            value.seed(0)
        elif issubclass(kind, np.random.RandomState):
            self._on_exit(None, value.set_state, value.get_state(legacy=False))
            value.seed(0)
        elif issubclass(kind, np.random.Generator):
            bits = value.bit_generator
            self._on_exit(None, setattr, bits, "state", bits.state)
            bits.state = type(bits)(0).state
        else:
            return False
        self._generators.append(value)
        return True

    def _save_array(self, array: Any) -> None:
        if not array.flags.writeable:
            return
        if array.nbytes <= _MOST_ARRAY_BYTES:
            self._on_exit(None, np.copyto, array, array.copy())
        else:  # a write then fails the replay, and changes nothing
            self._on_exit(None, array.setflags, True)
            array.setflags(write=False)

    def _save_names(self, owner: Any, names: set[str]) -> list[object]:
        found = {name: vars(owner)[name] for name in vars(owner).keys() & names}
        for name, value in found.items():
            self._on_exit(None, _rebind, owner, name, value)
        return list(found.values())

    def _on_event(self, frame: FrameType, event: str, callee: Any) -> None:
        if self._is_paused:
            return
        if event == "call":
            code = frame.f_code
            if code not in self._codes:
                self._meet(frame)
            if (check := self._codes.get(code)) is not None:
                check(frame)
        elif event == "c_call":
            name = callee.__name__
            if name in _WRITES or name in _FILE_CALLS or name == "print":
                self._check_builtin(frame, callee)
        elif event == "return" and self._imports and frame.f_code.co_name == "_find_and_load":
            self._imports -= 1

    def _meet(self, frame: FrameType) -> None:
        """A function that is about to run for the first time."""
        code, home = frame.f_code, str(frame.f_globals.get("__name__"))
        package = _package(home)
        if code.co_name == "_find_and_load":
            self._codes[code] = self._note_import
        elif code.co_name == "replay" and package == "torch" and home.endswith(".graphs"):
            raise UnsafeReplay("it runs a CUDA graph, which would overwrite the job's own results")
        elif (home, code.co_name) in _OUTWARD_CALLS or home in _OUTWARD or package in _OUTWARD:
            effect = _OUTWARD_CALLS.get((home, code.co_name), f"uses {package}")
            self._codes[code] = partial(self._refuse_unless_a_librarys, effect)
        elif not self._imports:  # what an import sets up must stay
            self._codes[code] = None
            self._follow_names_of(frame)

    def _follow_names_of(self, frame: FrameType) -> None:
        if (package := _package(frame.f_globals.get("__name__"))) != "dist_medoid":
            self._follow_names(frame.f_code, {} if package in _LIBRARIES else frame.f_globals)

    def _follow_names(self, code: CodeType, globals_: dict[str, Any]) -> None:
        names, global_names = _names_in(code)
        names, found = names - self._names, list[object]()
        self._names |= names
        for name in names:
            found += self._waiting.pop(name, ())
        for owner in self._namespaces if names else ():
            found += self._save_names(owner, set(names))
        for name in global_names if globals_ else ():
            if (id(globals_), name) not in self._saved:
                self._saved[id(globals_), name] = value = globals_.get(name, _MISSING)
                self._on_exit((id(globals_), name), _rebind, globals_, name, value)
                found.append(value)
        self.save(*found)

    def _note_import(self, _frame: FrameType) -> None:
        self._imports += 1

    def _check_builtin(self, frame: FrameType, callee: Any) -> None:
        owner, name = callee.__self__, callee.__name__
        if isinstance(owner, ModuleType):
            if owner.__name__ in ("builtins", "io", "_io", "posix", "nt"):
                self._refuse_unless_a_librarys(f"calls {name}", frame)
        elif name in _WRITES and isinstance(owner, io.IOBase | socket.socket):
            is_its_own = (
                isinstance(owner, io.BytesIO | io.StringIO) and id(owner) not in self._saved
            )
            if not is_its_own or owner in (sys.stdout, sys.stderr):
                self._refuse_unless_a_librarys("writes to a file", frame)

    def _refuse_unless_a_librarys(self, effect: str, frame: FrameType | None) -> None:
        """Torch and Triton read sources and build kernels as they please."""
        while frame is not None and not self._imports:
            package = _package(frame.f_globals.get("__name__"))
            is_save = frame.f_globals.get("__name__") == "torch.serialization"
            if package in ("torch", "triton", "dist_medoid", "warnings") and not is_save:
                return
            if package not in _LIBRARIES:
                _refuse(effect, frame)
            frame = frame.f_back


def _variables_of_raiser(error: BaseException | None) -> set[object]:
    """A hook that raises by its own count would, with that count put back, raise in the job."""
    if not isinstance(error, Exception) or error.__traceback__ is None:
        return set()
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    code, values = frame.f_code, frame.f_locals
    if _package(frame.f_globals.get("__name__")) in _LIBRARIES or isinstance(
        values.get("self"), nn.Module
    ):
        return set()
    global_names = _names_in(code)[1]
    held = [values.get(name) for name in (*code.co_freevars, "self")]
    held += map(frame.f_globals.get, global_names)
    functions = [f for f in gc.get_referrers(code) if isinstance(f, FunctionType)]
    return {
        *(id(value) for value in held if not isinstance(value, nn.Module | None)),
        *(("cell", id(cell)) for function in functions for cell in function.__closure__ or ()),
        *((id(frame.f_globals), name) for name in global_names),
    }


def _refuse(effect: str, frame: FrameType) -> NoReturn:
    place = f"{Path(frame.f_code.co_filename).name}:{frame.f_lineno}"
    raise UnsafeReplay(f"its forward {effect} at {place}, which can't be undone")


def _package(module: object) -> str:
    return str(module).partition(".")[0]


@lru_cache(maxsize=8192)
def _names_in(code: CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """All that it may look up, `getattr`'s too, and those of them that are globals."""
    strings = (constant for constant in code.co_consts if isinstance(constant, str))
    globals_ = (step.argval for step in dis.get_instructions(code) if "GLOBAL" in step.opname)
    return frozenset([*code.co_names, *strings]), frozenset(globals_)


@lru_cache(maxsize=1024)
def _slots_of(kind: type) -> list[tuple[str, MemberDescriptorType]]:
    members = (
        item for base in kind.__mro__ if "__slots__" in vars(base) for item in vars(base).items()
    )
    return [(name, slot) for name, slot in members if isinstance(slot, MemberDescriptorType)]


@lru_cache(maxsize=1024)
def _base_of(kind: Any) -> Any:
    """A subclass's own methods may refuse a change, or do more."""
    return next(base for base in (OrderedDict, *_CONTAINERS, tuple) if issubclass(kind, base))


def _items_of(container: Any) -> list[Any]:
    """A dict's are its keys, and then its values."""
    base = _base_of(cast(Any, type(container)))
    items = list(base.__iter__(container))
    return items + list(base.values(container)) if issubclass(base, dict) else items


def _refill(container: Any, items: list[Any]) -> None:
    base, now = _base_of(cast(Any, type(container))), _items_of(container)
    if len(now) == len(items) and all(map(operator.is_, now, items)):
        return
    base.clear(container)
    if issubclass(base, dict):
        for key, value in zip(items, items[len(items) // 2 :], strict=False):
            base.__setitem__(container, key, value)
    else:
        (base.update if base is set else base.extend)(container, items)


def _rebind(owner: Any, name: str, value: object) -> None:
    names = owner if isinstance(owner, dict) else vars(owner)
    if names.get(name, _MISSING) is value:
        return
    if value is _MISSING:
        del names[name]
    elif isinstance(names, dict):
        names[name] = value
    else:
        setattr(owner, name, value)
