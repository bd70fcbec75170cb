"""Undoing what a replay's Python changes, and stopping it before what can't be undone.

As each function is first called, the objects within its reach are saved. When the replay ends,
containers are refilled, and the attributes that its code assigns are put back. If another thread
can get at the same state, there is no telling who changed it, so the replay is refused.
"""

import array
import gc
import io
import operator
import pickle
import random
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from threading import Lock, RLock, get_ident
from types import CodeType, FrameType, FunctionType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._model.tensors import attributes_of, slots_of
from .reach import CACHED, CONTAINERS, LIBRARIES, Reach, base_type, items_of, names_in, package_of
from .threads import OtherThreads, identity_of

_MOST_BYTES = 256 << 20  # of all that is saved
_OBJECT_BYTES = 512  # what saving one object counts as
_MISSING = object()
_LOCKS = (type(Lock()), type(RLock()))
_GENERATORS = (torch.Generator, random.Random, np.random.RandomState, np.random.Generator)
_STATE = (*CONTAINERS, *_LOCKS, *_GENERATORS, nn.Module, Tensor, array.array)
_OUTWARD = {"queue", "subprocess", "socket", "concurrent", "asyncio", "shutil", "sqlite3", "mmap"}
_OUTWARD |= {f"multiprocessing.{p}" for p in ("queues", "connection", "pool", "managers")}
_OUTWARD |= {"multiprocessing.synchronize", "_multiprocessing", "_queue", "_socket"}
_OUTWARD_CALLS = {
    ("logging", "callHandlers"): "logs a line",
    ("threading", "start"): "starts a thread",
    ("torch.serialization", "save"): "writes a file",
}
_WAITS = ("__enter__", "acquire", "wait", "join")
_OUTWARD_CALLS |= {("threading", name): "meets another thread" for name in _WAITS}
_WRITES = {"write", "writelines", "writerow", "writerows", "tofile", "dump", "truncate"}
_SYSTEM = ("builtins", "io", "_io", "posix", "_pickle")
_SYSTEM_CALLS = {"print", "input", "open", "read", "mkdir", "rmdir", "remove", "unlink", "rename"}
_SYSTEM_CALLS |= {"replace", "link", "symlink", "chdir", "putenv", "system", "fork", "kill"}
_SYSTEM_CALLS |= _WRITES


class UnsafeReplay(BaseException):
    """Why a replay was stopped. Not an Exception, so that the user's handlers let it through."""


