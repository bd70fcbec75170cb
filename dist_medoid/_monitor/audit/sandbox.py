"""What a forward depends on beside its inputs, and leaving all of that as a replay found it."""

import random
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..._kernels.arithmetic import copy_all_

# Hooks and parameters are not the forward's to change, and FSDP swaps the latter as it sees fit.
_NOT_STATE = vars(nn.Module()).keys() - {"_buffers"}


@dataclass(frozen=True)
class Surroundings:
    training: tuple[bool, ...]  # for each module
    autocast: torch.dtype | None
    generators: tuple[Tensor, ...]

    @classmethod
    def now(cls, model: nn.Module) -> "Surroundings":
        kind = (device := device_of(model)).type
        autocast = torch.get_autocast_dtype(kind) if torch.is_autocast_enabled(kind) else None
        training = tuple(module.training for module in model.modules())
        return cls(training, autocast, _generators(device))

    def autocasting(self, device: torch.device) -> torch.autocast:
        """With no cache, which the user's own forward would otherwise draw on."""
        enabled = self.autocast is not None
        return torch.autocast(device.type, self.autocast, enabled, cache_enabled=False)

    @contextmanager
    def entered(self, model: nn.Module) -> Iterator[None]:
        """Uncompiled, since another rank's shapes could make Dynamo change the job's kernels."""
        device, modules = device_of(model), list(model.modules())
        with ExitStack() as stack:
            stack.enter_context(_state_restored(modules))
            stack.enter_context(_generators_restored(device))
            stack.enter_context(_one_choice_of_kernels())
            stack.enter_context(torch.compiler.set_stance("force_eager"))
            stack.enter_context(torch.enable_grad())
            stack.enter_context(torch.autocast(device.type, enabled=False))
            for module, training in zip(modules, self.training, strict=True):
                vars(module)["training"] = training
            _set_generators(device, self.generators)
            random.seed(0)
            np.random.seed(0)
            yield


def device_of(model: nn.Module) -> torch.device:
    """Where it computes. FSDP may keep its parameters on the host, but then its mesh tells."""
    parameter: Any = next(model.parameters())
    if (mesh := getattr(parameter, "device_mesh", None)) and mesh.device_type != "cpu":
        return torch.device(mesh.device_type, torch.accelerator.current_device_index())
    device: torch.device = parameter.device
    return device


def is_writable(value: object) -> bool:
    if type(value) is not Tensor or value.layout != torch.strided or value.is_inference():
        return False
    return 0 not in value.stride() or value.numel() <= 1


@contextmanager
def _state_restored(modules: Sequence[nn.Module]) -> Iterator[None]:
    """Each module's attributes, the items of its lists and dicts, its tensors and generators."""
    holders: list[Any] = [vars(module) for module in modules]
    values = [v for holder in holders for key, v in holder.items() if key not in _NOT_STATE]
    holders += [value for value in values if type(value) in (dict, list)]
    values += [buffer for module in modules for buffer in module._buffers.values()]
    tensors = [value.data for value in values if is_writable(value)]
    items, copies = [holder.copy() for holder in holders], [t.clone() for t in tensors]
    states = {value: value.get_state() for value in values if type(value) is torch.Generator}
    try:
        yield
    finally:
        copy_all_(tensors, copies)
        for generator, state in states.items():
            generator.set_state(state)
        for holder, saved in zip(holders, items, strict=True):
            holder.clear()
            (holder.update if isinstance(holder, dict) else holder.extend)(saved)


@contextmanager
def _generators_restored(device: torch.device) -> Iterator[None]:
    ours, pythons, numpys = _generators(device), random.getstate(), np.random.get_state()
    try:
        yield
    finally:
        _set_generators(device, ours)
        random.setstate(pythons)
        np.random.set_state(numpys)


@contextmanager
def _one_choice_of_kernels() -> Iterator[None]:
    """cuDNN's benchmark may have settled on other kernels on each rank."""
    cudnn = torch.backends.cudnn
    before = cudnn.benchmark, cudnn.deterministic
    with torch.backends.__allow_nonbracketed_mutation():
        cudnn.benchmark, cudnn.deterministic = False, True
        try:
            yield
        finally:
            cudnn.benchmark, cudnn.deterministic = before


def _generators(device: torch.device) -> tuple[Tensor, ...]:
    if device.type == "cpu":
        return (torch.get_rng_state(),)
    return torch.get_rng_state(), torch.get_device_module(device).get_rng_state(device)


def _set_generators(device: torch.device, states: Sequence[Tensor]) -> None:
    torch.set_rng_state(states[0])
    if device.type != "cpu":
        torch.get_device_module(device).set_rng_state(states[1], device)
