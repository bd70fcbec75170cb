"""The `device` fault: one layer is slightly wrong on some ranks, in all that they compute."""

import random
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from ..._monitor.subject import Place
from ..._rules.specs import unknown
from ..errors import UserError
from .faults import Fault
from .seeds import derive_seed


def layer_for(fault: Fault, model: nn.Module) -> nn.Module:
    """By default, the last with a trained parameter."""
    layers: dict[str, nn.Module] = dict(model.named_modules())
    if fault.layer is None:
        trained = (m for m in layers.values() if any(p.requires_grad for p in m.parameters(False)))
        return list(trained)[-1]
    if fault.layer not in layers:
        raise UserError(unknown("layer", fault.layer, filter(None, layers)))
    return layers[fault.layer]


class BadDevice:
    """The hooks stay on the model, so evaluation and replays go wrong too."""

    def __init__(self, faults: Sequence[Fault], model: nn.Module, place: Place, seed: int) -> None:
        self.step = 0
        self._draw = random.Random(derive_seed("device", seed, place[0]))
        for fault in faults:
            is_here = fault.rank in (None, place[0]) and fault.host in (None, place[1])
            if fault.kind == "device" and is_here:
                layer_for(fault, model).register_forward_hook(self._hook_for(fault))

    def _hook_for(self, fault: Fault) -> Any:
        def wrong(values: Tensor) -> Tensor:
            strikes = self.step >= fault.start and self._draw.random() < fault.rate
            return values * (1 + fault.error) if strikes and values.is_floating_point() else values

        def wrong_in_backward(values: Tensor) -> Tensor:
            if values.requires_grad and torch.is_grad_enabled():
                values.register_hook(wrong)
            return values

        spoil = wrong if fault.during == "forward" else wrong_in_backward
        return lambda _layer, _inputs, outputs: tree_map_only(Tensor, spoil, outputs)
