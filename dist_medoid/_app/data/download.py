"""Downloading CIFAR once: under a lock, resumably, checked, and renamed into place."""

import hashlib
import http.client
import logging
import urllib.error
import urllib.request
from pathlib import Path

from tqdm import tqdm

from ..errors import UserError
from ..files import exclusive, writing
from .dataset import check_size

log = logging.getLogger(__name__)

_HOME = "https://www.cs.toronto.edu/~kriz"
ARCHIVES = {  # with the MD5 sums that their authors publish
    "cifar10": ("cifar-10-python.tar.gz", "c58f30108f718f92721af3b95e74349a"),
    "cifar100": ("cifar-100-python.tar.gz", "eb9058c3a382ffc7106e4002c42a8d85"),
}
_ATTEMPTS, _SILENT_SECONDS = 3, 60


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
        with partial.open("rb") as file:
            found = hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False))
        if found.hexdigest() != md5:
            partial.unlink()
            raise UserError(f"{url} has checksum {found.hexdigest()}, not {name}'s {md5}")
        partial.replace(path)
    return path


def _fetch(url: str, partial: Path) -> None:
    for _ in range(_ATTEMPTS):
        try:
            _fetch_the_rest(url, partial)
        except (OSError, http.client.HTTPException) as error:
            if isinstance(error, urllib.error.HTTPError) and error.code == 416:
                return  # nothing is left to fetch
            cause = str(error)
        else:
            return
    raise UserError(
        f"can't download {url}: {cause}. Try again to resume, or use --data-mirror URL, "
        "or give --data the path of a copy."
    )


def _fetch_the_rest(url: str, partial: Path) -> None:
    have = partial.stat().st_size if partial.exists() else 0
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