class Sandbox:
    """A context that saves Python's state as a replay gets near it, and puts it back on exit."""

    def __init__(self, save_tensor: Callable[[Tensor], None]) -> None:
        self._save_tensor, self._others = save_tensor, OtherThreads()
        if thread := self._others.random_user:
            raise UnsafeReplay(f"the thread {thread} may draw from the global random generators")
        self._undo: list[tuple[object, Callable[[], object]]] = []  # each with what it changes
        self._shared: list[tuple[Any, dict[str, Any]]] = []  # with a thread; and its attributes
        self._rewritten: set[int] = set()  # objects in which any attribute may be the replay's work
        self._checks: dict[CodeType, Callable[[FrameType], None] | None] = {}  # for each call
        self._cached: set[CodeType] = set()  # functions whose results outlive the replay
        self._generators: list[Any] = []
        self._imports, self._is_paused, self._room = 0, False, _MOST_BYTES

    def __enter__(self) -> "Sandbox":
        self._reach = Reach(self._save_one)
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        spared = self._variables_of_raiser(error)
        for target, undo in reversed(self._undo):
            if id(target) not in spared:
                undo()
        vars(self).clear()  # it refers to itself, and would keep the model until a collection

    def save(self, *roots: object) -> None:
        """Save these objects, and the hooks that torch runs for all modules."""
        hooks = (v for name, v in vars(nn.modules.module).items() if name.startswith("_global_"))
        self._reach.add(*roots, *hooks)

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Watch the user's code, on a thread with no profiler of its own, and hide its warnings."""
        show, own = warnings.showwarning, get_ident()
        warnings.showwarning = lambda *a, **k: None if get_ident() == own else show(*a, **k)
        sys.setprofile(self._on_event)
        try:
            yield
        finally:
            sys.setprofile(None)
            warnings.showwarning = show

    def generators_now(self) -> bytes:
        states = [g.get_state().numpy() if hasattr(g, "device") else g for g in self._generators]
        return pickle.dumps(states)

    def pause(self, is_paused: bool) -> None:
        """Look away within an operator, whose kernel is the device's even if it is in Python."""
        self._is_paused = is_paused
        if sys.version_info < (3, 12):  # later, switching costs more than it saves
            sys.setprofile(None if is_paused else self._on_event)

    def _save_one(self, value: Any, attributes: dict[str, Any]) -> None:
        kind: Any = type(value)
        array_bytes = value.nbytes if issubclass(kind, np.ndarray) and value.flags.writeable else 0
        if identity_of(value) in self._others.holders:
            self._shared.append((value, attributes))
            if array_bytes or issubclass(kind, _STATE):
                raise self._refusal_to_share(value, f"a {kind.__name__}")
        self._room -= _OBJECT_BYTES + array_bytes
        if self._room < 0:
            raise UnsafeReplay("its forward can reach more state than can be saved")
        if array_bytes and issubclass(kind, np.memmap):
            raise UnsafeReplay("its forward can reach a file that is mapped for writing")
        if attributes or kind.__dictoffset__ or slots_of(kind):
            self._undo.append((value, partial(self._put_back, value, attributes)))
        if undo := self._undo_for(value, kind):
            self._undo.append((value, undo))

    def _undo_for(self, value: Any, kind: Any) -> Callable[[], object] | None:
        """What puts back all of it but its attributes."""
        if issubclass(kind, CONTAINERS):
            return partial(_refill, value, items_of(value))
        if issubclass(kind, Tensor):
            self._save_tensor(value)
        elif issubclass(kind, np.ndarray) and value.flags.writeable:
            return partial(np.copyto, value, value.copy())
        elif kind is array.array:
            return partial(value.__setitem__, slice(None), value[:])
        elif issubclass(kind, _GENERATORS) and kind is not random.SystemRandom:
            self._generators.append(value)
            return _reseed(value)
        elif kind in _LOCKS:
            if not value.acquire(blocking=False):
                raise UnsafeReplay("its forward can reach a lock that is held, and might wait")
            value.release()
            return partial(_release, value)
        elif kind is CACHED:
            self._cached.add(getattr(value.__wrapped__, "__code__", None))  # type: ignore[arg-type]
        elif issubclass(kind, Iterator) and not _is_write_only(value):
            # A draw shows only if `__next__` is Python's. A trainer may merely look at its loader.
            if (code := getattr(kind.__next__, "__code__", None)) is None or not code.co_argcount:
                raise UnsafeReplay(f"its forward may draw from an iterator, a {kind.__name__}")
            self._checks[code] = self._refuse_unless_new
        return None

    def _put_back(self, owner: Any, before: dict[str, Any]) -> None:
        now = attributes_of(owner)
        names = before.keys() | now.keys()
        if id(owner) not in self._rewritten and not issubclass(type(owner), nn.Module):
            names &= self._reach.stored
        for name in names:
            if (value := before.get(name, _MISSING)) is not now.get(name, _MISSING):
                _rebind(owner, type(owner), name, value)

    def _on_event(self, frame: FrameType, event: str, argument: Any) -> None:
        if self._is_paused:
            return
        if event == "call":
            if (code := frame.f_code) not in self._checks:
                self._on_first_call(frame)
            if (check := self._checks.get(code)) is not None:
                check(frame)
        elif event == "c_call":
            self._check_builtin(frame, argument)
        elif event == "return" and (self._imports or self._cached):
            is_import = frame.f_code.co_name == "_find_and_load"
            self._imports -= is_import
            if not self._imports and (is_import or frame.f_code in self._cached):
                self._reach.add(argument)

    def _on_first_call(self, frame: FrameType) -> None:
        code, home = frame.f_code, str(frame.f_globals.get("__name__"))
        package = package_of(home)
        if code.co_name == "_find_and_load":
            self._checks[code] = self._note_import
        elif code.co_name == "replay" and package == "torch" and home.endswith(".graphs"):
            raise UnsafeReplay("it runs a CUDA graph, which would overwrite the job's own results")
        elif (home, code.co_name) in _OUTWARD_CALLS or home in _OUTWARD or package in _OUTWARD:
            effect = _OUTWARD_CALLS.get((home, code.co_name), f"uses {package}")
            self._checks[code] = partial(self._refuse_unless_a_librarys, effect)
        elif not self._imports:  # what an import sets up must stay
            builds = package not in ("torch", "numpy", "dist_medoid") and names_in(code).gets_any
            self._checks[code] = self._follow_built_names if builds else None
            if package != "dist_medoid":
                self._follow(frame)

    def _follow(self, frame: FrameType) -> None:
        self._reach.follow(frame.f_code, frame.f_globals)
        for owner, attributes in self._shared:
            if both := self._reach.stored & self._others.stored & attributes.keys():
                raise self._refusal_to_share(owner, f"the variable {min(both)}")

    def _follow_built_names(self, frame: FrameType) -> None:
        owners = self._reach.open(frame.f_code, frame.f_globals, frame.f_locals.values())
        for owner in owners if names_in(frame.f_code).sets_any else ():
            is_shared = identity_of(owner) in self._others.holders
            if is_shared and self._others.stored & attributes_of(owner).keys():
                raise self._refusal_to_share(owner, f"a {type(owner).__name__}")
            self._rewritten.add(id(owner))

    def _refusal_to_share(self, value: object, what: str) -> UnsafeReplay:
        thread = self._others.holders[identity_of(value)]
        return UnsafeReplay(f"its forward and the thread {thread} can both reach {what}")

    def _refuse_unless_new(self, frame: FrameType) -> None:
        if id(iterator := frame.f_locals[frame.f_code.co_varnames[0]]) in self._reach.found:
            raise UnsafeReplay(f"its forward draws from an iterator, a {type(iterator).__name__}")
        self._follow(frame)

    def _note_import(self, _frame: FrameType) -> None:
        self._imports += 1

    def _check_builtin(self, frame: FrameType, callee: Any) -> None:
        owner: Any = getattr(callee, "__self__", None)
        if (kind := type(owner)) is ModuleType:
            if (name := callee.__name__) in _SYSTEM_CALLS and owner.__name__ in _SYSTEM:
                self._refuse_unless_a_librarys(f"calls {name}", frame)
        elif kind.__module__ in _OUTWARD:
            self._refuse_unless_a_librarys(f"uses {package_of(kind.__module__)}", frame)
        elif callee.__name__ in _WRITES:
            is_own_buffer = issubclass(kind, io.BytesIO | io.StringIO)  # an older one is refused
            if not is_own_buffer or owner in (sys.stdout, sys.stderr):
                self._refuse_unless_a_librarys("writes to a file", frame)

    def _refuse_unless_a_librarys(self, effect: str, innermost: FrameType) -> None:
        """Refuse the user's effects only: torch and Triton read sources and build kernels."""
        for frame, line in () if self._imports else traceback.walk_stack(innermost):
            package = package_of(home := frame.f_globals.get("__name__"))
            is_save = home == "torch.serialization"
            if package in ("torch", "triton", "dist_medoid", "warnings") and not is_save:
                return
            if package not in LIBRARIES:
                place = f"{Path(frame.f_code.co_filename).name}:{line}"
                raise UnsafeReplay(f"its forward {effect} at {place}, which can't be undone")

    def _variables_of_raiser(self, error: BaseException | None) -> set[int]:
        """Spare a hook that raised by its own count. With that put back, it would raise again."""
        if not isinstance(error, Exception) or error.__traceback__ is None:
            return set()
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        code, values, home = frame.f_code, frame.f_locals, frame.f_globals.get("__name__")
        if package_of(home) in LIBRARIES or isinstance(values.get("self"), nn.Module):
            return set()
        self._reach.stored -= names_in(code).globals
        held = [values.get(name) for name in (*code.co_freevars, "self")]
        held += map(frame.f_globals.get, names_in(code).globals)
        functions = [f for f in gc.get_referrers(code) if isinstance(f, FunctionType)]
        held += [cell for function in functions for cell in function.__closure__ or ()]
        return {id(value) for value in held if not isinstance(value, nn.Module)}


