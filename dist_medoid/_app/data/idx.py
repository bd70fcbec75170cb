"""IDX files, gzipped or not: MNIST and its family."""

import gzip
import io
import math
import re
import struct
import zlib
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..errors import UserError
from .dataset import Splits, check_size, resize_arrays
from .trees import Listing, Node, children

_NAME = re.compile(r"(.*?)(train|t10k|test)[-_](images|labels)[-.]idx\d[-.]ubyte(?:\.gz)?")
_ROLES = [(split, kind) for split in ("train", "test") for kind in ("images", "labels")]


def holds(folder: Node) -> bool:
    return bool(_found(folder))


def list_files(folder: Node) -> Listing:
    """List the four files, in the order of `_ROLES`."""
    found = _found(folder)
    if len(sets := sorted({name for name, *_ in found})) > 1:
        names = ", ".join(name.strip("-_") or "unnamed" for name in sets)
        raise UserError(f"{folder} holds several data sets ({names}); give each a folder")
    for split, kind in _ROLES:
        if (sets[0], split, kind) not in found:
            raise UserError(f"{folder} has IDX files, but none of {split} {kind}")
    paths = [found[sets[0], split, kind] for split, kind in _ROLES]
    # Other splits are left out. A gzipped copy of a file that is used does not count.
    used = {file.name.removesuffix(".gz") for file in paths}
    nodes = (node for place in _places(folder) for node in children(place))
    left_out = [n for n in nodes if "ubyte" in n.name and n.name.removesuffix(".gz") not in used]
    return Listing(paths, left_out, partial(_read, folder, paths))


def _read(folder: Node, paths: list[Node], image_size: int | None) -> Splits:
    splits = []
    for pixel_file, label_file in (paths[:2], paths[2:]):
        pixels, labels = _read_array(pixel_file, 3), _read_array(label_file, 1)
        if len(pixels) != len(labels):
            raise UserError(
                f"{pixel_file} has {len(pixels)} images, and {label_file} {len(labels)} labels"
            )
        splits.append((pixels[..., None].repeat(3, 3), labels))  # RGB, as from image files
    return resize_arrays(Splits(splits[0], splits[1]), image_size, folder)


def _places(folder: Node) -> list[Node]:
    """List the folders to search. torchvision leaves the files in raw/, both gzipped and not."""
    return [place for place in (folder, folder / "raw") if place.is_dir()]


def _found(folder: Node) -> dict[tuple[str, str, str], Node]:
    for place in _places(folder):
        found = {
            (match[1], match[2].replace("t10k", "test"), match[3]): node
            for node in reversed(children(place))
            if (match := _NAME.fullmatch(node.name.lower())) and node.is_file()
        }
        if found:
            return found
    return {}


def _read_array(file: Node, dimensions: int) -> NDArray[np.uint8]:
    content = file.read_bytes()
    # By its first bytes: a browser may unpack a download and leave it its name.
    stream = gzip.open(io.BytesIO(content)) if content[:2] == b"\x1f\x8b" else io.BytesIO(content)  # noqa: SIM115
    try:
        if stream.read(4) != bytes([0, 0, 8, dimensions]):
            raise ValueError(f"it does not begin as an array of bytes in {dimensions} dimension(s)")
        shape = struct.unpack(f">{dimensions}I", stream.read(4 * dimensions))
        check_size(file, 3 * (size := math.prod(shape)))
        if not size or len(values := stream.read(size + 1)) != size:
            raise ValueError(f"it does not hold the {size} values that it declares")
    except (ValueError, struct.error, EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise UserError(f"{file} is truncated, or is not an IDX file: {error}") from None
    return np.frombuffer(values, np.uint8).reshape(shape)
