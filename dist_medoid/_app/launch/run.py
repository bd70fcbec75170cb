"""`dist-medoid run`: any command, whose processes keep records that are judged here."""

import json
import logging
import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..._files import replace_file
from ..._incident import name_of_start
from ..._inject import Injection
from ..._notices import is_strict
from ..._record import RECORDS, STATE
from ..._record.process import note_child
from ..console import one_line
from ..errors import UserError
from ..incidents.contents import FolderContents
from ..incidents.summary import describe, untold, verdict
from ..records.reader import Records
from ..records.verdict import store_ending
from .attaching import Attaching
from .signals import is_stop_pending, signals_held, wait_for

_HIDDEN = ".dist-medoid"
_POLL_SECONDS, _MOST_SECONDS_TO_FINISH = 0.5, 60
_MOST_LISTED = 10
_NOTHING = (
    "found no model in training, so nothing was watched or protected. It looks in the command's "
    "Python processes for DDP, FSDP, DeepSpeed, or a torch optimizer that takes a few steps. Those "
    "processes must inherit PYTHONPATH, and not run with -E, -I or -S."
)


def run(command: Sequence[str], attaching: Attaching) -> int:
    """Gives the command's exit code, as a shell would."""
    with signals_held() as release:
        watch = Watch(attaching)
        try:
            # With all open files, as a command that a shell starts has them.
            child = subprocess.Popen(
                command, env=watch.environment, close_fds=False, preexec_fn=release
            )
        except OSError as error:
            watch.tidy()
            hint = ". To run a script, put python before it" if command[0].endswith(".py") else ""
            raise UserError(f"can't run {command[0]}: {error.strerror}{hint}") from None
        watch.begin()
        code = wait_for(child, lambda name: watch.injection.leave("signal", name))
        watch.end(code, child.pid)
    return code if code >= 0 else 128 - code


