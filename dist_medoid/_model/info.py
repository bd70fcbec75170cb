"""What an adapter tells the monitor of its model."""

import os
import socket
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import InitVar, dataclass, field
from itertools import takewhile
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from .._exchanges.wire import Wire

Place = tuple[int, str]  # a rank in the whole job, and its host
Home = list[Place]  # the ranks that compute one gradient, with their hosts


def own_place() -> Place:
    """This rank and its host, which a scheduler may know by another name than its own."""
    host = os.environ.get("DIST_MEDOID_HOST") or socket.gethostname()
    return dist.get_rank() if dist.is_initialized() else 0, host


@dataclass
class ModelInfo:
    """One rank's part of a model. It holds the modules weakly, since their hooks hold it."""

    root: InitVar[nn.Module]  # the layers are named within it
    called: InitVar[Sequence[nn.Module]]  # the modules that the job calls
    names: Sequence[str]  # of the parameters that are reduced, by their index
    weights: Callable[[], Mapping[str, Tensor]]  # all that replicas share, frozen or not
    replicas: Wire  # joins the ranks that hold the same values as this one
    shard: int = 0  # which those ranks have in common
    partners: Sequence[Wire] = ()  # join the ranks that hold other parts of the same gradients
    place: Place = field(default_factory=own_place)
    loss_scale: Callable[[], float] | None = None  # where no GradScaler keeps it
    # Why a check can't run on this kind of job, by its name. "replays" stands for several.
    hidden: Mapping[str, str] = field(default_factory=dict)

    # For replays.
    find_leaves: Callable[[nn.Module], Mapping[str, Tensor]] = lambda m: dict(m.named_parameters())
    is_ready: Callable[[], bool] = lambda: True
    without_reduction: Callable[[], AbstractContextManager[object]] = nullcontext
    scratch: Callable[[], Iterable[Tensor]] = tuple  # which the wrapper itself writes to
    move: Callable[[Any], Any] = lambda inputs: inputs  # as the wrapper does, to the device

    def __post_init__(self, root: nn.Module, called: Sequence[nn.Module]) -> None:
        self._root, self._called = weakref.ref(root), list(map(weakref.ref, called))
        if any(isinstance(module, torch.jit.ScriptModule) for module in root.modules()):
            reason = "what a replay changes inside TorchScript could not be put back"
            self.hidden = {**self.hidden, "replays": reason}

    @property
    def module(self) -> nn.Module:
        """The model, or an empty module once the job has dropped it."""
        module = self._root()
        return nn.Module() if module is None else module

    @property
    def entries(self) -> list[nn.Module]:
        """The modules that the job calls."""
        return [entry for ref in self._called if (entry := ref()) is not None]

    def loss_scale_on(self, device: torch.device, scaler: Any) -> Tensor | None:
        """The loss scale as a tensor, since `get_scale` would wait for the device."""
        if self.loss_scale is not None:
            return torch.full((1,), self.loss_scale(), dtype=torch.float64, device=device)
        if scaler is None or not scaler.is_enabled():
            return None
        return scaler.scale(torch.ones(1, device=device)).double()  # type: ignore[no-any-return]

    def leaves(self) -> Mapping[str, Tensor]:
        """The tensors that autograd gives the gradients to."""
        return self.find_leaves(self.module)


def layer_of(parameters: Iterable[str]) -> str:
    """The innermost module that holds them all. The model itself has the empty name."""
    levels = zip(*(name.split(".")[:-1] for name in parameters), strict=False)
    return ".".join(level[0] for level in takewhile(lambda names: len(set(names)) == 1, levels))


def device_of(model: nn.Module) -> torch.device:
    """Where it computes. FSDP may keep its parameters on the host, but then its mesh tells."""
    parameter: Any = next(model.parameters())
    if (mesh := getattr(parameter, "device_mesh", None)) and mesh.device_type != "cpu":
        return torch.device(mesh.device_type, torch.accelerator.current_device_index())
    device: torch.device = parameter.device
    return device
