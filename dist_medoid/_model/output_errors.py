"""A chunk's error: the norm of the loss's gradient at the model's outputs.

The hooks go on the nodes of one forward's graph, and not on modules. So they leave nothing to copy,
pickle or compile, and hold no tensor.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._compat import no_subclass_functions
from .._kernels.arithmetic import squared_norm_of_any
from .hooks import uncompiled
from .tensors import plain_view, tensors_in

Edge = tuple[Any, int]  # a node of the graph, and which of its forward's outputs

_LAYERS = ("MmBackward", "AddmmBackward", "ConvolutionBackward")  # even with frozen weights


class OutputErrors:
    """Sums the squared output gradients of all forwards and backwards, until `reset`."""

    def __init__(self, device: torch.device, *, is_wanted: bool) -> None:
        self._is_wanted = is_wanted
        self._zero = torch.zeros(1, dtype=torch.float64, device=device)
        self.reset()

    def reset(self) -> None:
        self._square = self._zero

    def square(self) -> Tensor:
        """The squared norm of this step's output gradients, or 0 if none was seen."""
        return self._square

    def watch(self, outputs: object) -> None:
        if self._is_wanted:
            with suppress(Exception):  # the job goes on, and is told that no error is seen
                hook_output_gradients(outputs, self._measure)

    @uncompiled
    def _measure(self, indices: Sequence[int], gradients: Sequence[Tensor | None]) -> None:
        if torch.is_grad_enabled():  # a gradient penalty's inner backward, which is not the loss's
            return
        for index in indices:
            if (gradient := gradients[index]) is not None:
                with suppress(Exception):
                    self._square = self._square + square_of(gradient).to(self._zero.device)


def square_of(tensor: Tensor) -> Tensor:
    """The squared norm of a tensor of any class."""
    return squared_norm_of_any(tensor if (view := plain_view(tensor)) is None else view)


def hook_output_gradients(outputs: object, hook: Callable[[Sequence[int], Any], Any]) -> None:
    """Hook the outputs' nodes. `hook` gets the outputs' indices, and all the node's gradients."""
    with no_subclass_functions():
        edges = {edge for output in tensors_in(outputs) for edge in _edges_of(output)}
    losses = {edge for edge in edges if not _shape_of(edge)}
    by_node = defaultdict(list)
    for node, index in _with_last_layers(edges - losses, losses):
        by_node[node].append(index)
    for node, indices in by_node.items():
        node.register_prehook(partial(hook, sorted(indices)))


def base_of(output: Tensor) -> Tensor:
    """What to hook: a view that the caller changes in place loses its hooks, unlike its base."""
    base = output._base
    is_whole = base is not None and base.grad_fn is not None and base.numel() == output.numel()
    return base if base is not None and is_whole and output.requires_grad else output


def _edges_of(output: Tensor) -> list[Edge]:
    if (node := (output := base_of(output)).grad_fn) is None:
        return []
    # DDP may hand out copies, which a loss that the model worked out does not go through.
    if node.name() == "_DDPSinkBackward":
        return [edge for edge in _inputs_of(node) if not hasattr(edge[0], "variable")]
    return [(node, output.output_nr)]


def _with_last_layers(outputs: set[Edge], losses: set[Edge]) -> set[Edge]:
    """The outputs, and the last layers behind each loss, whose own gradient says nothing."""
    found, seen, waiting = set(outputs), {node for node, _ in outputs}, list(losses)
    while waiting:
        if (edge := waiting.pop())[0] in seen:
            continue
        seen.add(edge[0])
        if _is_layer(edge):
            found.add(edge)
        else:
            waiting += _inputs_of(edge[0])
    return found


def _is_layer(edge: Edge) -> bool:
    """Whether it mixes a parameter with something else, which a penalty on weights does not."""
    node, shape = edge[0], _shape_of(edge)
    if not shape or len(node.next_functions) < 2:
        return False
    return node.name().startswith(_LAYERS) or any(p.shape != shape for p in _parameters_of(node))


def _parameters_of(node: Any) -> Iterator[Tensor]:
    for source, _ in _inputs_of(node):
        while source is not None and len(source.next_functions) == 1:  # casts and transposes
            ((source, _),) = source.next_functions
        if isinstance(variable := getattr(source, "variable", None), nn.Parameter):
            yield variable


def _inputs_of(node: Any) -> list[Edge]:
    return [edge for edge in node.next_functions if edge[0] is not None]


def _shape_of(edge: Edge) -> tuple[int, ...]:
    node, index = edge
    metadata = node._input_metadata[index]
    return (-1,) if metadata.is_nested_tensor else tuple(metadata.shape)
