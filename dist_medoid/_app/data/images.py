"""Encoded images: in folders by class, or in Hugging Face's parquet files."""

import io
import re
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps

from ..errors import UserError
from .dataset import Split, check_size
from .trees import Node, children

_SUFFIXES = (".bmp", ".gif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp")
_TEST_NAMES = ("test", "val", "valid", "validation")
_PARQUET_FOLDERS = ("plain_text", "cifar100", "data")  # where Hugging Face repositories keep them
_DEEPEST = 16  # ends a loop of symbolic links


def holds_folders(folder: Node) -> bool:
    return bool(_split_folders(folder))


def folder_files(folder: Node) -> list[Node]:
    return [file for split in _labelled_files(folder) for file, _ in split]


def read_folders(folder: Node, image_size: int | None) -> tuple[Split, Split]:
    train, test = (
        _decode(((file, file.read_bytes(), y) for file, y in split), len(split), image_size)
        for split in _labelled_files(folder)
    )
    return train, test


def holds_parquet(folder: Node) -> bool:
    return bool(_parquet_splits(folder))


def parquet_files(folder: Node) -> list[Node]:
    return [file for split in _parquet_splits(folder) for file in split]


def read_parquet(folder: Node, image_size: int | None) -> tuple[Split, Split]:
    splits = ([row for file in split for row in _rows(file)] for split in _parquet_splits(folder))
    train, test = (_decode(rows, len(rows), image_size) for rows in splits)
    return train, test


def _split_folders(folder: Node) -> list[Node]:
    """The training folder and the test folder, if both are there."""
    if not any((folder / name).is_dir() for name in ("train", "Train", "TRAIN")):
        return []
    by_name = {node.name.lower(): node for node in children(folder) if node.is_dir()}
    test = next((by_name[name] for name in _TEST_NAMES if name in by_name), None)
    return [by_name["train"], test] if test else []


def _labelled_files(folder: Node) -> list[list[tuple[Node, int]]]:
    train, test = _split_folders(folder)
    names = [node.name for node in children(train) if node.is_dir()]
    if all(name.isdecimal() for name in names):
        names.sort(key=int)
    labels = {name: label for label, name in enumerate(names)}
    splits = []
    for split in (train, test):
        found: list[tuple[Node, int]] = []
        for class_folder in (node for node in children(split) if node.is_dir()):
            files = list(_image_files(class_folder))
            if files and class_folder.name not in labels:
                raise UserError(f"{class_folder} is a class that {train} does not have")
            if not files and split is train:
                raise UserError(f"{class_folder} has no images")
            found += [(file, labels[class_folder.name]) for file in files]
            check_size(split, files=len(found))
        if not found:
            raise UserError(f"{split} has no images in folders named for their classes")
        splits.append(found)
    return splits


def _image_files(folder: Node, depth: int = 0) -> Iterator[Node]:
    if depth > _DEEPEST:
        raise UserError(f"{folder} is nested too deep; is there a loop of links?")
    for node in children(folder):
        if node.name.lower().endswith(_SUFFIXES):
            yield node
        elif node.is_dir():
            yield from _image_files(node, depth + 1)


def _parquet_splits(folder: Node) -> list[list[Node]]:
    for place in (folder, *(folder / name for name in _PARQUET_FOLDERS)):
        files = (
            [n for n in children(place) if n.name.endswith(".parquet")] if place.is_dir() else []
        )
        train, *tests = (
            [file for file in files if re.match(rf"{name}\b", file.name)]
            for name in ("train", *_TEST_NAMES)
        )
        if train and any(tests):
            return [train, next(filter(None, tests))]
    return []


def _rows(file: Node) -> list[tuple[str, bytes, int]]:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise UserError(f"reading {file} needs pyarrow: install the 'parquet' extra") from None
    try:
        parquet = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(file.read_bytes()))
        groups = map(parquet.metadata.row_group, range(parquet.num_row_groups))
        check_size(file, sum(group.total_byte_size for group in groups), parquet.metadata.num_rows)
        names = parquet.schema_arrow.names
        image = next(name for name in ("img", "image") if name in names)
        label = next(name for name in ("fine_label", "label", "labels") if name in names)
        rows = parquet.read([image, label]).to_pylist()
        if not rows:
            raise UserError(f"{file} has no rows")
        return [(f"{file}, row {i}", row[image]["bytes"], row[label]) for i, row in enumerate(rows)]
    except (StopIteration, TypeError, KeyError):
        raise UserError(f"{file} has no image and label columns in Hugging Face's form") from None
    except (pyarrow.ArrowException, OSError) as error:
        raise UserError(f"{file} is truncated, or is not parquet: {error}") from None


def _decode(samples: Iterable[tuple[object, bytes, int]], count: int, size: int | None) -> Split:
    images: NDArray[np.uint8] = np.empty(0, np.uint8)
    labels = []
    for index, (where, content, label) in enumerate(samples):
        try:
            pixels = _pixels(content, size)
        except Exception as error:  # Pillow's decoders raise many kinds
            cause = "" if isinstance(error, Image.UnidentifiedImageError) else f": {error}"
            raise UserError(f"{where} is truncated, or is not an image{cause}") from None
        if index == 0:
            check_size(f"a split of {count} images like {where}", count * pixels.nbytes)
            images = np.empty((count, *pixels.shape), np.uint8)
        if pixels.shape != images.shape[1:]:
            raise UserError(
                f"{where} is {pixels.shape[1]}x{pixels.shape[0]}, and earlier images are "
                f"{images.shape[2]}x{images.shape[1]}; --image-size resizes them all"
            )
        images[index] = pixels
        labels.append(label)
    return images, np.array(labels)


def _pixels(content: bytes, size: int | None) -> NDArray[np.uint8]:
    image = ImageOps.exif_transpose(Image.open(io.BytesIO(content)))
    if image.mode.startswith("I"):  # 16-bit grey, which convert() would clip to white
        image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
    image = image.convert("RGB")
    return np.asarray(image if size is None else ImageOps.fit(image, (size, size)))
