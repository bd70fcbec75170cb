"""Building a rule's result from the chunks' gradients."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._kernels.arithmetic import blend, paired_blocks, working_dtype
from . import DistanceRule, GradientRule, Rule
from .own import apply_gradient_rule, call_on_columns


def combine(rows: Tensor, rule: Rule, weights: Sequence[float], out: Tensor) -> None:
    """Write the rule's result for `rows` to `out`. Rows of weight zero are never read."""
    if isinstance(rule, DistanceRule):
        blend(rows, weights, out)
        return
    used = [index for index, weight in enumerate(weights) if weight]
    if isinstance(rule, GradientRule):
        out.copy_(apply_gradient_rule(rule.function, rows[used].to(working_dtype(rows))))
        return
    share = sum(weights)  # under 1 if all-zero chunks count in the mean without being read
    for block, target in paired_blocks(rows, out):
        values = block if len(used) == len(rows) else torch.stack([block[i] for i in used])
        result = call_on_columns("CoordinateRule", rule.function, values.to(working_dtype(rows)))
        target.copy_(result if math.isclose(share, 1) else result * share)
