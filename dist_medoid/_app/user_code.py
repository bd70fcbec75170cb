"""A user's own functions, named as file.py:function or package.module:function."""

import hashlib
import importlib
import importlib.util
import os
import re
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import reduce
from pathlib import Path
from types import ModuleType
from typing import Any

from .._rules.specs import unknown
from .errors import UserCodeError, UserError, is_about_ranks, is_out_of_memory
from .files import expanded

_REFERENCE = re.compile(r"(.+\.py|(?!\d)[\w.]+):((?!\d)[\w.]+)")
_APP = Path(__file__).parent
_OURS = (str(_APP.parent), str(Path(importlib.__file__).parent), "<frozen ")


def is_reference(text: str) -> bool:
    return _REFERENCE.fullmatch(text) is not None and not _exists(text)


def file_of(text: str) -> Path | None:
    place = text.rpartition(":")[0]
    return expanded(place) if place.endswith(".py") and is_reference(text) else None


def anchored(text: str, fallback: Path | None = None) -> str:
    """`text` with its file's whole path: from the working directory, or else from `fallback`."""
    if (path := file_of(text)) is None:
        return text
    if fallback is not None and not _exists(path) and _exists(fallback / path):
        path = fallback / path
    return f"{path.resolve()}:{text.rpartition(':')[2]}"


def short_name(text: str) -> str:
    return Path(text).name


def load(reference: str) -> Callable[..., Any]:
    place, _, name = reference.rpartition(":")
    with running(reference), _first_on_the_path(reference):
        path = file_of(reference)
        module = _import_module(place) if path is None else _import_file(path)
    try:
        found: Any = reduce(getattr, name.split("."), module)
    except AttributeError:
        known = [key for key, value in vars(module).items() if callable(value)]
        raise UserError(f"{place}: {unknown('function', name, known)}") from None
    if not callable(found):
        raise UserError(f"{reference} must be a function, not {type(found).__name__}")
    function: Callable[..., Any] = found
    return function


def call(reference: str) -> Any:
    function = load(reference)
    with running(reference), _first_on_the_path(reference):
        return function()


@contextmanager
def running(name: str) -> Iterator[None]:
    """Blame an error on the user's code, if `name` names some."""
    try:
        yield
    except (Exception, SystemExit) as error:
        is_ours = isinstance(error, UserError) or is_about_ranks(error) or is_out_of_memory(error)
        report = traceback.TracebackException.from_exception(error)
        origin = Path(report.stack[-1].filename)
        is_the_librarys = origin.is_relative_to(_APP.parent) and not origin.is_relative_to(_APP)
        if is_ours or is_the_librarys or _REFERENCE.fullmatch(name) is None:
            raise
        report.stack[:] = [frame for frame in report.stack if not frame.filename.startswith(_OURS)]
        raise UserCodeError(
            f"{short_name(name)} failed:\n{''.join(report.format())}".rstrip()
        ) from None


def _exists(path: str | Path) -> bool:
    """Path.exists would raise for a name that is too long."""
    return os.path.exists(path)  # noqa: PTH110


def _import_module(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise  # the module is there, and lacks one of its own imports
        raise UserError(f"there is no module {name}, installed or in {Path.cwd()}") from None


def _import_file(path: Path) -> ModuleType:
    """Under its own name if that finds it, so that its siblings and workers can import it too."""
    if not (_exists(path) and path.is_file()):
        raise UserError(f"there is no file {path}")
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
def _first_on_the_path(reference: str) -> Iterator[None]:
    """As for a script. Afterwards it goes last, so that it shadows none of our own imports."""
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
