"""Finding the one data set that a path holds, and telling its format."""

import hashlib
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from ..errors import UserError
from ..files import reading
from . import cifar, folders, idx, parquet, tables
from .archives import is_archive, open_archive
from .dataset import Dataset, assemble, check_size
from .spreadsheets import is_table
from .trees import Listing, Node, children, subfolders

log = logging.getLogger(__name__)

_OTHER_DATA = "For data of another kind, load it in a function, and give --data FILE.py:FUNCTION."
_UNPACKED_NAMES = {
    "cifar-10-python": "cifar-10-batches-py",
    "cifar-10-binary": "cifar-10-batches-bin",
}


class Format(NamedTuple):
    """The functions that recognize and list one layout of files."""

    holds: Callable[[Node], bool]
    listing: Callable[[Node], Listing]


# Surest first. Any two folders of images could pass for the last, so it waits for the others.
_TIERS = (
    (
        Format(cifar.holds, cifar.list_files),
        Format(folders.holds_splits, folders.list_splits),
        Format(parquet.holds, parquet.list_files),
        Format(idx.holds, idx.list_files),
    ),
    (Format(tables.holds, tables.list_files),),
    (Format(folders.holds_classes, folders.list_classes),),
)


@dataclass(frozen=True)
class Source:
    """A folder or an archive that holds one data set."""

    path: Path
    format: Format | None  # None for an archive, which shows its format once opened

    @reading()
    def stamp(self) -> str:
        """Return a cache key that changes when any file does. It reads no contents."""
        digest, size = hashlib.sha256(bytes(self.path.resolve())), 0
        listing = self.format.listing(self.path) if self.format else None
        for file in listing.files if listing else [self.path]:
            assert isinstance(file, Path)
            stat = file.stat()
            size += stat.st_size
            digest.update(repr((file.parts[-3:], stat.st_size, stat.st_mtime_ns)).encode())
        if listing and listing.left_out:
            digest.update(b"%d" % len(listing.left_out))
        check_size(self.path, size)
        return digest.hexdigest()

    def decode(self, image_size: int | None) -> Dataset:
        log.info("decoding %s, once", self.path)
        folder, format = (
            (self.path, self.format) if self.format else _only_data_set(open_archive(self.path))
        )
        assert format is not None
        with reading():
            listing = format.listing(folder)
            splits, left_out = listing.read(image_size), listing.left_out
        if left_out:
            note = (
                f"{len(left_out)} file(s) are left out, as they are not images, have no label, or "
                f"are in neither the training nor the test set, such as {left_out[0]}"
            )
            splits = replace(splits, notes=(*splits.notes, note))
        return assemble(splits, self.path)


@reading()
def locate(path: Path) -> Source:
    if not path.exists():
        raise UserError(
            f"data {str(path)!r} is not digits, cifar10, cifar100, FILE.py:FUNCTION or an "
            "existing path"
        )
    if is_archive(path):
        return Source(path, None)
    if not path.is_dir():
        raise UserError(
            f"{path} is a table, and --data reads images. If it names and labels images, give "
            f"the folder that holds both. {_OTHER_DATA}"
            if is_table(path.name)
            else f"{path} is not a tar or zip archive. For images, and CIFAR's, IDX or parquet "
            f"files of them, give their folder. {_OTHER_DATA}"
        )
    found, format = _only_data_set(path)
    assert isinstance(found, Path)
    return Source(found, format)


def _only_data_set(folder: Node) -> tuple[Node, Format | None]:
    """Find the data set at `folder` or one level down. Finding two is an error."""
    found: list[tuple[Node, Format | None]] = []
    for tier in _TIERS:
        if tier is _TIERS[-1] and _archives(folder, unpacked=subfolders(folder)):
            break
        if format := _format_of(folder, tier):
            return folder, format
        found = [
            (node, format) for node in subfolders(folder) if (format := _format_of(node, tier))
        ]
        if found:
            break
    found += [(node, None) for node in _archives(folder, unpacked=[node for node, _ in found])]
    if len(found) > 1:
        names = ", ".join(node.name for node, _ in found)
        raise UserError(f"{folder} holds several data sets ({names}); give the path of one")
    if not found and (sheets := [n.name for n in children(folder) if is_table(n.name)]):
        raise UserError(
            f"found no data set in {folder}: {sheets[0]} needs a column that names images in that "
            f"folder, and one of their labels. {_OTHER_DATA}"
        )
    if not found:
        raise UserError(
            f"found no data set in {folder}: expected images in folders named for their classes, "
            "images with a CSV of their names and labels, or CIFAR's, IDX or parquet files"
        )
    return found[0]


def _archives(folder: Node, unpacked: Sequence[Node]) -> list[Node]:
    names = {node.name for node in unpacked}
    archives = (node for node in children(folder) if isinstance(node, Path) and is_archive(node))
    stems = {node: node.name.partition(".")[0] for node in archives}
    return [node for node, stem in stems.items() if _UNPACKED_NAMES.get(stem, stem) not in names]


def _format_of(folder: Node, formats: Sequence[Format]) -> Format | None:
    return next((format for format in formats if format.holds(folder)), None)
