"""CIFAR-10 and CIFAR-100, in their Python and binary versions."""

import codecs
import io
import pickle
import re
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from ..errors import UserError
from .dataset import Split, Splits, resize_arrays
from .trees import Listing, Node, children

_PIXELS = 3 * 32 * 32
_CIFAR10 = [f"data_batch_{index}" for index in range(1, 6)] + ["test_batch"]
_CIFAR100 = ["train", "test"]
_NUMPY_CONSTRUCTORS = ("_reconstruct", "_frombuffer", "ndarray", "dtype")
_PUBLISHED_IMAGES, _PUBLISHED_IN_TRAIN = 10_000, 50_000  # in a file, and in CIFAR-100's `train`
_LAYOUTS = [
    [name + end for name in names] for names in (_CIFAR10, _CIFAR100) for end in ("", ".bin")
]


def holds(folder: Node) -> bool:
    return bool(_layout(folder))


def list_files(folder: Node) -> Listing:
    """List the training files, then the test file."""
    paths = [folder / name for name in _layout(folder)]
    for file in paths:
        if not file.is_file():
            raise UserError(f"{file} is missing")
    stems = {file.name.removesuffix(".bin") for file in paths}
    batches = (node for node in children(folder) if re.match("(data|test)_batch", node.name))
    left_out = [node for node in batches if node.name.removesuffix(".bin") not in stems]
    return Listing(paths, left_out, partial(_read, folder, paths))


def _read(folder: Node, paths: list[Node], image_size: int | None) -> Splits:
    classes = 100 if len(paths) == len(_CIFAR100) else 10
    *train, test = parts = [_read_file(path, classes) for path in paths]
    # A binary file cut at a record's end looks whole, but CIFAR-10's batches are of one size.
    fullest = max(len(labels) for _, labels in train)
    for path, (_, labels) in zip(paths[:-1], parts, strict=False):
        if path.name.endswith(".bin") and len(labels) < fullest:
            raise UserError(f"{path} is truncated: it has {len(labels)} images, not {fullest}")
    notes = tuple(  # only a doubt, since other data sets borrow the format
        f"{path} has {len(labels):,} images, and CIFAR's has {usual:,}: was it cut short?"
        for path, (_, labels) in ((paths[0], train[0]), (paths[-1], test))
        for usual in [_PUBLISHED_IN_TRAIN if path.name == "train.bin" else _PUBLISHED_IMAGES]
        if path.name.endswith(".bin") and len(labels) < usual
    )
    images, labels = (np.concatenate(column) for column in zip(*train, strict=True))
    splits = Splits((images, labels), test, notes, class_names=_class_names(folder))
    return resize_arrays(splits, image_size, folder)


def _class_names(folder: Node) -> tuple[str, ...]:
    """Read the class names, if their file is there and whole. Training does not need them."""
    for name in ("batches.meta.txt", "fine_label_names.txt", "batches.meta", "meta"):
        with suppress(Exception):
            content = (folder / name).read_bytes()
            if name.endswith(".txt"):
                return tuple(content.decode().split())
            stored = _Unpickler(io.BytesIO(content), encoding="latin1").load()
            return tuple(map(str, stored.get("fine_label_names") or stored["label_names"]))
    return ()


def _layout(folder: Node) -> list[str]:
    return next((names for names in _LAYOUTS if any((folder / n).is_file() for n in names)), [])


def _read_file(file: Node, classes: int) -> Split:
    content = file.read_bytes()
    try:
        if file.name.endswith(".bin"):
            label_bytes = 1 if classes == 10 else 2  # CIFAR-100 has a coarse label first
            if len(content) % (label_bytes + _PIXELS):
                raise ValueError("it ends in the middle of an image")
            records = np.frombuffer(content, np.uint8).reshape(-1, label_bytes + _PIXELS)
            pixels, labels = records[:, label_bytes:], records[:, label_bytes - 1]
        else:
            batch = _Unpickler(stream := io.BytesIO(content), encoding="bytes").load()
            if stream.read().strip():
                raise ValueError("there is data beyond its first batch")
            batch = {k.decode() if isinstance(k, bytes) else k: v for k, v in batch.items()}
            pixels = _as_array(batch["data"])
            labels = _as_array(batch["labels" if classes == 10 else "fine_labels"])
        if pixels.dtype != np.uint8 or pixels.shape != (len(labels), _PIXELS) or not len(labels):
            raise ValueError(f"it has {len(labels)} labels, and pixels of shape {pixels.shape}")
        if not 0 <= labels.min() <= labels.max() < classes:
            raise ValueError(f"its labels are not all from 0 to {classes - 1}")
    except Exception as error:  # a damaged pickle can raise nearly anything
        raise UserError(f"{file} is truncated, or is not a CIFAR-{classes} file: {error}") from None
    return pixels.reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1), labels


class _ArrayStub:
    """Stands in for a NumPy constructor, and only keeps what it was given."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments, self.state = arguments, None

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module.startswith("numpy") and name in _NUMPY_CONSTRUCTORS:
            return _ArrayStub
        if (module, name) == ("_codecs", "encode"):  # how Python 3 writes bytes in protocol 2
            return lambda text, _encoding: codecs.encode(text, "latin1")
        raise pickle.UnpicklingError(f"it would run {module}.{name}")


def _as_array(value: Any) -> Any:
    if not isinstance(value, _ArrayStub):
        return np.asarray(value)
    if value.state is None:
        content, dtype, shape, order = value.arguments[:4]
    else:
        _, shape, dtype, is_fortran, content = value.state
        order = "F" if is_fortran else "C"
    # frombuffer refuses object dtypes, the only ones that could hold pointers.
    return np.frombuffer(content, np.dtype(dtype.arguments[0])).reshape(shape, order=order)
