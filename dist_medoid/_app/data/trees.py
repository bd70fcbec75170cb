"""The one interface of folders and archives, and walking through either."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

from typing_extensions import Self

from ..errors import UserError
from .dataset import Splits, check_size

_IGNORED = (".", "__MACOSX", "@eaDir", "Thumbs.db", "desktop.ini")
_DEEPEST = 16  # ends a loop of symbolic links


class Node(Protocol):
    """The part of `pathlib.Path` that the readers use."""

    @property
    def name(self) -> str: ...
    def __truediv__(self, name: str, /) -> Self: ...
    def is_dir(self) -> bool: ...
    def is_file(self) -> bool: ...
    def iterdir(self) -> Iterator[Self]: ...
    def read_bytes(self) -> bytes: ...


@dataclass(frozen=True)
class Listing:
    """The files of a data set that has not been read yet."""

    files: Sequence[Node]
    left_out: Sequence[Node]
    read: Callable[[int | None], Splits]  # at an image size


def children(folder: Node) -> list[Node]:
    """List a folder in order, without what file managers leave behind."""
    visible = (node for node in folder.iterdir() if not node.name.startswith(_IGNORED))
    return sorted(visible, key=lambda node: node.name)


def subfolders(folder: Node) -> list[Node]:
    return [node for node in children(folder) if node.is_dir()]


def walk(folder: Node, depth: int = 0) -> list[Node]:
    """List the files at any depth."""
    if depth > _DEEPEST:
        raise UserError(f"{folder} is nested too deep; is there a loop of links?")
    files = []
    for node in children(folder):
        files += walk(node, depth + 1) if node.is_dir() else [node]
        check_size(folder, files=len(files))
    return files
