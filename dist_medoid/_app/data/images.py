"""Decoding labelled image files into arrays, wherever they were listed."""

import difflib
import random
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from PIL import Image

from ..errors import UserError
from .classes import typo_warnings
from .dataset import Splits, check_decoded_size
from .pixels import Pixels, Rendering, read_picture, read_size, resized
from .trees import Listing, Node

_SUFFIXES = (
    ".apng",
    ".avif",
    ".bmp",
    ".gif",
    ".jfif",
    ".jp2",
    ".jpe",
    ".jpeg",
    ".jpg",
    ".pbm",
    ".pgm",
    ".pjpeg",
    ".png",
    ".pnm",
    ".ppm",
    ".tga",
    ".tif",
    ".tiff",
    ".webp",
)
_HELD_OUT = 0.2
Labelled = Sequence[tuple[Node, str]]  # files, with their classes' names


@dataclass(frozen=True)
class Sample:
    """One labelled image that has not been read yet. `where` names it in messages."""

    where: object
    read: Callable[[], bytes]
    label: int


def list_images(
    train: Labelled, test: Labelled, left_out: Sequence[Node], tables: Sequence[Node] = ()
) -> Listing:
    """With no `test`, a share of `train` is held out."""
    files = [file for file, _ in (*train, *test)]
    return Listing([*files, *tables], left_out, partial(_read, train, test))


def _read(train: Labelled, test: Labelled, size: int | None) -> Splits:
    names = sorted({name for _, name in train})
    if all(name.removeprefix("-").isdecimal() for name in names):
        names.sort(key=int)
    labels = {name: label for label, name in enumerate(names)}
    for file, name in test:
        if name not in labels:
            near = difflib.get_close_matches(name, names, n=1)
            raise UserError(
                f"{file}: {name!r} is a class that the training images don't have"
                + (f"; did you mean {near[0]!r}?" if near else "")
            )
    training, testing = (
        [Sample(file, file.read_bytes, labels[name]) for file, name in split]
        for split in (train, test)
    )
    notes = typo_warnings(train)
    if not testing:
        training, testing = _hold_out(training)
        notes.append(
            f"there is no labelled test split, so {len(testing)} of {len(train)} images are "
            f"held out: the same fifth of each of the {len(names)} classes in every run"
        )
    return replace(decode(training, testing, size, notes), class_names=tuple(names))


def is_image(name: str) -> bool:
    return name.lower().endswith(_SUFFIXES)


def decode(
    train: Sequence[Sample], test: Sequence[Sample], size: int | None, notes: Iterable[str] = ()
) -> Splits:
    samples, rendering = [*train, *test], Rendering()
    with _decoding(first := samples[0]):
        width, height = (size, size) if size else read_size(first.read())
    check_decoded_size(f"{len(samples)} images like {first.where}", len(samples), height, width)
    images: Pixels | None = None

    def store(index: int, pixels: Pixels) -> None:
        nonlocal images
        pixels = resized(pixels, size)
        if images is None:
            check_decoded_size(samples[index].where, len(samples), *pixels.shape[:2])
            images = np.empty((len(samples), *pixels.shape), np.uint8)
        if pixels.shape != images.shape[1:]:
            raise UserError(
                f"{samples[index].where} is {pixels.shape[1]}x{pixels.shape[0]}, and other images "
                f"are {images.shape[2]}x{images.shape[1]}; --image-size resizes them all"
            )
        images[index] = pixels

    waiting = []  # for a rendering that suits them all
    for index, sample in enumerate(samples):
        with _decoding(sample):
            rendering.see(picture := read_picture(sample.read()))
        if picture.is_plain:
            store(index, picture.colour)
        else:
            waiting.append(index)
    background = rendering.background()
    for index in waiting:
        store(index, rendering.render(read_picture(samples[index].read()), background))
    assert images is not None
    labels, cut = np.array([sample.label for sample in samples]), len(train)
    return Splits(
        (images[:cut], labels[:cut]),
        (images[cut:], labels[cut:]),
        (*notes, *rendering.notes()),
        tuple(str(sample.where) for sample in train),
    )


def _hold_out(samples: Sequence[Sample]) -> tuple[list[Sample], list[Sample]]:
    """Split off a test set, with a fixed seed so that all the runs of a comparison share it."""
    by_label, train, test = defaultdict(list), list[Sample](), list[Sample]()
    for sample in sorted(samples, key=lambda sample: str(sample.where)):
        by_label[sample.label].append(sample)
    for label, members in by_label.items():
        random.Random(label).shuffle(members)
        count = max(round(len(members) * _HELD_OUT), len(members) > 1)
        test += members[:count]
        train += members[count:]
    if not test:
        raise UserError(f"{samples[0].where} and the others are one to a class: too few to test on")
    return train, test


@contextmanager
def _decoding(sample: Sample) -> Iterator[None]:
    try:
        yield
    except (MemoryError, PermissionError, FileNotFoundError):
        raise
    except Exception as error:  # Pillow's decoders raise many kinds
        cause = "" if isinstance(error, Image.UnidentifiedImageError) else f": {error}"
        raise UserError(f"{sample.where} is truncated, or is not an image{cause}") from None
