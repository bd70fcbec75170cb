"""Writing files that are never seen half-written, and keeping a folder small. No torch."""

import errno
import os
from contextlib import suppress
from pathlib import Path

_FEWEST_FILES = 4


def replace_file(path: Path, content: bytes | memoryview, *, durable: bool = False) -> None:
    """Write a whole file, or leave the old one. A `durable` one also outlasts a loss of power."""
    # By process, since several hosts may be writing to one shared disk.
    partial = path.with_name(f".{path.name}.{os.urandom(4).hex()}.partial")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with partial.open("wb") as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def append_lines(path: Path, lines: bytes) -> int:
    """Add all of them or none, on a line of their own. Returns the size that the file had."""
    with path.open("a+b", buffering=0) as file:
        size = file.seek(0, os.SEEK_END)
        if size and os.pread(file.fileno(), 1, size - 1) != b"\n":  # a killed writer tore it
            lines = b"\n" + lines
        if file.write(lines) < len(lines):
            file.truncate(size)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    return size


def keep_newest(folder: Path, pattern: str, most_files: int, most_bytes: int) -> None:
    """Delete the oldest files that are over either limit. A few stay at any size."""
    found = []
    for path in folder.glob(pattern):
        with suppress(FileNotFoundError):  # another rank may be tidying too
            found.append((path.stat(), path))
    found.sort(key=lambda pair: -pair[0].st_mtime_ns)
    total = 0
    for count, (status, path) in enumerate(found, 1):
        total += status.st_size
        if count > most_files or (count > _FEWEST_FILES and total > most_bytes):
            path.unlink(missing_ok=True)
