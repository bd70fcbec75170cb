"""Where a thread is, in words that its user knows. It imports no torch.

Stacks come from faulthandler, which also writes them when a process aborts. It takes no lock,
whereas `sys._current_frames` can deadlock Python 3.11.
"""

import faulthandler
import os
import re
import tempfile
from collections.abc import Sequence
from typing import NamedTuple

Frame = tuple[str, int, str]  # a file, a line and a function. A stack has its innermost first

_THREAD = re.compile(r"^(Current thread|Thread) (0x[0-9a-f]+).*\n((?:  .*\n)*)", re.MULTILINE)
_FRAME = re.compile(r'File "(.*)", line (\d+),? in (.*)')
_INSTALLED = re.compile(r"/(site|dist)-packages/")  # by name, since environments may be layered
_PYTHON = re.compile(r"^<(frozen|string)|/python3\.\d+t?/(?!(site|dist)-packages/)")
_LIBRARY = re.compile(
    r"-packages/((torch|numpy|tqdm|rich)/|typing_extensions)|/pytorch/torch/"
    r"|/dist_medoid/(_|integrations/)"
)
_OURS = re.compile(r"/dist_medoid/(?!_inject)")
_WAITS = re.compile(r"/torch/(distributed/(?!checkpoint|elastic)|nn/parallel/)|/_exchanges/")
_PASSES_ON = re.compile(r"/torch/(_ops|_library|_compile|autograd/function|_dynamo/eval_frame)\b")
_NAMELESS = re.compile(r"comp>$|^__torch_function__$")  # their callers tell more
_WRAPPERS = {"wrapper", "wrapped_fn", "inner"}


class Location(NamedTuple):
    """A stack, as a person would tell of it."""

    line: str = "? (?)"  # the user's own, as in "train (train.py:24)"
    call: str = ""  # into torch, from the code that is not torch's
    framework: str = ""  # the innermost line of another package, if one is running
    is_in_collective: bool = False
    is_in_loader: bool = False
    collective: str = ""  # that the call has led to, where the stack shows it

    def __str__(self) -> str:
        text = self.framework or self.line
        if self.is_in_collective and self.call:
            function, _, place = text.partition(" ")
            if function not in ("<module>", self.call):
                place = f"{place[:-1]}, in {function})"
            inner = "" if self.collective in ("", self.call) else f"{self.collective}, from "
            text = f"{inner}{self.call} {place}"
        return f"{text}, under {self.line}" if self.framework else text


def stack_of(thread: int) -> list[Frame]:
    """Where that thread of this process is now."""
    # In memory if it can be, since the disk may be what is full or hangs.
    in_memory = getattr(os, "memfd_create", None)
    with os.fdopen(in_memory("stacks"), "w+b") if in_memory else tempfile.TemporaryFile() as file:
        faulthandler.dump_traceback(file)
        file.seek(0)
        return read_dump(file.read().decode(errors="replace"), thread)


def read_dump(text: str, thread: int) -> list[Frame]:
    """One thread's stack, from the last of faulthandler's dumps in `text`."""
    own = [frames for _, ident, frames in _THREAD.findall(text) if int(ident, 16) == thread]
    return frames_in(own[-1]) if own else []


def frames_in(text: str) -> list[Frame]:
    """The frames of a dump or of a printed traceback, in their order there."""
    return [(file, int(line), function) for file, line, function in _FRAME.findall(text)]


def locate(stack: Sequence[Frame]) -> Location:
    """Tell the user's own line from a framework's, and both from torch's."""
    stack = [f for f in stack if not (_PYTHON.search(f[0]) or _NAMELESS.search(f[2]))]
    files = [file for file, _, _ in stack]
    outside = [i for i, file in enumerate(files) if not _LIBRARY.search(file)]
    outside = outside or [i for i, file in enumerate(files) if "/dist_medoid/_app/" in file]
    if not outside:
        return Location()
    own = next((i for i in outside if not _INSTALLED.search(files[i])), outside[0])
    # A framework's call into us is a hook, whose name the user has never seen.
    is_hook = any(_OURS.search(file) for file in files[: outside[0]])
    calls = [_name_of(frame) for frame in stack[: own if is_hook else outside[0]]]
    waits = bool(_WAITS.search(next((file for file in files if not _PASSES_ON.search(file)), "")))
    is_named = files[0].endswith("distributed_c10d.py") and stack[0][2][0] != "_"
    return Location(
        _describe(stack[own]),
        next((name for name in calls[::-1] if name[0] not in "_<" and name not in _WRAPPERS), ""),
        "" if own == outside[0] or (is_hook and waits) else _describe(stack[outside[0]]),
        waits,
        any("/torch/utils/data/" in file for file in files),
        stack[0][2] if is_named and not any("/_exchanges/" in file for file in files) else "",
    )


def _describe(frame: Frame) -> str:
    file, line, function = frame
    return f"{function} ({file.rpartition('/')[2]}:{line})"


def _name_of(frame: Frame) -> str:
    """As the user called it. torch runs an optimizer's hooks, and so ours, from a wrapper."""
    file, _, function = frame
    return "step" if function == "wrapper" and file.endswith("optim/optimizer.py") else function
