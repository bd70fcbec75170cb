"""Making a model's buffers, such as BatchNorm's statistics, follow the chosen chunk.

If DDP was told not to sync buffers, only those of normalization layers are copied. A buffer is left
alone if the chosen chunk's has another shape, or under a guard if its shape has changed.
"""

import pickle
from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase

from .._exchanges.wire import Wire
from .._kernels.arithmetic import copy_all_
from .packing import Packed, Packing, Values, form_of, packing_for


class _TensorVersion(NamedTuple):
    """Records a tensor's identity, address and version, to tell later whether it has changed."""

    tensor: Tensor | None
    address: int = 0
    version: int = 0

    @classmethod
    def of(cls, tensor: Tensor | None) -> "_TensorVersion":
        # One value may stand for many in an expanded tensor, which can't be written to.
        if tensor is None or (0 in tensor.stride() and tensor.numel() > 1):
            return cls(None)
        return cls(tensor, tensor.data_ptr(), 0 if tensor.is_inference() else tensor._version)

    def is_of(self, tensor: Tensor | None, *, unchanged: bool = False) -> bool:
        if tensor is None or tensor is not self.tensor or tensor.data_ptr() != self.address:
            return False
        return not unchanged or _TensorVersion.of(tensor).version == self.version


class Buffers:
    """The persistent buffers of `model`. The others are caches, which a chunk does not shape.

    A model may rebind a buffer at any time, to a tensor that is its caller's. So only tensors that
    are known to be the model's are written to, and any other is replaced. A buffer's shape is never
    changed, nor whether it is None, since the model may keep a note of those.
    """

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
            for name in dict(module._buffers)  # TorchScript's is no dict
            if name not in module._non_persistent_buffers_set
            and f"{prefix}.{name}".lstrip(".") not in ignored
        ]
        self._owned = list(map(_TensorVersion.of, self._bound()))
        self._given: dict[int, _TensorVersion] = {}  # bound from outside, before this step
        self._agreed = self._packing(self._bound())  # what every rank expects on the wire
        self._may_differ = any(not isinstance(module, _NormBase) for module, _ in self._places)
        self.before: Packed | None = None  # this step, unless no snapshot was taken
        self.after: list[Packed] = []  # each of its turns; none under DDP, where they are live

    def __bool__(self) -> bool:
        return bool(self._places)

    def begin_step(self, *, about_to_be_synced: bool = False) -> None:
        if about_to_be_synced:  # DDP writes into whatever is bound, so it is no caller's any more
            pairs = zip(self._owned, self._bound(), strict=True)
            self._owned = [
                mark if mark.is_of(now) else _TensorVersion.of(now) for mark, now in pairs
            ]
        self._given = {
            index: _TensorVersion.of(buffer)
            for index, buffer in enumerate(self._bound())
            if not (
                isinstance(self._places[index][0], _NormBase) or self._owned[index].is_of(buffer)
            )
        }
        self.before, self.after = self.snapshot(), []

    def end_step(self) -> None:
        self.before, self.after = None, []

    @torch.no_grad()
    def snapshot(self) -> Packed:
        return self._packing(values := self._bound()).pack(values)

    def restore(self, snapshot: Packed | None) -> None:
        if snapshot is None:
            return
        targets, sources = [], []
        for index, (buffer, saved) in enumerate(zip(self._bound(), snapshot.values(), strict=True)):
            if buffer is None or saved is None or form_of(buffer) != form_of(saved):
                continue
            if self._owned[index].is_of(buffer):
                targets.append(buffer.data)  # autograd would object to a new version
                sources.append(saved)
            elif not (index in self._given and self._given[index].is_of(buffer, unchanged=True)):
                module, name = self._places[index]
                module._buffers[name] = saved.to(buffer.device, copy=True)
                self._owned[index] = _TensorVersion.of(module._buffers[name])
        copy_all_(targets, sources)

    def broadcast(self, wire: Wire, source: int) -> None:
        if wire.size == 1 or not self:
            return
        packing = self._packing(values := self._bound())
        if self._may_differ:
            packing = self._agreed = self._broadcast_packing(wire, source, packing)
        packed = packing.pack(values) if wire.rank == source else packing.blank()
        wire.broadcast([packed.data], source)
        if wire.rank != source:
            self.restore(packed)

    def adopt(self, wire: Wire, is_source: Tensor, wanted: Tensor, discarded: Tensor) -> None:
        """If `wanted`, take the one of all ranks' `after` that `is_source`. No host sync.

        With no `after`, a rank offers what it has. If `discarded`, it takes `before` instead. Only
        buffers that have the form they were attached with can be taken.
        """
        if not any(self._agreed.forms):
            return
        agreed = self._agreed
        own = agreed.refit(self.snapshot())
        offered = torch.stack([agreed.refit(offer) for offer in self.after] or [own])
        # A sum of bytes, all but one of them zero, is a broadcast whose source the device picks.
        taken = wire.sum_everywhere((offered * is_source[:, None, None]).sum(0, dtype=torch.uint8))
        values, filled = (agreed.refit(self.before) if self.before else own).where(discarded, taken)
        self.restore(Packed(agreed, values.where(wanted & filled.bool(), own[0])))

    def _packing(self, values: Values) -> Packing:
        return packing_for(tuple(map(form_of, values)), self._device)

    def _bound(self) -> list[Tensor | None]:
        return [m._buffers[name] if name in m._buffers else None for m, name in self._places]  # noqa: SIM401

    def _broadcast_packing(self, wire: Wire, source: int, own: Packing) -> Packing:
        """Learn the source's packing, which takes a host sync."""
        is_new = wire.rank == source and own.forms != self._agreed.forms
        pickled = torch.tensor(list(pickle.dumps(own.forms) if is_new else b""), dtype=torch.uint8)
        length = torch.full((1,), len(pickled), device=self._device)
        wire.broadcast([length], source)
        if not (size := int(length)):
            return self._agreed
        pickled = (pickled if is_new else pickled.new_empty(size)).to(self._device)
        wire.broadcast([pickled], source)
        return packing_for(pickle.loads(bytes(pickled.tolist())), self._device)
