"""Folders and archives behind one interface. Archives are read in memory, never unpacked."""

import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Protocol, Self

from ..errors import UserError
from .dataset import check_size

ARCHIVE_SUFFIXES = (".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz", ".zip")
_LITTER = (".", "__MACOSX", "@eaDir", "Thumbs.db", "desktop.ini")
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


def children(folder: Node) -> list[Node]:
    """Sorted, and without what file managers leave behind."""
    visible = (node for node in folder.iterdir() if not node.name.startswith(_LITTER))
    return sorted(visible, key=lambda node: node.name)


def subfolders(folder: Node) -> list[Node]:
    return [node for node in children(folder) if node.is_dir()]


def walk(folder: Node, depth: int = 0) -> list[Node]:
    """The files at any depth."""
    if depth > _DEEPEST:
        raise UserError(f"{folder} is nested too deep; is there a loop of links?")
    files = []
    for node in children(folder):
        files += walk(node, depth + 1) if node.is_dir() else [node]
        check_size(folder, files=len(files))
    return files


def is_archive(node: Node) -> bool:
    return node.name.lower().endswith(ARCHIVE_SUFFIXES) and node.is_file()


Content = dict[str, "Content"] | bytes | None


@dataclass(frozen=True)
class Member:
    name: str
    where: str
    content: Content

    def __str__(self) -> str:
        return self.where

    def __truediv__(self, name: str) -> "Member":
        inside = self.content.get(name) if isinstance(self.content, dict) else None
        return Member(name, f"{self.where}/{name}", inside)

    def is_dir(self) -> bool:
        return isinstance(self.content, dict)

    def is_file(self) -> bool:
        return isinstance(self.content, bytes)

    def iterdir(self) -> Iterator["Member"]:
        assert isinstance(self.content, dict)
        return (self / name for name in self.content)

    def read_bytes(self) -> bytes:
        assert isinstance(self.content, bytes)
        return self.content


def open_archive(path: Path) -> Member:
    root: dict[str, Content] = {}
    try:
        for name, content in (
            _zip_files(path) if path.suffix.lower() == ".zip" else _tar_files(path)
        ):
            parts = PurePosixPath(name).parts
            if not parts or ".." in parts or parts[0] == "/":
                raise UserError(f"{path} has a member that points outside it: {name!r}")
            folder: Content = root
            for part in parts[:-1]:
                folder = folder.setdefault(part, {}) if isinstance(folder, dict) else None
            if not isinstance(folder, dict):
                raise UserError(f"{path} has a member inside a file: {name!r}")
            folder[parts[-1]] = content
    except (
        tarfile.TarError,
        zipfile.BadZipFile,
        zlib.error,
        lzma.LZMAError,
        EOFError,
        OSError,
        RuntimeError,  # an encrypted zip
    ) as error:
        cause = str(error).splitlines()[0].rstrip(":")
        raise UserError(f"{path} is truncated, or is not an archive: {cause}") from None
    return Member(path.name, str(path), root)


def _tar_files(path: Path) -> Iterator[tuple[str, bytes]]:
    with tarfile.open(path) as archive:
        size = 0
        for count, member in enumerate(archive):
            size += member.size
            check_size(path, size, count)
            if (member.isfile() or member.islnk()) and (file := archive.extractfile(member)):
                yield member.name, file.read()
        # tarfile takes a cut between members for the end, and stops short of gzip's checksum.
        if not archive.fileobj.read(1 << 20):
            raise EOFError("it has no end marker")


def _zip_files(path: Path) -> Iterator[tuple[str, bytes]]:
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if not member.is_dir()]
        check_size(path, sum(member.file_size for member in members), len(members))
        for member in members:
            yield member.filename, archive.read(member)
