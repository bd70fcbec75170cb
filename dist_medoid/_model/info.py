"""What an adapter tells the monitor of its model."""

import os
import socket
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from .._exchanges.wire import Wire

Place = tuple[int, str]  # a rank in the whole job, and its host
Home = list[Place]  # the ranks that compute one gradient, with their hosts


def own_place() -> Place:
    """A scheduler may know the host by another name than its own."""
    host = os.environ.get("DIST_MEDOID_HOST") or socket.gethostname()
    return dist.get_rank() if dist.is_initialized() else 0, host


@dataclass(frozen=True)
class ModelInfo:
    module: nn.Module  # the layers are named within it
    entries: Sequence[nn.Module]  # those that the job calls
    names: Sequence[str]  # of the parameters that are reduced, by their index
    weights: Callable[[], Mapping[str, Tensor]]  # all that replicas share, frozen or not
    leaves: Callable[[], Mapping[str, Tensor]]  # which autograd gives the gradients to
    replicas: Wire  # joins the ranks that hold the same values as this one
    shard: int = 0  # which those ranks have in common
    partners: Sequence[Wire] = ()  # join the ranks that hold other parts of the same gradients
    place: Place = field(default_factory=own_place)
    loss_scale: Callable[[], float] | None = None  # where no GradScaler keeps it
    # Why a check can't run on this kind of job, by its name. "replays" stands for several.
    hidden: Mapping[str, str] = field(default_factory=dict)

    # For replays.
    is_ready: Callable[[], bool] = lambda: True
    without_reduction: Callable[[], AbstractContextManager[object]] = nullcontext
    scratch: Callable[[], Iterable[Tensor]] = tuple  # which the wrapper itself writes to
    move: Callable[[Any], Any] = lambda inputs: inputs  # as the wrapper does, to the device

    @property
    def why_no_replays(self) -> str:
        if any(isinstance(module, torch.jit.ScriptModule) for module in self.module.modules()):
            return "what a replay changes inside TorchScript could not be put back"
        return self.hidden.get("replays", "")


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
