"""The offending rows of a saved batch, as pictures or text."""

import base64
import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image
from torch import Tensor

from ..errors import UserError

Decode = Callable[[list[int]], str]
_SIDE, _MOST_VALUES, _MOST_CHARACTERS = 128, 12, 2000
_NOT_FINITE = (255, 0, 255)


@dataclass(frozen=True)
class Piece:
    """One input's part of a row."""

    name: str
    text: str
    png: str = ""  # in base64
    is_prose: bool = False


def load_decoder(name: str) -> Decode:
    try:
        from transformers import AutoTokenizer
    except ModuleNotFoundError:
        raise UserError("--tokenizer needs the transformers package") from None
    try:
        tokenizer = AutoTokenizer.from_pretrained(name, trust_remote_code=False)
    except Exception as error:  # the hub, a folder and the tokenizer each raise their own kinds
        raise UserError(f"can't load the tokenizer {name}: {str(error).splitlines()[0]}") from None

    def decode(tokens: list[int]) -> str:
        known = [token for token in tokens if 0 <= token < len(tokenizer)]
        strangers = f" [and {len(tokens) - len(known)} ids that {name} does not have]"
        return f"{tokenizer.decode(known)}{strangers * (len(known) < len(tokens))}"

    return decode


def read_rows(path: Path, rows: Sequence[int], decode: Decode | None) -> dict[int, list[Piece]]:
    """Nothing, if the file is damaged."""
    found: dict[int, list[Piece]] = {}
    try:
        for forward in torch.load(path, map_location="cpu", weights_only=True)["forwards"]:
            inputs = {name: t for name, t in forward["inputs"].items() if t.dim()}
            count = len(next(iter(inputs.values()), ()))
            for row in rows:
                if 0 <= (index := row - forward["first_row"]) < count:
                    own = {name: t[index] for name, t in inputs.items() if len(t) == count}
                    found.setdefault(row, []).extend(_pieces(own, decode))
    except Exception:  # a damaged file raises many kinds
        return {}
    return found


def png_of(pixels: NDArray[np.uint8], side: int | None = None) -> str:
    image = Image.fromarray(pixels)
    if side is not None:
        image.thumbnail((side, side))
    image.save(content := io.BytesIO(), "png")
    return base64.b64encode(content.getvalue()).decode()


def _pieces(row: Mapping[str, Tensor], decode: Decode | None) -> list[Piece]:
    whole = [name for name, t in row.items() if t.dim() == 1 and not t.is_floating_point()]
    tokens = [name for name in whole if name.endswith("input_ids")] or whole[:1]
    pieces = []
    for name, values in row.items():
        label = f"input {name}" if name[0].isdecimal() else name
        if name.endswith(("attention_mask", "token_type_ids", "position_ids")):
            continue
        if decode is not None and name in tokens:
            mask = row.get(name.replace("input_ids", "attention_mask"), values)
            kept = (
                values[mask.bool()] if mask is not values and mask.shape == values.shape else values
            )
            pieces.append(Piece(label, decode(kept.tolist())[:_MOST_CHARACTERS], is_prose=True))
        elif (pixels := _as_picture(values)) is not None:
            pieces.append(Piece(label, _range_of(values), png_of(pixels, 2 * _SIDE)))
        else:
            flat = values.flatten()
            shown = ", ".join(f"{value:.6g}" for value in flat[:_MOST_VALUES].tolist())
            more = f", … ({_range_of(values)})" if len(flat) > _MOST_VALUES else ""
            pieces.append(Piece(label, shown + more))
    return pieces


def _range_of(values: Tensor) -> str:
    finite = values[values.isfinite()].double()
    span = f"from {finite.min():.4g} to {finite.max():.4g}" if len(finite) else "none finite"
    spoiled = values.numel() - len(finite)
    return f"{values.numel():,} values, {span}" + f", {spoiled:,} not finite" * bool(spoiled)


def _as_picture(values: Tensor) -> NDArray[np.uint8] | None:
    """Stretched to its own range, since its normalization is not known."""
    if values.dim() != 3 or not {values.shape[0], values.shape[2]} & {1, 3}:
        return None
    image = (values.permute(1, 2, 0) if values.shape[0] in (1, 3) else values).double()
    finite = image.isfinite()
    low, high = image[finite].aminmax() if finite.any() else (0, 1)
    scaled = (255 * (image - low) / max(high - low, 1e-30)).nan_to_num(0, 0, 0).expand(-1, -1, 3)
    pixels = scaled.round().to(torch.uint8).numpy()
    pixels[~finite.all(2).numpy()] = _NOT_FINITE
    return pixels
