"""Finding the one data set that a path holds, and telling its format."""

import hashlib
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from ..errors import UserError
from . import cifar, images
from .dataset import Dataset, Split, assemble, check_size
from .trees import Node, children, is_archive, open_archive

log = logging.getLogger(__name__)

_UNPACKED_NAMES = {
    "cifar-10-python": "cifar-10-batches-py",
    "cifar-10-binary": "cifar-10-batches-bin",
}


@dataclass(frozen=True)
class Format:
    holds: Callable[[Node], bool]
    files: Callable[[Node], Sequence[Node]]
    read: Callable[[Node, int | None], tuple[Split, Split]]


_FORMATS = (
    Format(cifar.holds, cifar.files, cifar.read),
    Format(images.holds_folders, images.folder_files, images.read_folders),
    Format(images.holds_parquet, images.parquet_files, images.read_parquet),
)


@dataclass(frozen=True)
class Source:
    path: Path
    format: Format | None  # None for an archive, which shows its format once opened

    def stamp(self) -> str:
        """Changes when any file does. Reads no contents."""
        digest, size = hashlib.sha256(bytes(self.path.resolve())), 0
        try:
            for file in self.format.files(self.path) if self.format else [self.path]:
                assert isinstance(file, Path)
                stat = file.stat()
                size += stat.st_size
                digest.update(repr((file.parts[-3:], stat.st_size, stat.st_mtime_ns)).encode())
        except OSError as error:
            raise _unreadable(error) from None
        check_size(self.path, size)
        return digest.hexdigest()

    def decode(self, image_size: int | None) -> Dataset:
        log.info("decoding %s, once", self.path)
        folder, format = (
            (self.path, self.format) if self.format else _only_data_set(open_archive(self.path))
        )
        assert format is not None
        try:
            return assemble(*format.read(folder, image_size), self.path)
        except OSError as error:
            raise _unreadable(error) from None


def locate(path: Path) -> Source:
    try:
        if not path.exists():
            raise UserError(
                f"data {str(path)!r} is not digits, cifar10, cifar100 or an existing path"
            )
        if is_archive(path):
            return Source(path, None)
        if not path.is_dir():
            raise UserError(
                f"{path} is not a tar or zip archive; for other files, give their folder"
            )
        found, format = _only_data_set(path)
    except OSError as error:
        raise _unreadable(error) from None
    assert isinstance(found, Path)
    return Source(found, format)


def _only_data_set(folder: Node) -> tuple[Node, Format | None]:
    """The data set at `folder` or one level down. Two would be a guess, so that is an error."""
    if format := _format_of(folder):
        return folder, format
    nodes = children(folder)
    found: list[tuple[Node, Format | None]] = [
        (node, format) for node in nodes if node.is_dir() and (format := _format_of(node))
    ]
    unpacked = {node.name for node, _ in found}
    for node in nodes if isinstance(folder, Path) else ():
        stem = node.name.partition(".")[0]
        if is_archive(node) and _UNPACKED_NAMES.get(stem, stem) not in unpacked:
            found.append((node, None))
    if len(found) > 1:
        names = ", ".join(node.name for node, _ in found)
        raise UserError(f"{folder} holds several data sets ({names}); give the path of one")
    if not found:
        raise UserError(
            f"found no data set in {folder}: expected CIFAR's Python or binary files, train and "
            "test parquet files, or train/CLASS/ and test/CLASS/ (or val/) folders of images"
        )
    return found[0]


def _format_of(folder: Node) -> Format | None:
    return next((format for format in _FORMATS if format.holds(folder)), None)


def _unreadable(error: OSError) -> UserError:
    return UserError(f"can't read {error.filename}: {error.strerror}")
