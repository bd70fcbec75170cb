"""Making a model's buffers, such as BatchNorm's statistics, follow the chosen chunk."""

from collections import defaultdict
from collections.abc import Collection, Sequence

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase

from .._exchanges.wire import Wire


class Buffers:
    """The persistent buffers of `model`. The others are caches, which a chunk does not shape."""

    def __init__(
        self, model: nn.Module, *, ignored: Collection[str] = (), norms_only: bool = False
    ) -> None:
        self._places = [
            (module, name)
            for prefix, module in model.named_modules()
            if not norms_only or isinstance(module, _NormBase)
            for name, _ in module.named_buffers(recurse=False)
            if name not in module._non_persistent_buffers_set
            and f"{prefix}.{name}".lstrip(".") not in ignored
        ]

    def snapshot(self) -> list[Tensor]:
        return [buffer.clone() for buffer in self._live()]

    def restore(self, snapshot: Sequence[Tensor]) -> None:
        for buffer, saved in zip(self._live(), snapshot, strict=True):
            if buffer.shape == saved.shape:  # a lazily sized buffer has no earlier value
                buffer.copy_(saved)

    def broadcast(self, wire: Wire, source: int) -> None:
        if wire.size == 1:
            return
        by_dtype = defaultdict(list)
        for buffer in self._live():
            by_dtype[buffer.dtype].append(buffer)
        flats = [torch.cat([buffer.flatten() for buffer in alike]) for alike in by_dtype.values()]
        wire.broadcast(flats, source)
        for flat, alike in zip(flats, by_dtype.values(), strict=True):
            for buffer, values in zip(alike, flat.split([b.numel() for b in alike]), strict=True):
                buffer.copy_(values.view_as(buffer))

    def _live(self) -> list[Tensor]:
        # Through .data: autograd has saved these, and would object to a new version.
        return [getattr(module, name).data for module, name in self._places]
