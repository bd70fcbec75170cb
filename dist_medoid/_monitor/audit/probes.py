"""Sketching the tensors that pass through a model during a replay."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.graph import get_gradient_edge
from torch.nn.parallel.distributed import _find_tensors
from torch.utils.weak import WeakIdKeyDictionary

from ..._kernels.arithmetic import in_memory_order
from ..._kernels.gpu import figures_device
from ..._kernels.sketch import CountSketch
from ..health.evidence import Floats
from .recorder import Forward
from .traces import CELLS, Probe, Stage

Gradients = Sequence[Tensor | None]


class Probes:
    """One replay's. `fine` ones see every tensor, and also where the first NaN is."""

    def __init__(self, sketch: CountSketch, device: torch.device, *, fine: bool) -> None:
        self._sketch, self._device, self._fine = sketch, figures_device(device), fine
        self._cells: dict[Probe, Tensor] = {}
        self._counts: Counter[tuple[Stage, str]] = Counter()
        self._spoiled: list[tuple[Probe, int | None, Tensor]] = []  # with a first row, if by row
        self._taken = WeakIdKeyDictionary()
        self.is_narrow = False  # whether any tensor had 16 bits or fewer

    def attach(
        self, model: nn.Module, leaves: Mapping[str, Tensor], forward: Forward, hooks: ExitStack
    ) -> None:
        """For one forward and its backward. The caller must put the modules' attributes back."""
        self._forward, self._hooks, self._callers = forward, hooks, list[str]()
        self._nodes: set[Any] = set()
        for name, module in model.named_modules():
            if self._fine or module is model or module._parameters:
                # Around the module's hooks, so that what they do counts as its own.
                wrapper = partial(self._call, name, module)
                vars(module).update(_call_impl=wrapper, _compiled_call_impl=None)
        for name, leaf in leaves.items():
            if leaf.requires_grad:
                # DDP would take a gradient that it finds there for a sign of use.
                hooks.callback(setattr, leaf, "grad", leaf.grad)
                leaf.grad, node = None, get_gradient_edge(leaf).node
                self._nodes.add(node)
                hooks.enter_context(node.register_prehook(partial(self._take_and_drop, name)))
        for tensor in forward.tensors if self._fine else ():
            self.take("inputs", "", tensor)

    def before_backward(self, outputs: Sequence[Tensor], gradients: Sequence[Tensor]) -> None:
        self._claim("", outputs)
        for gradient in gradients if self._fine else ():
            self.take("loss", "", gradient)

    @torch.no_grad()
    def take(self, stage: Stage, name: str, tensor: Tensor | None) -> None:
        if tensor is None or not (tensor.is_floating_point() or tensor.is_complex()):
            return
        self._taken[tensor] = None
        values = getattr(tensor, "_local_tensor", tensor).detach()
        if values.layout != torch.strided or values.is_nested or not values.numel():
            return
        values = torch.view_as_real(values.resolve_conj()) if values.is_complex() else values
        self.is_narrow |= values.itemsize <= 2
        probe = Probe(stage, name, self._counts[stage, name])
        self._counts[stage, name] += stage != "weights"  # whose parts add up, as their sketches do
        flat = in_memory_order(values).reshape(-1).to(self._device)
        cells = self._sketch(flat, name).view(-1, CELLS).sum(0)
        self._cells[probe] = self._cells[probe] + cells if probe in self._cells else cells
        if self._fine:
            self._note_non_finite(probe, values)

    def read(self) -> tuple[tuple[Probe, ...], Floats]:
        return tuple(self._cells), torch.stack(list(self._cells.values())).cpu().numpy()

    def first_non_finite(self) -> tuple[tuple[str, tuple[int, ...]] | None, bool]:
        """Its layer and rows, and whether the inputs had one."""
        if not self._spoiled:
            return None, False
        flags = torch.cat([flags for *_, flags in self._spoiled]).cpu().numpy()
        by_probe = np.split(flags, np.cumsum([len(flags) for *_, flags in self._spoiled])[:-1])
        found = [
            (probe, first_row, own)
            for (probe, first_row, _), own in zip(self._spoiled, by_probe, strict=True)
            if own.any()
        ]
        if not found:
            return None, False
        in_inputs = found[0][0].stage == "inputs"
        passed_over = ("inputs", "loss", "between") if in_inputs else ("inputs", "loss")
        layer = next((probe.layer for probe, *_ in found if probe.stage not in passed_over), "")
        rows: dict[int, list[int]] = {}  # the first that each forward has
        for _, first_row, own in found:
            if first_row is not None:
                rows.setdefault(first_row, (first_row + own.nonzero()[0]).tolist())
        return (layer, tuple(row for some in rows.values() for row in some)), in_inputs

    def _note_non_finite(self, probe: Probe, values: Tensor) -> None:
        is_forward = probe.stage in ("inputs", "between", "forward")
        sound = values < math.inf if is_forward else values.isfinite()  # a mask may hold -inf
        rows, first_row = self._forward.rows, self._forward.first_row
        by_row = probe.stage != "weights" and has_rows(values, rows)
        flags = ~sound.reshape(rows if by_row else 1, -1).all(1)
        self._spoiled.append((probe, first_row if by_row else None, flags.to(self._device)))

    def _call(self, name: str, module: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
        if self._fine and self._callers:
            given = list(_find_tensors((args, kwargs)))
            self._claim(self._callers[-1], given)
            for tensor in given:
                if tensor not in self._taken:
                    self.take("between", self._callers[-1], tensor)
        self._callers.append(name)
        try:
            outputs = type(module)._call_impl(module, *args, **kwargs)
        finally:
            self._callers.pop()
        made = list(_find_tensors(outputs))
        for tensor in made:
            self.take("forward", name, tensor)
        if self._fine:
            self._claim(name, made)
        return outputs

    def _claim(self, name: str, tensors: Sequence[Tensor]) -> None:
        """The nodes behind `tensors` that are no other module's are this one's."""
        for node in self._new_nodes(tensors):
            if hasattr(node, "variable"):  # a leaf that is no parameter of the model's
                self._hooks.enter_context(node.register_prehook(lambda _gradients: (None,)))
            elif self._fine:
                self._hooks.enter_context(node.register_hook(partial(self._after_node, name)))

    def _new_nodes(self, tensors: Sequence[Tensor]) -> Iterator[Any]:
        waiting: list[Any] = [tensor.grad_fn for tensor in tensors]
        while waiting:
            if (node := waiting.pop()) is not None and node not in self._nodes:
                self._nodes.add(node)
                waiting += [source for source, _ in node.next_functions]
                yield node

    def _after_node(self, name: str, made: Gradients, _given: Gradients) -> None:
        for gradient in made:
            self.take("backward", name, gradient)

    def _take_and_drop(self, name: str, gradients: Gradients) -> tuple[None]:
        """So `.grad` is never written, and no gradient is held for longer than this."""
        self.take("weights", name, gradients[0])
        return (None,)


def has_rows(values: Tensor, rows: int) -> bool:
    """Whether it can be cut into the batch's rows, as it can with tokens flattened into them."""
    return values.dim() > 0 and rows > 0 and len(values) % rows == 0
