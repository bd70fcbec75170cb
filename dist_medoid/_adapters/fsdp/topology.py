"""Which ranks are compared with each other, and which together hold one gradient."""

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..._exchanges.socket_wire import open_wire
from ..._exchanges.wire import gather_objects
from ..._model.info import own_place
from ..refusals import RefusalError
from .internals import Shard, Unit


def check_units(units: Sequence[Unit]) -> None:
    """Refuse the set-ups in which some unit would bypass the rule and be averaged."""
    if not units:
        raise RefusalError("none of its FSDP modules has parameters")
    for unit in units:
        if unit.shard_group is None or unit.shard_group.size() == 1:
            raise RefusalError(
                f"{unit.name} is not sharded over 2 ranks or more, so FSDP would skip the hook "
                "and average. Use DistributedDataParallel to replicate."
            )
        if (
            _members(unit.shard_group) != _members(units[0].shard_group)
            or unit.ranks != units[0].ranks
        ):
            raise RefusalError(
                f"{unit.name} and {units[0].name} are sharded over different ranks, as experts "
                "are, so there is no one set of chunks"
            )


class Topology:
    """Holds the process groups of a sharded model. Every rank must construct it together."""

    def __init__(self, units: Sequence[Unit]) -> None:
        unit, device = units[0], units[0].device
        assert unit.shard_group is not None
        self.replicas = len(unit.ranks) // unit.shard_group.size()
        self.group: Any = unit.shard_group
        if self.replicas > 1:  # HSDP has no group of all its ranks
            everyone = len(unit.ranks) == dist.get_world_size()
            self.group = dist.group.WORLD if everyone else _group_among(unit.ranks)
        self.wire = open_wire(self.group, device)
        self.replica_wire = open_wire(unit.replica_group, device)
        self.shard = unit.shard_group.rank()
        piece = self.shard * self.replicas + self.replica_wire.rank
        # For each rank, the part of a unit that it measures: one of `replicas` pieces of its shard.
        self.pieces = torch.tensor(gather_objects(self.group, piece, device), device=device)

        # Under tensor parallelism, a rank's gradient is only a part of its chunk's.
        groups = {
            ranks: group
            for shard in (shard for unit in units for shard in unit.shards)
            for ranks, group, _ in _dimensions(shard)
            if not set(ranks) <= set(unit.ranks)
        }
        self._partner_ranks = list(groups)
        self.partners = [open_wire(group, device) for group in groups.values()]
        places = [(own_place(), self.wire.rank)]
        for group in groups.values():
            places = [place for some in gather_objects(group, places, device) for place in some]
        self.home = [place for place, _ in places]
        self.is_aligned = all(rank == self.wire.rank for _, rank in places)

    def copies_of(self, shard: Shard) -> int:
        """Count the ranks of a chunk on which this shard's gradient is the same."""
        split = [
            ranks for ranks, _, placement in _dimensions(shard) if not placement.is_replicate()
        ]
        return math.prod(len(ranks) for ranks in self._partner_ranks if ranks not in split)

    def sum_over_partners(self, values: Tensor) -> Tensor:
        for partner in self.partners:
            values = partner.sum_everywhere(values)
        return values


def _group_among(ranks: list[int]) -> Any:
    """Make a group without the other ranks, since a pipeline's other stages need not attach."""
    world: Any = dist.group.WORLD
    # With a bound device, torch would split the world's communicator, which takes every rank.
    device, world.bound_device_id = world.bound_device_id, None
    try:
        return dist.new_group(ranks, use_local_synchronization=True)
    finally:
        world.bound_device_id = device


def _dimensions(shard: Shard) -> list[tuple[tuple[int, ...], dist.ProcessGroup, Any]]:
    mesh = shard.parameter.device_mesh
    groups = mesh.get_all_groups()
    return list(zip(map(_members, groups), groups, shard.parameter.placements, strict=True))


def _members(group: dist.ProcessGroup | None) -> tuple[int, ...]:
    return tuple(dist.get_process_group_ranks(group))
