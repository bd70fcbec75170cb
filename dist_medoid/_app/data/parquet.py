"""Encoded images in Hugging Face's parquet files."""

import re
from functools import partial

from ..errors import UserError
from .dataset import TEST_NAMES, Splits, check_size
from .images import Sample, decode
from .trees import Node, children

_FOLDERS = ("plain_text", "cifar100", "data")  # where Hugging Face repositories keep them


def holds(folder: Node) -> bool:
    return bool(_splits(folder))


def files(folder: Node) -> list[Node]:
    return [file for split in _splits(folder) for file in split]


def read(folder: Node, image_size: int | None) -> Splits:
    train, test = ([row for file in split for row in _rows(file)] for split in _splits(folder))
    return decode(train, test, image_size)


def _splits(folder: Node) -> list[list[Node]]:
    for place in (folder, *(folder / name for name in _FOLDERS)):
        found = (
            [n for n in children(place) if n.name.endswith(".parquet")] if place.is_dir() else []
        )
        train, *tests = (
            [file for file in found if re.match(rf"{name}\b", file.name)]
            for name in ("train", *TEST_NAMES)
        )
        if train and any(tests):
            return [train, next(filter(None, tests))]
    return []


def _rows(file: Node) -> list[Sample]:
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
        return [
            Sample(f"{file}, row {i}", partial(bytes, row[image]["bytes"]), row[label])
            for i, row in enumerate(rows)
        ]
    except (StopIteration, TypeError, KeyError):
        raise UserError(f"{file} has no image and label columns in Hugging Face's form") from None
    except (pyarrow.ArrowException, OSError) as error:
        raise UserError(f"{file} is truncated, or is not parquet: {error}") from None
