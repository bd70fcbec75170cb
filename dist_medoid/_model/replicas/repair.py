"""Copying one rank's weights and optimizer state to its replicas. All are collectives."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..._exchanges.coordinator import Coordinator
from ..._exchanges.wire import Wire, gather_objects
from ..tensors import local

Key = tuple[str, str]  # a weight's name, and the kind of optimizer that steps it
_WEIGHTS_KEYS = {"params", "param_names"}


class _Form(NamedTuple):
    shape: torch.Size
    dtype: torch.dtype
    on_host: bool

    @classmethod
    def of(cls, value: object) -> object:
        """Any value but a tensor stands for itself."""
        if not isinstance(value, Tensor):
            return value
        return cls(value.shape, value.dtype, value.device.type == "cpu")

    def empty(self, weight: Tensor) -> Tensor:
        if self.shape == weight.shape:  # laid out and sharded alike
            return torch.empty_like(weight, dtype=self.dtype)
        device = "cpu" if self.on_host else weight.device
        return torch.empty(self.shape, dtype=self.dtype, device=device)


def copy_values(wire: Wire, source: int, tensor: Tensor) -> None:
    sent = (values := local(tensor)).to(wire.device).contiguous()
    wire.broadcast([sent.view(-1)], source)
    values.copy_(sent)


def copy_optimizer_state(
    wire: Wire, source: int, optimizers: Sequence[Optimizer], weights: Mapping[str, Tensor]
) -> None:
    """With settings such as the learning rate. State that is split over ranks is left alone."""
    names = {weight: name for name, weight in weights.items()}
    held: dict[Key, tuple[Optimizer, dict[str, Any]]] = {
        (names[weight], type(optimizer).__name__): (optimizer, group)
        for optimizer in optimizers
        for group in optimizer.param_groups
        for weight in group["params"]
        if weight in names
    }
    shared = set(held).intersection(*gather_objects(wire.group, list(held), wire.device))
    forms = {
        key: (_forms(optimizer.state.get(weights[key[0]], {})), _forms(group))
        for key, (optimizer, group) in held.items()
        if key in shared
    }
    for key, (state, settings) in Coordinator(wire).share(source, lambda: forms).items():
        (optimizer, group), weight = held[key], weights[key[0]]
        _copy_entries(wire, source, group, settings, weight)
        if state or weight in optimizer.state:
            _copy_entries(wire, source, optimizer.state[weight], state, weight)


def _forms(entries: dict[str, Any]) -> dict[str, Any]:
    return {key: _Form.of(value) for key, value in entries.items() if key not in _WEIGHTS_KEYS}


def _copy_entries(
    wire: Wire, source: int, own: dict[str, Any], theirs: dict[str, Any], weight: Tensor
) -> None:
    for key in own.keys() - theirs.keys() - _WEIGHTS_KEYS:
        del own[key]
    for key, form in theirs.items():
        if not isinstance(form, _Form):
            own[key] = form
            continue
        if _Form.of(own.get(key)) != form:
            own[key] = form.empty(weight)
        copy_values(wire, source, own[key])
