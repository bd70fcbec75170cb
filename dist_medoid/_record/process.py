"""What a process records of its own life: joining a group, an error, its end, and its children's.

`_inject/startup/sitecustomize.py` calls each `on_` function. None of them raises or warns.
"""

import atexit
import inspect
import json
import os
import socket
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from .._inject import Injection
from . import EXIT, STATE, memory
from .writer import RecordWriter, stem_of

_MOST_FRAMES, _MOST_CHARACTERS = 40, 600
_own: list[RecordWriter | None] = []  # once it has been tried
before_the_end: list[Callable[[], None]] = []


def own_record() -> RecordWriter | None:
    """This process's, begun on the first call. None if it can write nowhere."""
    if not _own:
        _own.append(None)
        with suppress(Exception):
            if (folder := Injection.of_this_process().folder) is not None:
                host = os.environ.get("DIST_MEDOID_HOST") or socket.gethostname()
                _own[0] = record = RecordWriter(Path(folder), host)
                record.start |= _place_by_environment()
                record.flush()  # at once, since it may soon be killed
                atexit.register(_end)
    return _own[0]


@contextmanager
def on_join(stock: Callable[..., Any], *args: Any, **kwargs: Any) -> Iterator[None]:
    """Around `init_process_group`, which may itself be what hangs."""
    with suppress(Exception):
        given = inspect.signature(stock).bind(*args, **kwargs).arguments
        place = _place_by_environment(given.get("init_method"))
        place |= {ours: given[key] for key, ours in _NAMES.items() if given.get(key, -1) >= 0}
        timeout = given.get("timeout")
        _update_start(place | {"timeout": timeout.total_seconds() if timeout else 600})
    yield
    with suppress(Exception):
        dist = sys.modules["torch.distributed"]
        _update_start({"rank": dist.get_rank(), "size": dist.get_world_size()})


_NAMES = {"rank": "rank", "world_size": "size"}


@contextmanager
def on_leave(*_: Any, **__: Any) -> Iterator[None]:
    """Around `destroy_process_group` and `sys.exit`, which a loop may call as it handles an error.

    The other ranks then fail, and the launcher may end this one before it has shown that error.
    """
    on_error(sys.exc_info()[1])
    yield


@contextmanager
def on_run(*_: Any, **__: Any) -> Iterator[None]:
    """Around a whole process of `multiprocessing`, which catches its error, and has no atexit."""
    try:
        yield
    except BaseException as error:
        on_error(error)
        raise
    finally:
        _end()


def on_error(error: BaseException | None) -> None:
    """Note an error that may be the process's last."""
    while isinstance(error, SystemExit) and error.code:
        error = error.__context__
    if error is None or isinstance(error, SystemExit) or (record := own_record()) is None:
        return
    with suppress(Exception):
        chain = [error]  # a framework raises its own error from the one that tells why
        while (cause := chain[0].__cause__) is not None and cause not in chain:
            chain.insert(0, cause)
        text, root = str(error), f"{type(chain[0]).__name__}: {chain[0]}"[:_MOST_CHARACTERS]
        frames = [f for each in chain for f in list(traceback.walk_tb(each.__traceback__))[::-1]]
        stack = [(f.f_code.co_filename[-150:], line, f.f_code.co_name) for f, line in frames]
        is_torchs = ["/torch/" in file for file, _, _ in stack]  # its long runs would fill the room
        stack = [frame for i, frame in enumerate(stack) if i < 10 or not all(is_torchs[i : i + 5])]
        stack[_MOST_FRAMES // 2 : -_MOST_FRAMES // 2] = []
        if len(text) > 2 * _MOST_CHARACTERS:
            text = f"{text[:_MOST_CHARACTERS]} ... {text[-_MOST_CHARACTERS:]}"
        found = {"type": type(error).__name__, "text": text, "stack": stack}
        record.note_error(found | {"cause": root if chain[1:] else ""})


def on_child(pid: int, event: str, number: int) -> None:
    """Note that a child was "sent" a signal, or has "ended" with a code that is not 0."""
    with suppress(Exception):
        folder = Path(Injection.of_this_process().folder or "/nowhere")
        note_child(folder, pid, event, number)


def note_child(folder: Path, pid: int, event: str, number: int) -> None:
    for state in sorted(folder.glob(f"{stem_of(pid)}-*{STATE}"))[-1:]:
        line = {"kind": event, "number": number, "time": time.time(), "kills": memory.kills()}
        with state.with_suffix(EXIT).open("a") as file:
            file.write(f"{json.dumps(line)}\n")


def _place_by_environment(address: str | None = None) -> dict[str, Any]:
    """Which job this is, and which of its ranks, as far as its launcher has said."""
    env, job = os.environ, [None if address == "env://" else address]
    job += map(env.get, ("MASTER_ADDR", "MASTER_PORT", "TORCHELASTIC_RUN_ID"))
    if env.get("LOCAL_WORLD_SIZE") == env.get("WORLD_SIZE"):  # hosts differ in this count
        job.append(env.get("TORCHELASTIC_RESTART_COUNT"))
    found = {key: env.get(name, "") for key, name in [("rank", "RANK"), ("size", "WORLD_SIZE")]}
    numbers = {key: int(text) for key, text in found.items() if text.isdecimal()}
    return {"job": " ".join(filter(None, job)), **numbers}


def _update_start(changes: dict[str, Any]) -> None:
    if (record := own_record()) is not None:
        record.start |= changes | {"has_joined": True}
        record.flush(record.start)


def _end() -> None:
    if _own and (record := _own[0]) is not None:
        # Python sets this before it calls an excepthook, which may be the job's own.
        on_error(getattr(sys, "last_value", None))
        for action in before_the_end:
            with suppress(Exception):
                action()
        record.flush({"kind": "end"})


def _after_fork() -> None:
    """A loader's worker inherits the rank's files, and is no rank."""
    if _own and (record := _own.pop()) is not None:
        with suppress(Exception):
            record.abandon()
    before_the_end.clear()


os.register_at_fork(after_in_child=_after_fork)
