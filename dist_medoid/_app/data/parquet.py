"""Encoded images in Hugging Face's parquet files."""

import json
import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from functools import partial

from ..errors import UserError
from .dataset import TEST_NAMES, Splits, check_size
from .images import Sample, decode
from .trees import Listing, Node, children

_LABELS = ("fine_label", "label", "labels")
_FOLDERS = ("plain_text", "cifar100", "data")  # where Hugging Face repositories keep them


def holds(folder: Node) -> bool:
    return bool(_splits(folder))


def list_files(folder: Node) -> Listing:
    train, test = _splits(folder)
    used = set(map(str, train + test))
    left_out = [file for found in _by_folder(folder) for file in found if str(file) not in used]
    return Listing(train + test, left_out, partial(_read, train, test))


def _read(train: list[Node], test: list[Node], image_size: int | None) -> Splits:
    _check_shards(train + test)
    training, testing = ([row for file in split for row in _rows(file)] for split in (train, test))
    return replace(decode(training, testing, image_size), class_names=_class_names(train[0]))


def _class_names(file: Node) -> tuple[str, ...]:
    import pyarrow.parquet

    metadata = pyarrow.parquet.read_schema(pyarrow.BufferReader(file.read_bytes())).metadata
    with suppress(LookupError, StopIteration, TypeError, ValueError):  # training needs none
        columns = json.loads(metadata[b"huggingface"])["info"]["features"]
        return tuple(map(str, next(columns[key] for key in _LABELS if key in columns)["names"]))
    return ()


def _check_shards(found: list[Node]) -> None:
    """Refuse a split that lacks some of its files, as a download that stopped may leave it."""
    shards = defaultdict(list)
    for file in found:
        if match := re.match(r"(.*)-\d+-of-(\d+)", file.name):
            shards[match[1], int(match[2])].append(file)
    for (name, total), present in shards.items():
        if len(present) < total:
            raise UserError(
                f"{present[0]} is one of {total} {name} files, and {total - len(present)} of them "
                "are missing: fetch them, or rename the rest to use them alone"
            )


def _by_folder(folder: Node) -> list[list[Node]]:
    places = (place for place in (folder, *(folder / name for name in _FOLDERS)) if place.is_dir())
    return [[n for n in children(place) if n.name.endswith(".parquet")] for place in places]


def _splits(folder: Node) -> list[list[Node]]:
    for found in _by_folder(folder):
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
        content = pyarrow.BufferReader(file.read_bytes())
        parquet = pyarrow.parquet.ParquetFile(content, page_checksum_verification=True)
        groups = map(parquet.metadata.row_group, range(parquet.num_row_groups))
        check_size(file, sum(group.total_byte_size for group in groups), parquet.metadata.num_rows)
        names = parquet.schema_arrow.names
        image = next(name for name in ("img", "image") if name in names)
        label = next(name for name in _LABELS if name in names)
        rows = parquet.read([image, label]).to_pylist()
        if len(rows) != parquet.metadata.num_rows:
            raise ValueError(f"it gives {len(rows)} of its {parquet.metadata.num_rows} rows")
        if not rows:
            raise UserError(f"{file} has no rows")
        return [
            Sample(f"{file}, row {i}", partial(bytes, row[image]["bytes"]), row[label])
            for i, row in enumerate(rows)
        ]
    except (StopIteration, TypeError, KeyError):
        raise UserError(f"{file} has no image and label columns in Hugging Face's form") from None
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        raise UserError(f"{file} is truncated or damaged, or is not parquet: {error}") from None
