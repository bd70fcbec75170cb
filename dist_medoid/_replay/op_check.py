"""A close look at one call of an operator, while its inputs are at hand."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._compat import tree_map, tree_map_only
from .._kernels.arithmetic import squared_norm_of_any
from .._kernels.cells import value_cells
from .._kernels.checksum import bytes_of, checksum
from .._kernels.gpu import figures_device
from .._kernels.windows import Floats
from .operators import Arguments, OpTraits

_NUDGE = 2.0**-6  # which any precision can hold
_MOST_VALUES = 1 << 25  # that the host is given
_OF_ONE_VALUE = 4  # times the usual rounding


@dataclass(frozen=True)
class OpReading:
    """One result, as `value_cells`, and how far a right one may be from it."""

    inputs: int  # their checksum
    result: Floats
    exact: Floats | None  # from float64 on the host
    rounding: float  # of the whole
    rounding_of_one: float  # of a single value
    is_smooth: bool


class OpCheck:
    """Measures a call's rounding. Make it before the call, which may write to its inputs."""

    def __init__(
        self, operator: Any, traits: OpTraits, arguments: Arguments, read: Sequence[Tensor]
    ) -> None:
        self.operator, self._traits = operator, traits
        device = figures_device(read[0].device) if read else torch.device("cpu")
        self._inputs = int(checksum(map(bytes_of, read), device))
        self._nudged = tree_map_only(Tensor, _nudger(), arguments)
        self.arguments: Arguments | None = None  # on the host
        if sum(tensor.numel() for tensor in read) <= _MOST_VALUES:
            self.arguments = tree_map_only(Tensor, _on_host, arguments)
        self.results: list[Tensor] = []
        self.exact: list[Tensor] = []

    def read(self, results: Sequence[Tensor], roundings: Sequence[float]) -> list[OpReading]:
        nudged, self._nudged = self._run(self._nudged), None
        if sum(result.numel() for result in results) > _MOST_VALUES:
            self.arguments = None
        if self.arguments is not None:
            self.results = list(map(_on_host, results))
            with suppress(RuntimeError):  # many a GPU's kernel has no twin there
                self.exact = self._run(tree_map(_in_float64, self.arguments))
        exact = self.exact if len(self.exact) == len(results) else [None] * len(results)
        return list(map(self._reading, results, nudged, exact, roundings))

    def _reading(
        self, result: Tensor, nudged: Tensor, exact: Tensor | None, rounding: float
    ) -> OpReading:
        """Summarize a result. Where terms cancel, rounding grows as a nudge's effect does."""
        cells, true_cells, roundings = _cells(result), None, (math.inf, math.inf)
        if exact is not None and exact.shape == result.shape:
            true_cells = _cells(torch.empty_like(result, device="cpu").copy_(exact))
        if math.isfinite(rounding) and result.numel():
            if result.itemsize == 1:  # few operators take float8
                result, nudged = result.bfloat16(), nudged.bfloat16()
            peak = float(torch.linalg.vector_norm(result, math.inf))
            norm, moved = (math.sqrt(squared_norm_of_any(v)) for v in (result, nudged.sub_(result)))
            scale = max(norm, moved / (2 * _NUDGE))
            of_one = rounding * scale * (_OF_ONE_VALUE * peak / norm if norm else 1)
            if math.isfinite(norm + moved):
                roundings = max(rounding * max(scale, math.hypot(*cells)), of_one), of_one
        return OpReading(self._inputs, cells, true_cells, *roundings, self._traits.is_smooth)

    def _run(self, arguments: Arguments) -> list[Tensor]:
        return self._traits.results(arguments, self.operator(*arguments[0], **arguments[1]))


def _nudger() -> Callable[[Tensor], Tensor]:
    generator = torch.Generator().manual_seed(0)

    def nudged(tensor: Tensor) -> Tensor:
        copy = tensor.detach().clone()
        if copy.is_floating_point() and copy.itemsize > 1:
            signs = torch.randint(2, (65_521,), generator=generator, device="cpu") * 2 - 1
            factors = (1 + _NUDGE * signs).to(copy.device, copy.dtype)
            for block in copy.as_strided((copy.numel(),), (1,)).split(len(factors)):
                block.mul_(factors[: len(block)])
        return copy

    return nudged


def _cells(result: Tensor) -> Floats:
    return np.asarray(value_cells(result).cpu().double().numpy())


def _on_host(tensor: Tensor) -> Tensor:
    return tensor.detach().to("cpu", copy=True)


def _in_float64(value: object) -> object:
    if isinstance(value, Tensor):
        return value.to(torch.float64 if value.is_floating_point() else value.dtype, copy=True)
    if isinstance(value, torch.dtype) and value.is_floating_point:
        return torch.float64
    return torch.device("cpu") if isinstance(value, torch.device) else value
