"""Tar and zip archives as trees in memory: read whole or refused, and never unpacked."""

import errno
import lzma
import os
import posixpath
import stat
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from typing_extensions import Self

from ..errors import UserError
from .dataset import check_size
from .trees import Node

_SUFFIXES = (".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz", ".zip")
_ZIP_MEMBER, _ZIP_LIST_ENTRY = b"PK\x03\x04", b"PK\x01\x02"  # how each begins
_MOST_LINKS_IN_A_ROW = 16

Content = dict[str, "Content"] | bytes | None
Entry = tuple[str, bytes | str]  # a name, and a file's bytes or a link's target from the root


@dataclass(frozen=True)
class Member:
    """A file or a folder inside an archive, with the methods of a `Node`."""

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
        if not isinstance(self.content, bytes):
            raise FileNotFoundError(errno.ENOENT, "it links to nothing in the archive", self.where)
        return self.content


def is_archive(node: Node) -> bool:
    return node.name.lower().endswith(_SUFFIXES) and node.is_file()


def open_archive(path: Path) -> Member:
    root: dict[str, Content] = {}
    links = []
    for name, content in _entries(path).items():
        *above, own = PurePosixPath(name).parts
        folder: Content = root
        for part in above:
            folder = folder.setdefault(part, {}) if isinstance(folder, dict) else None
        if not isinstance(folder, dict) or own in folder:
            raise UserError(f"{path} has a member inside a file: {name!r}")
        folder[own] = content if isinstance(content, bytes) else None
        if isinstance(content, str):
            links.append((folder, own, content))
    top = Member(path.name, str(path), root)
    for _ in range(_MOST_LINKS_IN_A_ROW):
        links = [link for link in links if not _follow(top, *link)]
    return top


def _follow(node: Member, folder: dict[str, Content], name: str, target: str) -> bool:
    for part in PurePosixPath(target).parts:
        node /= part
    folder[name] = node.content
    return node.content is not None


def _entries(path: Path) -> dict[str, bytes | str]:
    entries: dict[str, bytes | str] = {}
    read = _zip_entries if path.suffix.lower() == ".zip" else _tar_entries
    try:
        for name, content in read(path):
            place = PurePosixPath(name)
            if not place.parts or ".." in place.parts or place.is_absolute():
                raise UserError(f"{path} has a member that points outside it: {name!r}")
            # tar stores a file that it was given twice as a link to itself.
            if entries.setdefault(str(place), content) != content and content != str(place):
                raise UserError(
                    f"{path} has two different members named {name!r}, and one would be lost: "
                    "pack it again"
                )
    except (
        tarfile.TarError,
        zipfile.BadZipFile,
        zlib.error,
        lzma.LZMAError,
        EOFError,
        OSError,
        RuntimeError,  # an encrypted zip
        ValueError,  # a zip's damaged names and offsets
    ) as error:
        cause = (str(error) or "it ends too soon").splitlines()[0].rstrip(":")
        where = f", after {next(reversed(entries))!r}" if entries else ""
        raise UserError(
            f"{path} is truncated or damaged, or is not an archive: {cause}{where}"
        ) from None
    return entries


class _CheckedHeader(tarfile.TarInfo):
    """Raises on a damaged header, which tarfile would take for the end of the archive."""

    @classmethod
    def fromtarfile(cls, archive: tarfile.TarFile) -> Self:
        try:
            return super().fromtarfile(archive)
        except tarfile.InvalidHeaderError as error:  # type: ignore[attr-defined]
            raise tarfile.ReadError(f"a header can't be read ({error})") from None


def _tar_entries(path: Path) -> Iterator[Entry]:
    with tarfile.open(path, tarinfo=_CheckedHeader) as archive:
        size = 0
        for count, member in enumerate(archive):
            size += member.size
            check_size(path, size, count)
            if member.issym():
                yield member.name, _beside(member.name, member.linkname)
            elif member.islnk():
                yield member.name, posixpath.normpath(member.linkname)
            elif file := archive.extractfile(member):
                yield member.name, file.read()
        # It also stops at a cut or at zeros between members, and short of gzip's checksum.
        padding = 0
        while block := archive.fileobj.read(1 << 20):
            if block.strip(b"\0"):
                raise tarfile.ReadError("there is data beyond an end marker")
            padding += len(block)
            check_size(path, size + padding)
        if not padding:
            raise EOFError("it has no end marker")


def _zip_entries(path: Path) -> Iterator[Entry]:
    with path.open("rb") as file, zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        check_size(path, sum(member.file_size for member in members), len(members))
        # zipfile does not count its list: a wrong length there swallows the entries that follow,
        # and of two archives that were joined it sees the second.
        file.seek(0)
        misses_first = file.read(4) == _ZIP_MEMBER and all(m.header_offset for m in members)
        if misses_first or any(_ZIP_LIST_ENTRY in m.extra + m.comment for m in members):
            raise zipfile.BadZipFile("it holds files that its list leaves out")
        for member in members:
            content = archive.read(member)  # a folder's too, which checks that it is one
            if stat.S_ISLNK(member.external_attr >> 16):
                yield member.filename, _beside(member.filename, os.fsdecode(content))
            elif not member.is_dir():
                yield member.filename, content


def _beside(link: str, target: str) -> str:
    return posixpath.normpath(posixpath.join(posixpath.dirname(link), target))
