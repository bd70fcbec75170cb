"""Many small tensors as one tensor of bytes, so that they cost a few launches and one message."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor

Values = Sequence[Tensor | None]
Form = tuple[torch.dtype, tuple[int, ...]] | None


def form_of(value: Tensor | None) -> Form:
    return None if value is None else (value.dtype, tuple(value.shape))


class Packing:
    """The place of each of `forms`."""

    def __init__(self, forms: tuple[Form, ...], device: torch.device) -> None:
        self.forms, self._device = forms, device
        groups = defaultdict(list)
        for index, form in enumerate(forms):
            if form is not None:
                groups[form[0]].append((index, form[1]))
        # The widest first, which keeps each aligned.
        self._groups = dict(sorted(groups.items(), key=lambda group: -group[0].itemsize))
        self._bytes = [
            dtype.itemsize * sum(math.prod(shape) for _, shape in alike)
            for dtype, alike in self._groups.items()
        ]

    def blank(self) -> Tensor:
        return torch.zeros(sum(self._bytes), dtype=torch.uint8, device=self._device)

    def pack(self, values: Values) -> Tensor:
        """`values` must have the forms."""
        flats = [
            torch.cat(
                [v.reshape(-1).to(self._device) for i, _ in alike if (v := values[i]) is not None]
            )
            for alike in self._groups.values()
        ]
        return torch.cat([flat.view(torch.uint8) for flat in flats]) if flats else self.blank()

    def pack_what_fits(self, values: Values) -> Tensor:
        """Two rows: the bytes, and 1 for each that comes from a value of the right form."""
        if tuple(map(form_of, values)) == self.forms:
            packed = self.pack(values)
            return torch.stack([packed, torch.ones_like(packed)])
        packed, filled = self.blank(), self.blank()
        for value, slot, mark in zip(values, self.unpack(packed), self.unpack(filled), strict=True):
            if value is not None and form_of(value) == form_of(slot):
                assert slot is not None
                assert mark is not None
                slot.copy_(value)
                mark.view(-1).view(torch.uint8).fill_(1)
        return torch.stack([packed, filled])

    def unpack(self, packed: Tensor) -> Values:
        """Views of `packed`."""
        values: list[Tensor | None] = [None] * len(self.forms)
        for (dtype, alike), part in zip(
            self._groups.items(), packed.split(self._bytes), strict=True
        ):
            flats = part.view(dtype).split([math.prod(shape) for _, shape in alike])
            for (index, shape), flat in zip(alike, flats, strict=True):
                values[index] = flat.view(shape)
        return values


packing_for = lru_cache(maxsize=64)(Packing)
