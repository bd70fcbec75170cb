"""Centered clipping under FSDP2, where the centre is sharded as the parameters are."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributed.tensor import DTensor, distribute_tensor
from torch.nn.functional import pad

from ..._kernels.arithmetic import squared_distances_to
from ..._monitor.step import Step
from ..._reducers.centering import CenteredReducer, Centre, centres_share
from ..._reducers.context import StepContext
from .internals import Shard
from .reducers import HeldGradients, ShardedRuleReducer
from .topology import Topology


class ShardedCenteredReducer(CenteredReducer, ShardedRuleReducer):
    def bind(self, topology: Topology, shards: Sequence[tuple[Shard, int]]) -> None:
        super().bind(topology, shards)
        self.centre = Centre(
            [
                torch.zeros(shard.padded_size, dtype=shard.parameter.dtype, device=self.wire.device)
                for shard, _ in shards
            ]
        )

    def begin(self, context: StepContext) -> None:
        super().begin(context)
        self._squares = pad(self._squares, (0, self.layout.chunks))

    def centre_state(self) -> list[Tensor]:
        pairs = zip(self.shards, self.centre.pieces, strict=True)
        return [shard.as_sharded(piece) for (shard, _), piece in pairs]

    def _as_ours(self, stored: Tensor, ours: Any) -> Tensor:
        if isinstance(stored, DTensor):
            return stored
        return distribute_tensor(stored, ours.device_mesh, ours.placements, src_data_rank=None)

    def _measure(self, held: HeldGradients, columns: slice) -> Tensor:
        width = held.rows.shape[1]
        offset = self.topology.replica_wire.rank * width
        ours = slice(offset + columns.start, offset + min(columns.stop, width))
        centre = self.centre.among(held.members, ours).div_(held.early_divisor)
        gaps = squared_distances_to(held.rows[:, columns], centre)
        return torch.cat([super()._measure(held, columns), gaps])

    def _result(self, held: HeldGradients, step: Step) -> Tensor:
        result = super()._result(held, step)[: sum(shard.padded_size for shard in held.shards)]
        if not step.discarded:
            self.centre.complete_(held.members, result, centres_share(step), held.early_divisor)
        return result
