"""Downloading CIFAR once: under a lock, resumably, checked, and renamed into place."""

import hashlib
import http.client
import logging
import time
import urllib.error
import urllib.request
from contextlib import suppress
from email.utils import parsedate_to_datetime
from pathlib import Path

from tqdm import tqdm

from ..errors import UserError
from ..files import writing
from ..locks import exclusive
from .dataset import check_size

log = logging.getLogger(__name__)

_HOME = "https://www.cs.toronto.edu/~kriz"
ARCHIVES = {  # with the MD5 sums that their authors publish
    "cifar10": ("cifar-10-python.tar.gz", "c58f30108f718f92721af3b95e74349a"),
    "cifar100": ("cifar-100-python.tar.gz", "eb9058c3a382ffc7106e4002c42a8d85"),
}
_PAUSES = (1, 2, 4, 8)  # seconds after each try in a row that gains nothing
_LONGEST_PAUSE, _SILENT_SECONDS = 600, 60


def download_cifar(name: str, folder: Path, mirror: str | None) -> Path:
    filename, md5 = ARCHIVES[name]
    path, url = folder / filename, f"{(mirror or _HOME).rstrip('/')}/{filename}"
    if path.exists():
        return path
    with exclusive(folder, f".{filename}.lock", patience=-1):
        if path.exists():  # another rank was quicker
            return path
        log.info("downloading %s to %s", url, folder)
        partial = folder / f".{filename}.partial"
        _fetch(url, partial)
        found = hashlib.md5(partial.read_bytes(), usedforsecurity=False)
        if found.hexdigest() != md5:
            partial.unlink()
            raise UserError(f"{url} has checksum {found.hexdigest()}, not {name}'s {md5}")
        partial.replace(path)
    return path


def _fetch(url: str, partial: Path) -> None:
    most, pauses = _size(partial), iter(_PAUSES)
    while True:
        try:
            return _fetch_the_rest(url, partial)
        except (OSError, http.client.HTTPException) as error:
            status = error.code if isinstance(error, urllib.error.HTTPError) else 0
            if status == 416:
                return None  # nothing is left to fetch
            cause, asked = str(error), _retry_after(error)
        pause: float | None = next(pauses, None)
        if _size(partial) > most:  # against the most so far, since some servers start again
            most, pauses, pause = _size(partial), iter(_PAUSES), 0
        is_final = 400 <= status < 500 and status not in (408, 429)
        if pause is None or is_final or asked > _LONGEST_PAUSE:
            wait = f" (it asks for a pause of {asked:.0f} s)" if asked else ""
            raise UserError(
                f"can't download {url}: {cause}{wait}. Try again to resume, or use "
                "--data-mirror URL, or give --data the path of a copy."
            )
        if pause := max(pause, asked):
            log.info("%s; trying again in %.0f s", cause, pause)
            time.sleep(pause)


def _retry_after(error: Exception) -> float:
    """Return the seconds that the server asks us to wait, given as a number or as a date."""
    text = str(getattr(error, "headers", {}).get("Retry-After", "")).strip()
    with suppress(ValueError):
        if text.isdecimal():
            return int(text)
        return max(parsedate_to_datetime(text).timestamp() - time.time(), 0)
    return 0


def _size(partial: Path) -> int:
    return partial.stat().st_size if partial.exists() else 0


def _fetch_the_rest(url: str, partial: Path) -> None:
    have = _size(partial)
    request = urllib.request.Request(url, headers={"Range": f"bytes={have}-"} if have else {})
    with urllib.request.urlopen(request, timeout=_SILENT_SECONDS) as response:
        have = have if response.status == 206 else 0
        total = None if response.length is None else have + response.length
        check_size(url, total or 0)
        bar = tqdm(total=total, initial=have, unit="B", unit_scale=True, leave=False, disable=None)
        with partial.open("ab" if have else "wb") as file, bar:
            while block := response.read1(1 << 16):
                have += len(block)
                check_size(url, have)
                with writing(partial):
                    file.write(block)
                    file.flush()
                bar.update(len(block))
    if total is not None and have < total:
        raise ConnectionError(f"the connection closed after {have} of {total} bytes")