def _reseed(generator: Any) -> Callable[[], object]:
    """Seed it, so that all ranks draw alike, and return what undoes that."""
    if isinstance(generator, np.random.Generator):
        undo = partial(setattr, bits := generator.bit_generator, "state", bits.state)
        bits.state = type(bits)(0).state
        return undo
    if isinstance(generator, random.Random):
        undo = partial(generator.setstate, generator.getstate())
    else:
        options = {} if isinstance(generator, torch.Generator) else {"legacy": False}
        undo = partial(generator.set_state, generator.get_state(**options))
    getattr(generator, "manual_seed", generator.seed)(0)
    return undo


def _is_write_only(value: Any) -> bool:
    return issubclass(type(value), io.IOBase) and (value.closed or not value.readable())


def _release(lock: Any) -> None:
    """A replay that was stopped may have left it locked."""
    while lock._is_owned() if hasattr(lock, "_is_owned") else lock.locked():
        lock.release()


def _rebind(owner: Any, kind: Any, name: str, value: object) -> None:
    """Set or delete an attribute without running the owner's code."""
    if issubclass(kind, type):
        put, delete = partial(type.__setattr__, owner, name), partial(type.__delattr__, owner, name)
    elif slot := slots_of(kind).get(name):
        put, delete = partial(slot.__set__, owner), partial(slot.__delete__, owner)
    else:
        own = object.__getattribute__(owner, "__dict__")
        put, delete = partial(own.__setitem__, name), partial(own.pop, name)
    delete() if value is _MISSING else put(value)


def _refill(container: Any, items: list[Any]) -> None:
    base, now = base_type(type(container)), items_of(container)  # type: ignore[arg-type]
    if len(now) == len(items) and all(map(operator.is_, now, items)):
        return
    base.clear(container)
    if issubclass(base, dict):
        for key, value in zip(items, items[len(items) // 2 :], strict=False):
            base.__setitem__(container, key, value)
    else:
        (base.update if base is set else base.extend)(container, items)
