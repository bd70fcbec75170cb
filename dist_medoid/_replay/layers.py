"""Which layer an operator of a replay belongs to, in forward and in backward."""

from bisect import bisect_right
from collections.abc import Mapping
from functools import partial
from typing import Any

from torch import Tensor, nn

from .._compat import current_autograd_node, next_node_number


class LayerLocator:
    """Finds the current layer. A graph's node belongs to the module that ran as it was made."""

    def __init__(self, modules: Mapping[str, nn.Module], leaves: Mapping[str, Tensor]) -> None:
        """Wrap the modules' calls, which the sandbox undoes."""
        self._owners = {id(leaf): name.rpartition(".")[0] for name, leaf in leaves.items()}
        self._running: list[str] = []
        self._numbers, self._names = [0], [""]
        self.sequence_lengths: set[int] = set()  # of inputs that have their batch second
        for name, module in modules.items():
            # Around the module's hooks, so that what they do counts as its own.
            wrapper = partial(self._call, name, module)
            vars(module).update(_call_impl=wrapper, _compiled_call_impl=None)

    def locate(self) -> tuple[str, bool]:
        node: Any = current_autograd_node()
        if node is None or self._running:
            return self._running[-1] if self._running else "", node is not None
        if hasattr(node, "variable"):
            return self._owners.get(id(node.variable), ""), True
        return self._names[bisect_right(self._numbers, node._sequence_nr()) - 1], True

    def _call(self, name: str, module: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
        if vars(module).get("batch_first") is False and args and isinstance(args[0], Tensor):
            self.sequence_lengths.add(len(args[0]))
        self._running.append(name)
        self._mark()
        try:
            return type(module)._call_impl(module, *args, **kwargs)
        finally:
            self._running.pop()
            self._mark()

    def _mark(self) -> None:
        self._numbers.append(next_node_number())
        self._names.append(self._running[-1] if self._running else "")
