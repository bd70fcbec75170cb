"""Storing how a job ended beside its incidents, or working that out from the records there."""

import json
import tempfile
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ..._files import keep_newest, replace_file
from ..._incident import FORMAT, name_of_start
from ..._record import LINES, RECORDS
from ..incidents.contents import ENDING, Ending, FolderContents
from .ending import find_ending
from .reader import Record, Records

_MOST_ENDINGS = 20
_ALIVE_SECONDS = 10  # since a record last grew


def store_ending(records: Records, folder: Path) -> Ending | None:
    """Find the ending, and keep it in `folder` if that can be written to."""
    if (ending := find_ending(records)) is not None:
        with suppress(OSError):
            content = json.dumps({"format": FORMAT} | ending.model_dump())
            replace_file(folder / f"{ENDING}-{name_of_start()}.json", content.encode())
            keep_newest(folder, f"{ENDING}-*.json", _MOST_ENDINGS, 1 << 20)
    return ending


def with_records(contents: FolderContents, *, has_ended: bool = False) -> FolderContents:
    """Add what the last start's records show, if no command has lived to write that down."""
    starts = [path for path in (contents.path / RECORDS).glob("*") if path.is_dir()]
    if not starts or (records := Records(max(starts, key=_last_written))).notes.read("judged"):
        return contents
    found = contents.entries
    with suppress(ValueError, TypeError), tempfile.TemporaryDirectory() as scratch:
        options = json.loads(records.notes.read("options") or "")
        from .judge import Judge

        Judge(records, options | {"incidents": scratch}, lambda _: None).finish()
        known = {entry.text for entry in found}
        found = found + [
            e for e in FolderContents.read(Path(scratch)).entries if e.text not in known
        ]
    for _ in records.read():
        pass
    ending, ranks = find_ending(records), records.by_stem.values()
    is_running = time.time() - _last_written(records.folder) < _ALIVE_SECONDS
    if (
        is_running
        and not (has_ended or records.notes.read("exit"))
        and any(_may_run(r) for r in ranks)
    ):
        steps = max((record.beat.steps for record in ranks if record.beat), default=0)
        ending = Ending(lines=[f"The job was running just now, after {steps:,} step(s)."])
    return replace(contents, entries=found, ending=ending or contents.ending)


def _may_run(record: Record) -> bool:
    state = record.last_state()
    return not (record.has_ended or state.fault or state.has_had_sigterm or state.from_parent)


def _last_written(folder: Path) -> float:
    with suppress(OSError):
        return max(path.stat().st_mtime for path in (folder, *folder.glob(f"*{LINES}")))
    return 0
