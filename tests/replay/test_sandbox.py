"""What a replay's Python changes is put back or refused, and what others change stands."""

import array
import csv
import functools
import heapq
import importlib
import io
import itertools
import os
import pickle
import queue
import random
import signal
import sys
import threading
import time
import warnings
import weakref
import zlib
from collections import OrderedDict, deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest
from torch import nn

from dist_medoid._replay import sandbox as sandboxing
from dist_medoid._replay.sandbox import Sandbox, UnsafeReplay
from dist_medoid._replay.threads import run_alone

COUNT = 0


def replay(forward):
    def work():
        with Sandbox(save_tensor=id) as sandbox:
            sandbox.save(forward)
            with sandbox.watching():
                return forward()

    with ThreadPoolExecutor(1) as executor:
        return run_alone(executor, work)


@dataclass(slots=True)
class Slotted:
    count: int = 0


class Lazy:
    @functools.cached_property
    def table(self):
        return [1]


def state():
    return SimpleNamespace(
        count=0,
        slotted=Slotted(),
        lazy=Lazy(),
        table=[[] for _ in range(5000)],
        meters=SimpleNamespace(train_norms=[]),
        groups=[SimpleNamespace(train_norms=[])],
        heap=[2, 3],
        ordered=OrderedDict(a=1, b=2),
        window=deque([1, 2], maxlen=2),
        numbers=array.array("i", [1]),
        large=np.zeros(17 << 20, np.uint8),
        boxes=np.array([{}]),
        dice=random.Random(5),
    )


MODE = "train"
CHANGES = {
    "attribute": "s.count += 1",
    "new attribute": "s.other = 1",
    "deleted attribute": "del s.count",
    "slot": "s.slotted.count += 1",
    "cached property": "s.lazy.table",
    "long table": "s.table[4999].append(1)",
    "built name": "getattr(s.meters, f'{MODE}_norms').append(1)",
    "built name in a list": "getattr(s.groups[0], MODE + '_norms').append(1)",
    "built name, assigned": "setattr(s.meters, MODE + '_norms', 1)",
    "vars": "vars(s.meters)[MODE] = 1",
    "C function": "heapq.heappush(s.heap, 1)",
    "order": "s.ordered.move_to_end('a')",
    "deque": "s.window.append(3)",
    "array": "s.numbers.append(2)",
    "ufunc.at": "np.add.at(s.large, [0], 1)",
    "array of objects": "s.boxes[0]['seen'] = 1",
    "generator": "s.dice.random()",
}


@pytest.mark.parametrize("statement", CHANGES.values(), ids=CHANGES)
def test_a_change_is_put_back(statement):
    names = {"__name__": "script", "s": state(), "MODE": MODE, "heapq": heapq, "np": np}
    exec(f"def forward():\n    {statement}", names)

    def contents():
        return {name: zlib.crc32(pickle.dumps(held)) for name, held in vars(names["s"]).items()}

    before = contents()
    replay(names["forward"])
    assert contents() == before
    names["forward"]()
    assert contents() != before


def test_globals_closures_and_classes_are_put_back():
    calls, kind = 0, type("Counter", (), {"old": 0})

    def forward():
        global COUNT
        nonlocal calls
        COUNT, calls, kind.old, kind.new = 1, 1, 1, 1
        globals()[MODE + "ed"] = True

    replay(forward)
    assert [COUNT, calls, kind.old] == [0, 0, 0]
    assert not hasattr(kind, "new")
    assert "trained" not in globals()


@pytest.mark.parametrize("is_loaded", [True, False])
@pytest.mark.parametrize(
    "statement",
    [
        "import schedules.warm; schedules.warm.seen.append(1)",
        "from schedules import warm; warm.seen = [1]",
        "from schedules.warm import seen; seen.append(1)",
        "from .warm import seen; seen.append(1)",
        "importlib.import_module('.'.join(PATH)).seen.append(1)",
    ],
)
def test_a_module_that_is_imported_locally_is_put_back(tmp_path, monkeypatch, statement, is_loaded):
    (tmp_path / "warm.py").write_text("seen = []")
    (package := ModuleType("schedules")).__path__ = [str(tmp_path)]
    monkeypatch.setitem(sys.modules, "schedules", package)
    names = {"__name__": "schedules.net", "importlib": importlib, "PATH": ["schedules", "warm"]}
    exec(f"def forward():\n    {statement}", names | {"__package__": "schedules"}, names)
    if is_loaded:
        importlib.import_module("schedules.warm")
    replay(names["forward"])
    assert sys.modules.pop("schedules.warm").seen == []


