"""A decoded data set, in an order that does not depend on how it was stored."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..errors import UserError

Split = tuple[NDArray[np.uint8], NDArray[Any]]  # images (N, H, W, C), and labels (N,)

# CIFAR is 60,000 files and 0.18 GiB.
MOST_BYTES, MOST_FILES, MOST_CLASSES = 8 << 30, 2_000_000, 100_000


@dataclass(frozen=True)
class Dataset:
    train_images: Tensor  # (N, H, W, C), uint8
    train_labels: Tensor
    test_images: Tensor
    test_labels: Tensor
    classes: int
    sha256: str


def check_size(where: object, size: int = 0, files: int = 0) -> None:
    if size > MOST_BYTES:
        raise UserError(f"{where} is over the limit of {MOST_BYTES >> 30} GiB, stored or decoded")
    if files > MOST_FILES:
        raise UserError(f"{where} is over the limit of {MOST_FILES:,} files")


def assemble(train: Split, test: Split, where: object) -> Dataset:
    if train[0].shape[1:] != test[0].shape[1:]:
        raise UserError(
            f"{where}: training images are {train[0].shape[1:3]} and test images "
            f"{test[0].shape[1:3]}; --image-size resizes them"
        )
    digest, tensors = hashlib.sha256(), []
    for images, labels in (train, test):
        if labels.dtype.kind not in "iu" or labels.min() < 0 or labels.max() >= MOST_CLASSES:
            raise UserError(f"{where}: labels must be whole numbers from 0 to {MOST_CLASSES - 1}")
        keys = [
            (int(label), hashlib.sha256(image.tobytes()).digest())
            for image, label in zip(images, labels, strict=True)
        ]
        order = sorted(range(len(keys)), key=keys.__getitem__)
        digest.update(repr((images.shape, sorted(keys))).encode())
        tensors += [
            torch.from_numpy(np.ascontiguousarray(images[order])),
            torch.from_numpy(labels[order].astype(np.int64)),
        ]
    classes = int(max(train[1].max(), test[1].max())) + 1
    if classes < 2:
        raise UserError(f"{where} has only one class")
    train_images, train_labels, test_images, test_labels = tensors
    return Dataset(
        train_images, train_labels, test_images, test_labels, classes, digest.hexdigest()
    )
