"""Making a model's buffers, such as BatchNorm's statistics, follow the chosen chunk."""

from collections.abc import Collection, Sequence

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase

from .._exchanges.wire import Wire
from .packing import Packing, Values, form_of, packing_for

Snapshot = Values  # one a buffer; empty if none was taken


class Buffers:
    """The persistent buffers of `model`. The others are caches, which a chunk does not shape."""

    def __init__(
        self,
        model: nn.Module,
        device: torch.device,
        *,
        ignored: Collection[str] = (),
        norms_only: bool = False,
    ) -> None:
        self._device = device
        self._places = [
            (module, name)
            for prefix, module in model.named_modules()
            if not norms_only or isinstance(module, _NormBase)
            for name in module._buffers
            if name not in module._non_persistent_buffers_set
            and f"{prefix}.{name}".lstrip(".") not in ignored
        ]
        self._agreed = self._packing(self.live())  # what every rank expects on the wire

    def __bool__(self) -> bool:
        return bool(self._places)

    def live(self) -> Snapshot:
        # Through .data: autograd has saved these, and would object to a new version.
        bound = (module._buffers.get(name) for module, name in self._places)
        return [None if buffer is None else buffer.data for buffer in bound]

    def snapshot(self) -> Snapshot:
        packing = self._packing(values := self.live())
        return packing.unpack(packing.pack(values))

    def restore(self, snapshot: Snapshot) -> None:
        pairs = [
            (buffer, saved)
            for buffer, saved in zip(self.live(), snapshot, strict=bool(snapshot))
            if buffer is not None and saved is not None and buffer.shape == saved.shape
        ]
        if pairs:
            torch._foreach_copy_([to for to, _ in pairs], [saved for _, saved in pairs])

    def broadcast(self, wire: Wire, source: int) -> None:
        if wire.size == 1 or not self:
            return
        packing = self._packing(values := self.live())
        packed = packing.pack(values)
        wire.broadcast([packed], source)
        self.restore(packing.unpack(packed))

    def adopt(
        self,
        wire: Wire,
        offers: Sequence[Snapshot],
        is_source: Tensor,
        wanted: Tensor,
        fallback: tuple[Tensor, Snapshot],
    ) -> None:
        """If `wanted`, take the one offer of all ranks' that `is_source`. No host sync.

        `fallback` is a condition, and what to take instead if it holds. Only buffers that still
        have the form that they were attached with can be taken.
        """
        if not any(self._agreed.forms):
            return
        agreed, own, (falls_back, instead) = self._agreed, self.live(), fallback
        offered = torch.stack([agreed.pack_what_fits(offer) for offer in offers])
        # A sum of bytes, all but one of them zero, is a broadcast whose source the device picks.
        taken = wire.sum_everywhere((offered * is_source[:, None, None]).sum(0, dtype=torch.uint8))
        values, filled = agreed.pack_what_fits(instead or own).where(falls_back, taken)
        merged = agreed.unpack(values.where(wanted & filled.bool(), agreed.pack_what_fits(own)[0]))
        pairs = zip(merged, own, strict=True)
        self.restore([new if form_of(new) == form_of(old) else old for new, old in pairs])

    def _packing(self, values: Values) -> Packing:
        return packing_for(tuple(map(form_of, values)), self._device)
