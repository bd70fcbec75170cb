"""What a forward depends on beside its inputs and the weights."""

import pickle
import random
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..tensors import is_plain

State = dict[str, dict[str, Any]]  # by module, and then by name

_BUILT_IN_ATTRIBUTES = vars(nn.Module()).keys() - {"training"}
_SCALARS = (bool, int, float, str, type(None))
_MOST_BYTES = 4 << 20  # of a tensor that is kept, and of all that are lent


@dataclass(frozen=True)
class ForwardState:
    state: State  # the modules' attributes and buffers, as they were bound
    autocast: torch.dtype | None
    has_default_device: bool
    generators: tuple[Tensor, ...]
    shapes: dict[tuple[str, str], torch.Size]  # of tensors that `state` may lack

    @classmethod
    def now(cls, modules: Mapping[str, nn.Module], device: torch.device) -> "ForwardState":
        kind = device.type
        autocast = torch.get_autocast_dtype(kind) if torch.is_autocast_enabled(kind) else None
        has_default = torch.get_default_device().type != "cpu"
        state, shapes = state_of(modules), dict[tuple[str, str], torch.Size]()
        for name, own in state.items():  # without tensors that would cost memory to keep for a step
            for key in [k for k, v in own.items() if isinstance(v, Tensor) and not _is_light(v)]:
                shapes |= _shapes_in({name: {key: own.pop(key)}})
        return cls(state, autocast, has_default, generator_states(device), shapes)

    def to_lend(self, at_first: State) -> "ForwardState":
        """A copy for other ranks: small tensors, and changed numbers. Others may go by rank."""
        found = [(m, name, value) for m, own in self.state.items() for name, value in own.items()]
        lent: State = {module: {} for module in self.state}
        for module, name, value in found:
            if type(value) in _SCALARS and not _is_same(at_first.get(module, {}), name, value):
                lent[module][name] = value
        tensors, room = [entry for entry in found if type(entry[2]) is Tensor], _MOST_BYTES
        for module, name, tensor in sorted(tensors, key=lambda entry: entry[2].numel()):
            if (room := room - tensor.numel() * tensor.itemsize) >= 0:
                lent[module][name] = tensor
        return replace(self, state=lent, shapes=self.shapes | _shapes_in(self.state))

    def borrowed(self, own: State, at_first: State) -> "ForwardState":
        state = {
            module: own.get(module, {}) | at_first.get(module, {}) | lent
            for module, lent in self.state.items()
        }
        return replace(self, state=state)

    def holders(self) -> list[object]:
        """Those of the attributes and buffers that may hold state of their own."""
        values = (value for own in self.state.values() for value in own.values())
        return [v for v in values if isinstance(v, Tensor | list | dict) or callable(v)]

    def bind(self, modules: Mapping[str, nn.Module]) -> None:
        """Set the modules' attributes as the forward found them. The sandbox undoes this."""
        for name, state in self.state.items():
            for key, value in state.items() if name in modules else ():
                module = modules[name]
                (module._buffers if key in module._buffers else vars(module))[key] = value

    def reshaped(self, modules: Mapping[str, nn.Module]) -> dict[str, Tensor]:
        """The tensors that, after `bind`, have another shape than the real forward found."""
        return {
            f"{module}.{path}".lstrip("."): tensor
            for (module, path), tensor in _tensors_in(state_of(modules))
            if self.shapes.get((module, path), tensor.shape) != tensor.shape
        }

    @contextmanager
    def entered(self, device: torch.device) -> Iterator[None]:
        """Seed the generators, and run uncompiled, or Dynamo might change the job's kernels."""
        with ExitStack() as stack:
            stack.callback(_set_generators, device, generator_states(device))
            stack.callback(random.setstate, random.getstate())
            stack.callback(np.random.set_state, np.random.get_state(legacy=False))
            stack.enter_context(_deterministic_cudnn())
            stack.enter_context(torch.compiler.set_stance("force_eager"))
            if self.has_default_device:
                stack.enter_context(device)
            self.seed(device)
            yield

    def seed(self, device: torch.device) -> None:
        _set_generators(device, self.generators)
        random.seed(0)
        np.random.seed(0)

    def generators_now(self, device: torch.device) -> bytes:
        ours = [state.numpy() for state in generator_states(device)]
        return pickle.dumps([ours, random.getstate(), np.random.get_state(legacy=False)])

    def autocasting(self, device: torch.device) -> torch.autocast:
        """The forward's autocast, but with no cache, which the job's next forward would use."""
        enabled = self.autocast is not None
        return torch.autocast(device.type, self.autocast, enabled, cache_enabled=False)


def state_of(modules: Mapping[str, nn.Module]) -> State:
    return {
        name: {
            key: value
            for key, value in (vars(module) | module._buffers).items()
            if key not in _BUILT_IN_ATTRIBUTES
        }
        for name, module in modules.items()
    }


def scalars_of(state: State) -> State:
    return {
        module: {name: value for name, value in own.items() if type(value) in _SCALARS}
        for module, own in state.items()
    }


def _tensors_in(state: State) -> Iterator[tuple[tuple[str, str], Tensor]]:
    """The modules' tensors by place, also those in their own lists and dicts."""
    for module, own in state.items():
        for name, value in own.items():
            items: Any = enumerate(value) if type(value) in (list, tuple) else [("", value)]
            for key, item in list(value.items() if isinstance(value, dict) else items):
                if is_plain(item):
                    yield (module, f"{name}.{key}".rstrip(".")), item


def _shapes_in(state: State) -> dict[tuple[str, str], torch.Size]:
    return {place: tensor.shape for place, tensor in _tensors_in(state)}


def _is_light(tensor: Tensor) -> bool:
    return tensor.grad_fn is None and tensor.numel() * tensor.itemsize <= _MOST_BYTES


def _is_same(before: Mapping[str, object], name: str, value: object) -> bool:
    return name in before and type(before[name]) is type(value) and before[name] == value


@contextmanager
def _deterministic_cudnn() -> Iterator[None]:
    """Turn off cuDNN's benchmark, which is costly and picks other kernels on each rank."""
    cudnn = torch.backends.cudnn
    before = cudnn.benchmark, cudnn.deterministic
    with torch.backends.__allow_nonbracketed_mutation():
        cudnn.benchmark, cudnn.deterministic = False, True
        try:
            yield
        finally:
            cudnn.benchmark, cudnn.deterministic = before


def generator_states(device: torch.device) -> tuple[Tensor, ...]:
    if device.type == "cpu":
        return (torch.get_rng_state(),)
    return torch.get_rng_state(), torch.get_device_module(device).get_rng_state(device)


def _set_generators(device: torch.device, states: Sequence[Tensor]) -> None:
    torch.set_rng_state(states[0])
    if device.type != "cpu":
        torch.get_device_module(device).set_rng_state(states[1], device)
