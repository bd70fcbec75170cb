"""Zero gradients for the parameters that a step left out.

DDP would wait for them, or else need find_unused_parameters, which leaves their gradients unset
where `chunked` gives zeros. A run's weights would then depend on its number of ranks.
"""

from typing import Any

from torch import Tensor, nn


def with_zeros_for_unused(loss: Tensor, model: nn.Module) -> Tensor:
    seen: set[Any] = {None}
    waiting = [loss.grad_fn]
    while waiting:
        if (node := waiting.pop()) not in seen:
            assert node is not None
            seen.add(node)
            waiting += [parent for parent, _ in node.next_functions]
    used = {getattr(node, "variable", None) for node in seen}
    for parameter in model.parameters():
        if parameter.requires_grad and parameter not in used:
            loss = loss + parameter.flatten()[:0].sum()
    return loss
