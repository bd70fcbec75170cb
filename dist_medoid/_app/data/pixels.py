"""One image file's values, and the one way in which a data set's become 8-bit RGB."""

import io
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageFile, ImageOps

Pixels = NDArray[np.uint8]  # (H, W, C)
_OTHER_BYTE = {"16B": "16L", "16L": "16B", "16N": "16B"}
_CONTRAST = 32  # of 255: less than this, and a drawing is lost in its background


@dataclass(frozen=True)
class Picture:
    """One decoded image, at the depth at which it was stored."""

    colour: NDArray[Any]  # (H, W, 3): uint8, or deeper
    opacity: NDArray[Any] | None = None  # (H, W, 1), from 0 to 1; None if nothing shows through
    has_more_frames: bool = False

    @property
    def is_deep(self) -> bool:
        return self.colour.dtype != np.uint8

    @property
    def is_plain(self) -> bool:
        """Whether it reads the same in any data set."""
        return not self.is_deep and self.opacity is None


def read_size(content: bytes) -> tuple[int, int]:
    return Image.open(io.BytesIO(content)).size


def read_picture(content: bytes) -> Picture:
    image = Image.open(io.BytesIO(content))
    # A camera's JPEG holds its preview as a second frame.
    has_more_frames = getattr(image, "is_animated", False) and image.format != "MPO"
    return replace(_first_frame(image, content), has_more_frames=has_more_frames)


def _first_frame(image: ImageFile.ImageFile, content: bytes) -> Picture:
    if image.mode.startswith(("I", "F")):
        grey = np.asarray(ImageOps.exif_transpose(image))[..., None]
        if not np.isfinite(grey).all():
            raise ValueError("it holds NaN or Inf")
        key = image.info.get("transparency")
        return _with_opacity(grey.repeat(3, 2), None if key is None else 1.0 * (grey != key))
    if image.tile and ";16" in _raw_mode(image.tile[0]) and image.format in ("PNG", "TIFF"):
        values = _sixteen_bit_colour(image, content)
    else:
        mode = "RGBA" if image.has_transparency_data else "RGB"
        values = np.asarray(ImageOps.exif_transpose(image).convert(mode))
    opacity = values[..., 3:] / np.iinfo(values.dtype).max if values.shape[2] == 4 else None
    return _with_opacity(values[..., :3], opacity)


def resized(pixels: Pixels, size: int | None) -> Pixels:
    if size is None or pixels.shape[:2] == (size, size):
        return pixels
    image = Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)
    return np.asarray(ImageOps.fit(image, (size, size))).reshape(size, size, -1)


@dataclass
class Rendering:
    """Chooses one scale for all deep images, and one background for all transparent ones.

    One scale for each image would erase the difference between a dark image and a bright one.
    """

    low: float = 0
    high: float = 0
    deep: int = 0
    shallow: int = 0
    with_more_frames: int = 0
    is_whole: bool = True
    inks: list[tuple[float, bool]] = field(default_factory=list)  # a mean value, and if it's deep

    def see(self, picture: Picture) -> None:
        colour = picture.colour
        self.with_more_frames += picture.has_more_frames
        self.deep += picture.is_deep
        self.shallow += not picture.is_deep
        if picture.is_deep:
            self.low = min(self.low, float(colour.min()))
            self.high = max(self.high, float(colour.max()))
            self.is_whole &= colour.dtype.kind != "f"
        if picture.opacity is not None and picture.opacity.any():
            ink = np.average(colour.mean(2, keepdims=True), weights=picture.opacity)
            self.inks.append((float(ink), picture.is_deep))

    def background(self) -> int:
        inks = [float(self._scaled(np.array(ink))) if deep else ink for ink, deep in self.inks]
        clear = (level for level in (255, 0) if all(abs(level - ink) > _CONTRAST for ink in inks))
        return next(clear, 128)

    def render(self, picture: Picture, background: int) -> Pixels:
        values = self._scaled(picture.colour) if picture.is_deep else picture.colour
        if picture.opacity is not None:
            values = np.rint(values * picture.opacity + background * (1 - picture.opacity))
        return values.astype(np.uint8)

    def notes(self) -> list[str]:
        notes = []
        if self.deep:
            notes.append(
                f"{self.deep} image(s) have more than 8 bits: {self.low:g} to {self._white():g} "
                "is scaled to 0 to 255"
            )
        if self.inks:
            name = {255: "white", 128: "grey", 0: "black"}[self.background()]
            notes.append(f"{len(self.inks)} transparent image(s) are laid on {name}")
        if self.with_more_frames:
            notes.append(
                f"{self.with_more_frames} image(s) have several frames or pages: the first is used"
            )
        return notes

    def _has_bits(self) -> bool:
        return self.is_whole and self.low == 0

    def _white(self) -> float:
        if not self._has_bits():
            usual = (top for top in (1, 255) if top / 2 < self.high <= top)
            return next(usual, self.high if self.high > self.low else 1)
        bits = max(int(self.high).bit_length(), 8)
        if self.shallow:  # a few deep images among others say little about their depth
            bits = next((usual for usual in (8, 12, 16) if bits <= usual), bits)
        return float(2**bits - 1)

    def _scaled(self, values: NDArray[Any]) -> NDArray[Any]:
        above = values.astype(np.float64) - self.low
        span = self._white() - self.low
        return np.floor(above * 256 / (span + 1) if self._has_bits() else above * 255 / span + 0.5)


def _with_opacity(colour: NDArray[Any], opacity: NDArray[Any] | None) -> Picture:
    return Picture(colour, None if opacity is None or opacity.min() == 1 else opacity)


def _raw_mode(tile: Any) -> str:
    return str(tile.args[0] if isinstance(tile.args, tuple) and tile.args else tile.args)


def _sixteen_bit_colour(image: Image.Image, content: bytes) -> NDArray[Any]:
    """Read 16-bit colour. Pillow keeps the high bytes, or in the other byte order the low ones."""

    def decoded_as(raw_mode: str) -> NDArray[Any]:
        again = Image.open(io.BytesIO(content))
        again.tile = [
            tile._replace(args=(raw_mode, *tile.args[1:]) if type(tile.args) is tuple else raw_mode)
            for tile in again.tile
        ]
        return np.asarray(ImageOps.exif_transpose(again)).astype(np.uint16)

    raw_mode = _raw_mode(image.tile[0])  # type: ignore[attr-defined]
    bands, _, order = raw_mode.partition(";")
    if bands == "LA":  # which has no other order, but is four bytes, as RGBA is
        both = decoded_as("RGBA")
        high, low = both[..., [0, 0, 0, 2]], both[..., [1, 1, 1, 3]]
    elif bands in ("RGB", "RGBA", "RGBX"):
        high, low = decoded_as(raw_mode), decoded_as(f"{bands};{_OTHER_BYTE[order]}")
    else:
        raise ValueError(f"16-bit {bands} is not supported")
    return np.asarray(256 * high + low, np.uint16)
