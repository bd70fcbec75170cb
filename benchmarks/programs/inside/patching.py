"""Putting our functions into a program, where they must not pass for its user's own lines."""

from types import FunctionType
from typing import TypeVar

_T = TypeVar("_T")


def unseen(value: _T) -> _T:
    """Code with no file is nobody's, so what happens there lies in the line that led to it."""
    if isinstance(value, FunctionType):
        value.__code__ = value.__code__.replace(co_filename="<string>")
    return value


def replace(owner: object, /, **values: object) -> None:
    for name, value in values.items():
        setattr(owner, name, unseen(value))
