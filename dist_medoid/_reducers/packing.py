"""Many small tensors as one tensor of bytes, so that they cost a few launches and one message."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from .._compat import flatten_tensors

Values = Sequence[Tensor | None]
Form = tuple[torch.dtype, torch.Size] | None


def form_of(value: Tensor | None) -> Form:
    return None if value is None else (value.dtype, value.shape)


class Packing:
    """Lays out tensors of given dtypes and shapes, its `forms`, in one tensor of bytes."""

    def __init__(self, forms: tuple[Form, ...], device: torch.device) -> None:
        self.forms, self._device = forms, device
        groups: dict[torch.dtype, dict[int, torch.Size]] = defaultdict(dict)
        for index, form in enumerate(forms):
            if form is not None:
                groups[form[0]][index] = form[1]
        # The widest first, which keeps each aligned.
        self._groups = dict(sorted(groups.items(), key=lambda group: -group[0].itemsize))
        self._bytes = [
            dtype.itemsize * sum(shape.numel() for shape in alike.values())
            for dtype, alike in self._groups.items()
        ]

    def blank(self) -> "Packed":
        return Packed(self, torch.zeros(sum(self._bytes), dtype=torch.uint8, device=self._device))

    def pack(self, values: Values) -> "Packed":
        """Copy `values`, which must have this packing's forms, into one tensor."""
        here = [v if v is None or v.device == self._device else v.to(self._device) for v in values]
        flats = [flatten_tensors([here[i] for i in alike]) for alike in self._groups.values()]
        if not flats:
            return self.blank()
        return Packed(self, torch.cat([flat.view(torch.uint8) for flat in flats]))

    def refit(self, packed: "Packed") -> Tensor:
        """Repack in this layout. A second row has 1 for each byte whose value's form was right."""
        if packed.packing.forms == self.forms:
            return torch.stack([packed.data, torch.ones_like(packed.data)])
        ours, filled = self.blank(), self.blank()
        for value, slot, mark in zip(packed.values(), ours.values(), filled.values(), strict=True):
            if value is not None and form_of(value) == form_of(slot):
                assert slot is not None
                assert mark is not None
                slot.copy_(value)
                mark.view(-1).view(torch.uint8).fill_(1)
        return torch.stack([ours.data, filled.data])

    def unpack(self, data: Tensor) -> Values:
        """Return each value as a view of `data`."""
        found: dict[int, Tensor] = {}
        for (dtype, alike), part in zip(self._groups.items(), data.split(self._bytes), strict=True):
            sizes = [shape.numel() for shape in alike.values()]
            for (index, shape), flat in zip(
                alike.items(), part.view(dtype).split(sizes), strict=True
            ):
                found[index] = flat if len(shape) == 1 else flat.view(shape)
        return list(map(found.get, range(len(self.forms))))


@dataclass(frozen=True)
class Packed:
    """Tensors kept as bytes until they are needed, since a view of each costs the host time."""

    packing: Packing
    data: Tensor

    def values(self) -> Values:
        return self.packing.unpack(self.data)


packing_for = lru_cache(maxsize=64)(Packing)
