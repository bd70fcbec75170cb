"""A GradientRule, which the first rank applies to the chunks' whole gradients."""

from dataclasses import replace

import torch
from torch import Tensor

from .._exchanges.exact import AllGatherExchange
from .._kernels.arithmetic import squared_distances_to, working_dtype
from .._monitor.step import ChunkStats, Step
from .._rules.own import apply_gradient_rule
from .choosing import ReplicatedRuleReducer
from .reducer import Bucket


class GradientRuleReducer(ReplicatedRuleReducer):
    """Shows the rule the parameters in the model's order, however the buckets hold them."""

    _exchange: AllGatherExchange

    def finish(self, buckets: list[Bucket]) -> Step:
        self._buckets = buckets
        try:
            return super().finish(buckets)
        finally:
            self._buckets, self._result = [], torch.empty(0)

    def _apply_rule(self, squares: Tensor, stats: ChunkStats, absent: list[int]) -> Step:
        step = super()._apply_rule(squares, stats, absent)
        if step.discarded:
            return step
        used, scale = step.weights.nonzero().flatten().tolist(), stats.loss_scale or 1
        parts = self._in_model_order(self._exchange.gathered())
        rows = torch.stack([torch.cat([part[chunk] for part in parts]) for chunk in used])
        rows = rows.to(working_dtype(rows)).div_(scale)
        result = apply_gradient_rule(self.rule.function, rows.clone())
        gaps, self._result = squared_distances_to(rows, result).cpu(), result * scale
        selected, weights = used[int(gaps.argmin())], step.weights
        if gaps.min() == 0:  # it has picked a chunk
            weights = torch.eye(len(weights), dtype=weights.dtype, device="cpu")[selected]
        return replace(step, selected=selected, weights=weights)

    def _deliver(self, rows: list[Tensor], step: Step) -> None:
        if self.wire.rank == 0:
            targets = [part[0] for part in self._in_model_order(rows)]
            values = self._result.split(list(map(len, targets)))
            for target, part in zip(targets, values, strict=True):
                target.copy_(part)
        self.wire.broadcast([result[0] for result in rows], 0)

    def _in_model_order(self, by_bucket: list[Tensor]) -> list[Tensor]:
        """Return a view of each parameter's columns."""
        found: dict[int, Tensor] = {}
        for bucket, rows in zip(self._buckets, by_bucket, strict=True):
            found |= self.agreement.by_parameter(bucket.members, rows)
        return [found[member] for member in sorted(found)]
