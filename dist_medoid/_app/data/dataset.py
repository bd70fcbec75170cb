"""A decoded data set, in an order that does not depend on how it was stored."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..errors import UserError
from .pixels import resized

Split = tuple[NDArray[np.uint8], NDArray[Any]]  # images (N, H, W, C), and labels (N,)

# CIFAR is 60,000 files and 0.18 GiB.
MOST_BYTES, MOST_FILES, MOST_CLASSES = 8 << 30, 2_000_000, 100_000
TRAIN_NAMES = ("train", "training")
TEST_NAMES = ("test", "testing", "val", "valid", "validation")  # in order of preference


@dataclass(frozen=True)
class Splits:
    """The arrays that a format's reader returns, before `assemble` checks and sorts them."""

    train: Split
    test: Split
    notes: tuple[str, ...] = ()
    train_names: tuple[str, ...] = ()  # if each sample has a file
    class_names: tuple[str, ...] = ()


@dataclass(frozen=True)
class Dataset:
    train_images: Tensor  # (N, H, W, C), uint8
    train_labels: Tensor
    test_images: Tensor
    test_labels: Tensor
    classes: int
    sha256: str
    notes: tuple[str, ...] = ()  # what the user should know of how it was read
    train_names: tuple[str, ...] = ()  # each sample's file, or its index as it was stored
    class_names: tuple[str, ...] = ()  # if the data gives any


def check_size(where: object, size: int = 0, files: int = 0) -> None:
    if size > MOST_BYTES:
        raise UserError(f"{where} is over the limit of {MOST_BYTES >> 30} GiB, stored or decoded")
    if files > MOST_FILES:
        raise UserError(f"{where} is over the limit of {MOST_FILES:,} files")


def check_decoded_size(what: object, count: int, height: int, width: int) -> None:
    if (size := count * height * width * 3) > MOST_BYTES:
        raise UserError(
            f"{what} would take {size / 2**30:.1f} GiB at {width}x{height}, over the limit of "
            f"{MOST_BYTES >> 30} GiB; a smaller --image-size shrinks them"
        )


def resize_arrays(splits: Splits, size: int | None, where: object) -> Splits:
    if size is None:
        return splits
    check_decoded_size(where, len(splits.train[1]) + len(splits.test[1]), size, size)
    train, test = (
        (np.stack([resized(image, size) for image in images]), labels)
        for images, labels in (splits.train, splits.test)
    )
    return replace(splits, train=train, test=test)


def assemble(splits: Splits, where: object) -> Dataset:
    train, test, notes = splits.train, splits.test, splits.notes
    if train[0].shape[1:] != test[0].shape[1:]:
        raise UserError(
            f"{where}: training images are {train[0].shape[1:3]} and test images "
            f"{test[0].shape[1:3]}; --image-size resizes them"
        )
    digest, tensors, orders = hashlib.sha256(), [], []
    for images, labels in (train, test):
        if labels.dtype.kind not in "iu" or labels.min() < 0 or labels.max() >= MOST_CLASSES:
            raise UserError(f"{where}: labels must be whole numbers from 0 to {MOST_CLASSES - 1}")
        keys = [
            (int(label), hashlib.sha256(image.tobytes()).digest())
            for image, label in zip(images, labels, strict=True)
        ]
        orders.append(order := sorted(range(len(keys)), key=keys.__getitem__))
        digest.update(repr((images.shape, sorted(keys))).encode())
        tensors += [
            torch.from_numpy(np.ascontiguousarray(images[order])),
            torch.from_numpy(labels[order].astype(np.int64)),
        ]
    classes = int(max(train[1].max(), test[1].max())) + 1
    if classes < 2:
        raise UserError(f"{where} has only one class")
    if blank := sum((image == image[0, 0]).all() for split in (train, test) for image in split[0]):
        notes += (f"{blank} of {len(train[1]) + len(test[1])} images are blank: all one colour",)
    train_images, train_labels, test_images, test_labels = tensors
    names = tuple(splits.train_names[i] if splits.train_names else str(i) for i in orders[0])
    return Dataset(
        train_images,
        train_labels,
        test_images,
        test_labels,
        classes=classes,
        sha256=digest.hexdigest(),
        notes=notes,
        train_names=names,
        class_names=splits.class_names,
    )