class Watch:
    """Follows one job's records on a thread, and ends with its verdict. It never raises."""

    def __init__(self, attaching: Attaching) -> None:
        self._kept, self._folder = attaching.incidents, _new_folder(attaching.incidents)
        own = self._folder and self._folder / "incidents"
        options = attaching.options(own if attaching.acts_inside else None)
        mode: Any = "attach" if attaching.acts_inside else "measure"
        self.injection = Injection(
            options, None if self._folder is None else str(self._folder), mode
        )
        self._options = attaching.options(own)
        self.injection.leave("options", json.dumps(self._options))
        self.environment = self.injection.added_to(os.environ)
        if self._folder is None:
            what = "no record is kept" if attaching.acts_inside else "the job runs unwatched"
            _say(f"there is no room to write here or in {tempfile.gettempdir()}, so {what}.")
            self.environment = self.environment if attaching.acts_inside else dict(os.environ)
        self._known: set[str] = set()
        with suppress(UserError):
            self._known = (
                {e.id for e in FolderContents.read(self._kept).entries} if self._kept else set()
            )
        self._records = None if self._folder is None else Records(self._folder, is_live=True)
        self._has_ended = threading.Event()
        self._thread = threading.Thread(target=self._follow, name="dist-medoid-judge", daemon=True)

    def begin(self) -> None:
        if self._records is not None:
            self._thread.start()

    def end(self, code: int, pid: int = 0) -> None:
        """The command has ended, with that code."""
        if self._records is None:
            return
        try:
            self.injection.leave("exit", str(code))
            with suppress(OSError):
                note_child(self._records.folder, pid, "ended", code) if code else None
            self._has_ended.set()
            deadline = time.monotonic() + _MOST_SECONDS_TO_FINISH
            while self._thread.is_alive() and time.monotonic() < deadline and not is_stop_pending():
                self._thread.join(0.05)
            for line in self._last_words(self._records.folder):
                _say(line)
            self.tidy()
        except Exception as error:  # the job's exit code matters more
            if is_strict():
                raise
            _say(f"there is no verdict, after an error of our own: {error!r}")

    def tidy(self) -> None:
        """Delete the records, unless the command on another host may still be reading them."""
        if self._records is None:
            return
        self.injection.leave("judged", "yes")
        folders = [self._records.folder, *self._records.others]
        if all(Injection({}, str(folder)).read("judged") for folder in folders):
            for folder in folders:
                shutil.rmtree(folder, ignore_errors=True)
        with suppress(OSError):
            (parent := folders[0].parent).rmdir()
            if parent.parent.name == _HIDDEN and len(list(parent.parent.iterdir())) == 1:
                shutil.rmtree(parent.parent)

    def _follow(self) -> None:
        assert self._records is not None
        handler, log = _Lines(), logging.getLogger("dist_medoid.incidents")
        try:
            while not any(self._records.folder.glob(f"*{STATE}")):
                if self._has_ended.wait(_POLL_SECONDS) and not any(
                    self._records.folder.glob(f"*{STATE}")
                ):
                    return
            with suppress(OSError, AttributeError):  # on Linux it is this thread's alone
                os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), 10)
            import torch  # only now, since a command may train nothing

            from ..records.judge import Judge

            torch.set_num_threads(1)
            log.addHandler(handler)
            log.propagate, judge = False, Judge(self._records, self._options, _say)
            while not self._has_ended.wait(_POLL_SECONDS):
                judge.poll()
            judge.finish()
            self._options = dict(judge.options)
        except Exception as error:
            if is_strict():
                raise
            _say(f"the watching has ended, after an error of our own: {error!r}. The job goes on.")
        finally:
            log.removeHandler(handler)
            log.propagate = True

    def _last_words(self, folder: Path) -> Iterator[str]:
        """Some of this has been said, maybe hours ago, or above a launcher's traceback."""
        notes, records = self.injection, Records(folder)
        if stopped := notes.read("stopped"):
            yield stopped
            return
        for _ in records.read():
            pass
        if self._records is not None and not self._thread.is_alive():  # which has seen all of it
            for stem in records.by_stem.keys() & self._records.by_stem.keys():
                records.by_stem[stem].history = self._records.by_stem[stem].history
        ending = store_ending(records, path := Path(self._options["incidents"]))
        contents = FolderContents.read(path)
        entries = [entry for entry in contents.entries if entry.id not in self._known]
        contents = replace(contents, entries=entries, ending=ending)
        lines = verdict(contents, is_brief=True)
        yield from lines
        for entry in untold(entries[-_MOST_LISTED:], lines):
            if entry.kind != "stalled":  # of which the verdict says all that still matters
                yield describe(entry)
        if entries:
            where = (
                f"See dist-medoid incidents {self._kept}"
                if self._kept
                else "--incidents DIR would keep them"
            )
            yield f"{contents.count:,} incident(s) in all. {where}."
        yield from filter(None, [notes.read("own"), notes.read("unwatched")])
        if not any(record.models for record in records.by_stem.values()):
            if not (ending and ending.has_failed and records.by_stem) and not notes.read(
                "unwatched"
            ):
                yield _NOTHING
        elif (found := contents.coverage()) is not None:
            asked = {"audits": self._options["audit_every"], "drift": self._options["on_drift"]}
            for name, text in found.checks.items():
                if (asked.get(name) and text.startswith("off")) or name == "tail index":
                    yield f"{name}: {text.removeprefix('on, and it is ')}"


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING or "went on" in record.getMessage():
            _say(record.getMessage())


def _say(text: str) -> None:
    """In one write, so that the job's own output does not split it."""
    text = f"{text[:1].lower()}{text[1:]}" if text.startswith("The job") else text
    with suppress(OSError, ValueError):  # its reader may have gone
        sys.stderr.write(f"{one_line(f'dist-medoid: {text}'.replace(chr(10), ' '))}\n")
        sys.stderr.flush()


def _new_folder(kept: Path | None) -> Path | None:
    """For this start's records: where other hosts are likeliest to see it, if there is room."""
    for parent in filter(
        None, [kept, Path(_HIDDEN), Path(tempfile.gettempdir(), f"{_HIDDEN}-{os.getuid()}")]
    ):
        folder = parent.absolute() / RECORDS / name_of_start()
        try:
            replace_file(folder / "options", bytes(1 << 16))  # to see that there is room
            (folder / "incidents").mkdir()
            if parent is not kept:
                (parent / ".gitignore").write_text("*\n")
        except OSError:
            shutil.rmtree(folder, ignore_errors=True)
        else:
            return folder
    return None