@pytest.mark.parametrize("is_filled", [True, False])
@pytest.mark.parametrize("size", [None, 8])
def test_a_cached_singleton_is_put_back(size, is_filled):
    singleton = functools.lru_cache(size)(lambda: {"calls": 0})
    if is_filled:
        singleton()
    replay(lambda: singleton().update(calls=1))
    assert singleton() == {"calls": 0}


def test_what_a_weak_reference_or_a_context_variable_holds_is_put_back():
    held, seen = Lazy(), []
    reference, variable = weakref.ref(held), ContextVar("seen")
    variable.set(seen)

    def forward():
        reference().count = 1
        variable.get().append(1)

    replay(forward)
    assert vars(held) == {}
    assert seen == []


def test_a_hook_for_all_modules_is_put_back():
    seen, layer = [], nn.Identity()
    with nn.modules.module.register_module_forward_hook(lambda *_: seen.append(1)):
        assert replay(lambda: layer(5)) == 5
    assert seen == []


EFFECTS = {
    "csv.writer": ("rows.writerow([1])", "writes to a file"),
    "tofile": ("np.ones(1).tofile(path)", "writes to a file"),
    "ndarray.dump": ("np.ones(1).dump(path)", "writes to a file"),
    "np.save": ("np.save(path, [1])", "calls open"),
    "pickle": ("pickle.dump(1, log)", "calls dump"),
    "remove": ("os.remove(path)", "calls remove"),
    "SimpleQueue": ("outbox.put(1)", "uses _queue"),
    "read": ("next(lines)", "may draw from an iterator, a StringIO"),
    "count": ("next(ticks)", "may draw from an iterator, a count"),
    "memmap": ("mapped.fill(1)", "a file that is mapped for writing"),
    "Event": ("event.wait()", "meets another thread"),
    "Semaphore": ("with taken: pass", "meets another thread"),
}


@pytest.mark.parametrize(("statement", "reason"), EFFECTS.values(), ids=EFFECTS)
def test_what_cannot_be_undone_is_refused_before_it_happens(tmp_path, statement, reason):
    with (path := tmp_path / "log.npy").open("w") as log:
        names = {"__name__": "script", "np": np, "os": os, "pickle": pickle, "path": str(path)}
        names |= {"log": log, "rows": csv.writer(log), "outbox": queue.SimpleQueue()}
        names |= {"lines": io.StringIO("a\n"), "ticks": itertools.count()}
        names |= {"mapped": np.memmap(tmp_path / "table", mode="w+", shape=1)}
        names |= {"event": threading.Event(), "taken": threading.Semaphore(0)}
        exec(f"def forward():\n    {statement}", names)
        with pytest.raises(UnsafeReplay, match=reason):
            replay(names["forward"])
    assert path.read_bytes() == b""
    assert names["outbox"].empty()
    assert names["lines"].tell() == 0
    assert next(names["ticks"]) == 0


def test_more_state_than_can_be_saved_is_refused(monkeypatch):
    monkeypatch.setattr(sandboxing, "_MOST_BYTES", 1 << 20)
    table = np.zeros(1 << 20)
    with pytest.raises(UnsafeReplay, match="more state than can be saved"):
        replay(lambda: table.fill(1))
    assert not table.any()


def test_an_array_stays_writable():
    table = np.zeros(17 << 20, np.uint8)
    assert replay(lambda: table.flags.writeable)


@pytest.mark.parametrize("make", [threading.Lock, threading.RLock])
def test_a_lock_is_taken_only_if_it_is_free_and_is_left_free(make):
    lock = make()
    with lock, pytest.raises(UnsafeReplay, match="a lock that is held"):
        replay(lambda: lock.acquire(timeout=5))
    assert replay(lambda: lock.acquire())
    assert lock.acquire(blocking=False)


