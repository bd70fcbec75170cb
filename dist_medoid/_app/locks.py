"""Keeping other processes out of a folder, with a lock that a killed process does not keep."""

import errno
import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, LeaseCompromise, SoftFileLease, Timeout

from .errors import UserError
from .files import writing

log = logging.getLogger(__name__)
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
_LEASE_SECONDS = 30


@contextmanager
def exclusive(folder: Path, name: str = ".lock", patience: float = 3) -> Iterator[None]:
    """Hold `folder`, after waiting up to `patience` seconds for it, or for ever if that is -1."""
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock = _flock(folder / name, patience) or _lease(folder / name, patience)
        except Timeout:
            raise UserError(f"another process is writing to {folder}") from None
    try:
        yield
    finally:
        lock.release()


def is_held(folder: Path, name: str = ".lock") -> bool:
    with suppress(OSError):
        return time.time() - _lease_path(folder / name).stat().st_mtime < _LEASE_SECONDS
    try:
        if (folder / name).exists() and (lock := _flock(folder / name, 0)):
            lock.release()
    except OSError as error:  # which may also mean that we can only read the folder
        return isinstance(error, Timeout)
    return False


def _flock(path: Path, patience: float) -> BaseFileLock | None:
    """Take the kernel's lock. None if the file system has none, as on some Lustre and NFS."""
    # filelock's own fallback is a marker, which would outlive a job killed on another node.
    lock = FileLock(path, fallback_to_soft=False)
    try:
        lock.acquire(timeout=patience)
    except OSError as error:
        if error.errno in _NO_FLOCK:
            return None
        raise
    return lock


def _lease(path: Path, patience: float) -> BaseFileLock:
    """Take a lock file that expires unless its holder keeps touching it."""
    lease = SoftFileLease(
        _lease_path(path), lease_duration=_LEASE_SECONDS, on_compromise=_exit_if_taken_over
    )
    lease.acquire(timeout=patience + _LEASE_SECONDS if patience > 0 else patience)
    return lease


def _lease_path(path: Path) -> Path:
    return path.with_name(f"{path.name}.lease")


def _exit_if_taken_over(loss: LeaseCompromise) -> None:
    if loss.reason != "refresh-failed":  # a slow disk alone is no reason to end a run
        log.error("error: another process has taken over %s", Path(loss.lock_file).parent)
        os._exit(2)
