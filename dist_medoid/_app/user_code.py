"""A user's own functions, named as file.py:function or package.module:function."""

import importlib
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .._references import REFERENCE, NotFoundError, exists, first_on_the_path, look_up, namespace_of
from .._references import file_of as file_of
from .._references import is_reference as is_reference
from .._rules.specs import unknown
from .errors import UserCodeError, UserError, is_about_ranks, is_out_of_memory

_APP = Path(__file__).parent
_HIDDEN_FRAMES = (str(_APP.parent), str(Path(importlib.__file__).parent), "<frozen ")


def anchored(text: str, fallback: Path | None = None) -> str:
    """Make a reference's path absolute, from the working directory or else from `fallback`."""
    if (path := file_of(text)) is None:
        return text
    if fallback is not None and not exists(path) and exists(fallback / path):
        path = fallback / path
    return f"{path.resolve()}:{text.rpartition(':')[2]}"


def short_name(text: str) -> str:
    return Path(text).name


def load(reference: str) -> Callable[..., Any]:
    place, _, name = reference.rpartition(":")
    try:
        with running(reference):
            module = namespace_of(reference)
    except NotFoundError as error:
        raise UserError(str(error)) from None
    if (found := look_up(module, reference)) is None:
        known = [key for key, value in vars(module).items() if callable(value)]
        raise UserError(f"{place}: {unknown('function', name, known)}")
    if not callable(found):
        raise UserError(f"{reference} must be a function, not {type(found).__name__}")
    function: Callable[..., Any] = found
    return function


def call(reference: str) -> Any:
    function = load(reference)
    with running(reference), first_on_the_path(reference):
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
        if is_ours or is_the_librarys or REFERENCE.fullmatch(name) is None:
            raise
        report.stack[:] = [
            frame for frame in report.stack if not frame.filename.startswith(_HIDDEN_FRAMES)
        ]
        raise UserCodeError(
            f"{short_name(name)} failed:\n{''.join(report.format())}".rstrip()
        ) from None
