"""The trainer's use of FSDP2. Checkpoints hold whole tensors, so any number of ranks opens them."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FSDPModule, fully_shard
from torch.distributed.tensor import DTensor, distribute_tensor

from ..._compat import tree_any, tree_map_only
from ..errors import UserError


def shard(model: nn.Module, device: torch.device) -> None:
    """Apply FSDP2 to the model, and to each block of a list that shares no weights with others."""
    for parameter in model.parameters():
        parameter.data = parameter.data.contiguous()
        dist.broadcast(parameter.data, 0)  # as DDP does
    mesh = init_device_mesh(device.type, (dist.get_world_size(),))
    uses = _uses(model)
    blocks = [b for b in _blocks(model) if all(uses[p] == n for p, n in _uses(b).items())]
    try:
        for module in (*blocks, model):
            module.register_forward_hook(_without_views)  # before FSDP2's own
            fully_shard(module, mesh=mesh)
    except (ValueError, NotImplementedError) as error:
        raise UserError(f"--fsdp can't shard this model: {error}") from None


def unsharded_parameters(model: nn.Module) -> list[Tensor]:
    """Return the parameters that backward runs through, in order. They outlive resharding."""
    found: dict[str, Tensor] = {}
    for unit in _units(model):
        unit.unshard()
        found |= {name: p for name, p in model.named_parameters() if not isinstance(p, DTensor)}
        unit.reshard()
    return [found[name] for name, _ in model.named_parameters()]


def reshard(model: nn.Module) -> None:
    """Reshard every unit, since the root stays whole after a forward with no backward."""
    for unit in _units(model):
        unit.reshard()


def release(model: nn.Module) -> None:
    """Drop the mesh's groups, or DTensor's caches would keep gloo's threads alive after a run."""
    for parameter in model.parameters():
        if isinstance(parameter, DTensor):
            getattr(parameter.device_mesh, "_pg_registry", {}).clear()


def whole(state: dict[str, Any]) -> dict[str, Any]:
    """Gather each DTensor in `state` onto the CPU. All ranks must call this together."""
    gathered: dict[str, Any] = tree_map_only(DTensor, lambda t: t.full_tensor().cpu(), state)
    return gathered


def split_like(values: Any, parameter: Any) -> Any:
    """This rank's part of a whole tensor of the parameter's shape. Anything else stays as it is."""
    if not isinstance(parameter, DTensor) or getattr(values, "shape", None) != parameter.shape:
        return values
    mesh, placements = parameter.device_mesh, parameter.placements
    return distribute_tensor(values, mesh, placements, src_data_rank=None)


def _without_views(_module: nn.Module, _inputs: Any, outputs: Any) -> Any:
    """Clone outputs that are views. An in-place operation on one would drop FSDP2's hook."""

    def is_view(leaf: Any) -> bool:
        return isinstance(leaf, Tensor) and leaf.requires_grad and leaf._base is not None

    return tree_map_only(is_view, torch.clone, outputs) if tree_any(is_view, outputs) else outputs


def _units(model: nn.Module) -> list[FSDPModule]:
    modules: list[object] = list(model.modules())
    return [module for module in modules if isinstance(module, FSDPModule)]


def _uses(module: nn.Module) -> Counter[Tensor]:
    return Counter(parameter for _, parameter in module.named_parameters(remove_duplicate=False))


def _blocks(module: nn.Module) -> Iterator[nn.Module]:
    in_a_list = isinstance(module, nn.ModuleList | nn.Sequential)
    for child in module.children():
        is_callable = not isinstance(child, nn.ModuleList | nn.ModuleDict)
        if in_a_list and is_callable and any(_uses(inner) for inner in child.children()):
            yield child
        else:
            yield from _blocks(child)
