"""Building a rule's result from the chunks' gradients."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._kernels.arithmetic import blend, paired_blocks, working_dtype
from . import CoordinateRule, Rule


def combine(rows: Tensor, rule: Rule, weights: Sequence[float], out: Tensor) -> None:
    """Write the rule's result for `rows` to `out`. Rows of weight zero are never read."""
    if not isinstance(rule, CoordinateRule):
        blend(rows, weights, out)
        return
    used = [index for index, weight in enumerate(weights) if weight]
    share = sum(weights)  # under 1 if all-zero chunks count in the mean without being read
    for block, target in paired_blocks(rows, out):
        values = block if len(used) == len(rows) else torch.stack([block[i] for i in used])
        result = rule.function(values.to(working_dtype(rows)))
        if not isinstance(result, Tensor) or result.shape != target.shape:
            got = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
            raise ValueError(f"a CoordinateRule must return one value a column; got {got}")
        target.copy_(result if math.isclose(share, 1) else result * share)
