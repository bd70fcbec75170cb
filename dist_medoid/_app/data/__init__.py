"""Image data sets, by name or by path: decoded once, cached, and held as one tensor."""

import hashlib
import io
import logging
import os
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import torch

from ..errors import UserError
from ..files import FORMAT, expanded, write_atomically
from ..locks import exclusive
from .dataset import Dataset, Splits, assemble, resize_arrays
from .download import download_cifar
from .sources import locate

__all__ = ["Dataset", "load_data"]
log = logging.getLogger(__name__)
_READER_VERSION = 5  # raise it when files are read differently, to renew older caches


def cache_folder() -> Path:
    if chosen := os.environ.get("DIST_MEDOID_CACHE"):
        return expanded(chosen)
    return expanded(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "dist-medoid"


def load_data(data: str, mirror: str | None = None, image_size: int | None = None) -> Dataset:
    try:
        if data == "digits":
            return _cached(f"digits{image_size or ''}", partial(_digits, image_size))
        is_name = data in ("cifar10", "cifar100")
        source = locate(download_cifar(data, cache_folder(), mirror) if is_name else expanded(data))
        key = hashlib.sha256(f"{source.stamp()} {image_size}".encode()).hexdigest()[:24]
        return _cached(key, partial(source.decode, image_size))
    except MemoryError:
        raise UserError(
            f"{data} does not fit in memory once decoded; a smaller --image-size shrinks it"
        ) from None


def _cached(key: str, decode: Callable[[], Dataset]) -> Dataset:
    path = cache_folder() / f"{key}-format{FORMAT}.pt"
    if (data := _read_cache(path)) is not None:
        return data
    with ExitStack() as stack:
        with suppress(UserError):  # a cache that can't be locked is reported when it's written
            stack.enter_context(exclusive(path.parent, f".{key}.lock", patience=-1))
        if (data := _read_cache(path)) is not None:  # another rank was quicker
            return data
        data = decode()
        try:
            content = io.BytesIO()
            torch.save(vars(data) | {"reading": _READER_VERSION}, content)
            write_atomically(path, content.getbuffer())
        except (UserError, MemoryError, RuntimeError) as error:
            cause = error if isinstance(error, UserError) else "out of memory"
            log.warning("%s; going on without a cache (see DIST_MEDOID_CACHE)", cause)
        return data


def _read_cache(path: Path) -> Dataset | None:
    with suppress(Exception):  # whatever is wrong with it, it can be made again
        stored = torch.load(path, weights_only=True, mmap=True)
        if stored.pop("reading") == _READER_VERSION:
            return Dataset(**stored)
    return None


def _digits(image_size: int | None) -> Dataset:
    """Load scikit-learn's 1,797 8x8 digits, from UCI's repository. Every fifth is for testing."""
    from sklearn.datasets import load_digits

    digits = load_digits()
    images = (digits.images * 255 / 16).round().astype("uint8")[..., None]
    held_out = (torch.arange(len(images)) % 5 == 0).numpy()
    train, test = ((images[mask], digits.target[mask]) for mask in (~held_out, held_out))
    return assemble(resize_arrays(Splits(train, test), image_size, "digits"), "digits")