@contextmanager
def handling(handler):
    before = signal.signal(signal.SIGUSR1, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGUSR1, before)


def signalling():
    """A function that sends the signal, and leaves a handler the time to run."""
    main = threading.main_thread().ident
    return lambda: (signal.pthread_kill(main, signal.SIGUSR1), time.sleep(0.02))


def test_a_handlers_writes_stand_even_where_the_forward_writes_too():
    args, send = SimpleNamespace(count=0, seen=[]), signalling()

    def count(step):
        args.count += step
        args.seen.append(step)

    with handling(lambda *_: count(10)):
        replay(lambda: (count(1), send(), count(1)))
    assert args.count == 10
    assert args.seen == [10]
    assert signal.pthread_sigmask(signal.SIG_BLOCK, []) == set()


def test_a_handler_raises_once_all_is_put_back():
    seen, send = [], signalling()
    with handling(signal.default_int_handler), pytest.raises(KeyboardInterrupt):
        replay(lambda: (seen.append(1), send(), seen.append(2)))
    assert seen == []
    assert signal.pthread_sigmask(signal.SIG_BLOCK, []) == set()


@contextmanager
def beside(work):
    """Gives a function that has another thread do `work`, and waits for it, unseen."""
    (asked, ask), (answered, answer) = os.pipe(), os.pipe()

    def serve():
        if os.read(asked, 1):
            work()
            os.write(answer, b"x")

    (thread := threading.Thread(target=serve, name="watchdog")).start()
    try:
        yield lambda: (os.writev(ask, [b"x"]), os.readv(answered, [bytearray(1)]))
    finally:
        os.close(ask)
        thread.join()
        for descriptor in (asked, answered, answer):
            os.close(descriptor)


def test_a_threads_flag_stands_beside_the_forwards_own_counter():
    args = SimpleNamespace(stop=False, calls=0)

    def stop():
        args.stop = True

    def forward():
        args.calls += 1 + args.stop
        let_it_run()

    with beside(stop) as let_it_run:
        replay(forward)
    assert vars(args) == {"stop": True, "calls": 0}


@pytest.mark.parametrize(
    ("theirs", "ours", "shared"),
    [
        ("s.count += 1", "s.count += 1", "the variable count"),
        ("global n; n += 1", "global n; n += 1", "the variable n"),
        ("s.count += 1", "setattr(s, NAME, 1)", "a SimpleNamespace"),
        ("s.heap.append(1)", "s.heap.append(1)", "a list"),
        ("view.fill(1)", "s.large.sum()", "a ndarray"),
        ("with lock: pass", "with lock: pass", "a lock"),
        ("layer(1)", "layer(1)", "a Identity"),
    ],
)
def test_state_that_a_thread_may_change_too_is_refused(theirs, ours, shared):
    names = {"__name__": "script", "s": (s := state()), "view": s.large[:4], "n": 0}
    names |= {"NAME": "count", "lock": threading.Lock(), "layer": nn.Identity()}
    exec(f"def work():\n    {theirs}\ndef forward():\n    {ours}", names)
    with beside(names["work"]), pytest.raises(UnsafeReplay) as refusal:
        replay(names["forward"])
    assert str(refusal.value) == f"its forward and the thread watchdog can both reach {shared}"
    assert [s.count, names["n"], s.heap] == [0, 0, [2, 3]]


def test_the_generators_are_not_seeded_under_a_thread_that_draws():
    with beside(lambda: np.random.rand()), pytest.raises(UnsafeReplay, match="watchdog may draw"):
        replay(int)


def test_only_the_replays_own_warnings_are_hidden():
    with (
        warnings.catch_warnings(record=True) as said,
        beside(lambda: warnings.warn("theirs", stacklevel=1)) as let_it_run,
    ):
        warnings.simplefilter("always")
        replay(lambda: (warnings.warn("ours", stacklevel=1), let_it_run()))
    assert [str(warning.message) for warning in said] == ["theirs"]
