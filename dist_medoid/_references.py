"""Finding what a user has named as FILE.py:NAME or MODULE:NAME."""

import hashlib
import importlib
import importlib.util
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from operator import attrgetter
from pathlib import Path
from types import ModuleType
from typing import Any

REFERENCE = re.compile(r"(.+\.py|(?!\d)[\w.]+):((?!\d)[\w.]+)")


class NotFoundError(ValueError):
    """There is no such file or module."""


def is_reference(text: str) -> bool:
    return REFERENCE.fullmatch(text) is not None and not exists(text)


def file_of(text: str) -> Path | None:
    place = text.rpartition(":")[0]
    is_a_file = place.endswith(".py") and is_reference(text)
    return Path(os.path.expanduser(place)) if is_a_file else None  # noqa: PTH111


def namespace_of(reference: str) -> ModuleType:
    """Import the module that a reference names, and let its errors through."""
    with first_on_the_path(reference):
        if (path := file_of(reference)) is None:
            return _import_module(reference.rpartition(":")[0])
        return _import_file(path.absolute())


def look_up(module: ModuleType, reference: str) -> Any:
    """Return what a reference names in `module`, or None if the module lacks it."""
    with suppress(AttributeError):
        return attrgetter(reference.rpartition(":")[2])(module)
    return None


def exists(path: str | Path) -> bool:
    """Whether the path exists. Path.exists would raise for a name that is too long."""
    return os.path.exists(path)  # noqa: PTH110


def _import_module(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise  # the module is there, and lacks one of its own imports
        raise NotFoundError(f"there is no module {name}, installed or in {Path.cwd()}") from None


def _import_file(path: Path) -> ModuleType:
    """Import a file, under its own name if possible, so that its siblings and workers find it."""
    if not (exists(path) and path.is_file()):
        raise NotFoundError(f"there is no file {path}")
    if path.stem.isidentifier():
        loaded = sys.modules.get(path.stem)
        spec = loaded.__spec__ if loaded else importlib.util.find_spec(path.stem)
        is_taken = path.stem in sys.stdlib_module_names
        if spec and spec.origin and Path(spec.origin) == path and not is_taken:
            return importlib.import_module(path.stem)
    name = f"user_code_{hashlib.sha256(bytes(path)).hexdigest()[:8]}"
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None
        assert spec.loader is not None
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


@contextmanager
def first_on_the_path(reference: str) -> Iterator[None]:
    """Put the reference's folder first on sys.path. Afterwards it goes last, to shadow nothing."""
    path = file_of(reference)
    folder = str(Path.cwd() if path is None else path.parent)
    sys.path.insert(0, folder)
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path.remove(folder)
        if folder not in sys.path:
            sys.path.append(folder)
