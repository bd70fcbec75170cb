"""Keeping a replay apart from the job's signal handlers and other threads."""

import _signal  # type: ignore[import-not-found]
import contextvars
import gc
import operator
import random
import signal
import sys
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar

import numpy as np
import torch

from .._model.tensors import plain_view
from .reach import LIBRARIES, Globals, Reach, names_in, package_of
from .tensor_journal import storage_of

T = TypeVar("T")
# A thread that is in one of these waits for the replay.
_WAITS = ("run_alone", "_engine_run_backward")


def run_alone(executor: Executor, work: Callable[[], T]) -> T:
    """Run `work` on the executor's thread. Signal handlers wait for it, as for a long kernel."""
    start, end, context = threading.Lock(), threading.Lock(), contextvars.copy_context()
    mask, is_wanted = signal.pthread_sigmask(signal.SIG_BLOCK, []), True

    def run() -> Any:
        try:
            start.acquire()
            return context.run(work) if is_wanted else None
        finally:
            end.release()

    start.acquire()
    end.acquire()
    block, unblock = (
        partial(_signal.pthread_sigmask, signal.SIG_SETMASK, signals)
        for signals in (signal.valid_signals(), mask)
    )
    try:
        done = executor.submit(run)
        # In one call of C functions, since a handler may run between any two bytecodes.
        list(map(operator.methodcaller("__call__"), [block, start.release, end.acquire, unblock]))
    except BaseException:  # from a handler, before the work or after it
        is_wanted = False
        unblock()
        start.release()
        raise
    return done.result()  # type: ignore[no-any-return]


class OtherThreads:
    """What the other threads can get at, by the functions that they are in and those they name."""

    def __init__(self) -> None:
        self.holders: dict[int, str] = {}  # a thread's name, by `identity_of` an object
        self.stored: set[str] = set()
        self.random_user = ""  # one that may draw from a global random generator
        is_collecting = gc.isenabled()
        gc.disable()  # in Python 3.11, a collection within this call can deadlock
        frames = sys._current_frames()
        if is_collecting:
            gc.enable()
        del frames[threading.get_ident()]
        for thread in threading.enumerate():
            if (top := frames.get(thread.ident or 0)) and top.f_code.co_name not in _WAITS:
                self._add(thread, [frame for frame, _ in traceback.walk_stack(top)])

    def _add(self, thread: threading.Thread, frames: list[Any]) -> None:
        frames = [f for f in frames if package_of(f.f_globals.get("__name__")) != "dist_medoid"]
        waiting = [(frame.f_code, frame.f_globals) for frame in frames]

        def visit(value: Any, _attributes: object) -> None:
            self.holders[identity_of(value)] = thread.name
            if type(value) is FunctionType and _is_users(value.__code__, value.__globals__):
                waiting.append((value.__code__, value.__globals__))

        reach = Reach(visit)
        for frame in frames:
            reach.add(*(frame.f_locals.values() if frame.f_code.co_name != "<module>" else ()))
        if thread is threading.main_thread():
            reach.add(*map(signal.getsignal, signal.valid_signals()))
        while waiting:
            code, globals_ = waiting.pop()
            reach.follow(code, globals_)
            if _is_users(code, globals_):
                waiting += [
                    (inner, globals_) for inner in code.co_consts if type(inner) is CodeType
                ]
                self.random_user = thread.name if _may_draw(code, globals_) else self.random_user
        self.stored |= reach.stored


def identity_of(value: Any) -> int:
    """The same for views of one array, and for a module and its functions' globals."""
    while issubclass(type(value), np.ndarray) and value.base is not None:
        value = value.base
    if (view := plain_view(value)) is not None:
        return storage_of(view)
    return id(vars(value) if issubclass(type(value), (Globals, ModuleType)) else value)


def _is_users(code: CodeType, globals_: dict[str, Any]) -> bool:
    is_installed = "-packages" in code.co_filename
    return not is_installed and package_of(globals_.get("__name__")) not in LIBRARIES


def _may_draw(code: CodeType, globals_: dict[str, Any]) -> bool:
    modules = {id(globals_.get(name)) for name in names_in(code).globals}
    names_one = any(name.startswith("rand") for name in code.co_names)
    return names_one and not modules.isdisjoint(map(id, (random, np, torch)))
