"""What is known of an operator from its schema, and how far two right results of it may differ."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from torch import Tensor

from .._compat import float32_precision
from .._model.tensors import plain_view

Arguments = tuple[Sequence[Any], Mapping[str, Any]]

_PRODUCTS = re.compile(r"(add|baddb|addb|b|_scaled_|_grouped_)?m[mv]_?$|dot$|linear|rnn")
# With repeated indices, any of several results is right.
_FREE = re.compile(r"scatter|index_put|index_copy|index_reduce|put_?$|unpool|unique|linalg_|svd")
# No step in them is a jump, so float64 comes near any right result.
_SMOOTH = re.compile(
    r"(add|baddb|b)?m[mv]_?$|convolution|attention|_norm|softmax|gelu|silu|sigmoid|tanh|relu|"
    r"threshold_b|embedding|^(add|sub|mul|sum|mean|neg|exp|rsqrt|sqrt|cat|clone)_?$"
)
_OVERWRITE = {"copy_", "fill_", "zero_", "normal_", "uniform_", "bernoulli_", "random_"}
# What a CUDA forward hands to its backward without having written all of it, such as attention's
# seed when there is no dropout. The backward's other inputs decide the parts that were written.
_SCRATCH = {"philox_seed", "philox_offset", "rng_state", "unused", "log_alpha"}
_SCRATCH |= {"reserve", "reserveSpace"}
_LEAST_ROUNDING, _ROUNDING_OF_A_TERM = 1e-5, 3e-8
_COARSE_SPACINGS = {"tf32": 2.0**-10, "bf16": 2.0**-7}  # which a job may let float32 kernels use


@dataclass(frozen=True)
class OpTraits:
    """What an operator reads and writes, and whether its result can be judged."""

    name: str
    names: tuple[str, ...]  # of its arguments
    written: frozenset[str]
    unread: frozenset[str]  # which may hold anything beforehand
    is_view: bool
    is_empty: bool  # it only allocates
    is_collective: bool
    is_seeded: bool
    is_determined: bool  # by its inputs, but for rounding; so only a fault changes its result
    is_smooth: bool
    is_product: bool  # of matrices or vectors
    result_count: int | None  # after so many results come workspaces, which may hold anything

    def named(self, arguments: Arguments) -> dict[str, Any]:
        return dict(zip(self.names, arguments[0], strict=False)) | dict(arguments[1])

    def tensors(self, arguments: Arguments) -> Iterator[tuple[str, Tensor]]:
        for name, value in self.named(arguments).items():
            for item in value if isinstance(value, list | tuple) else (value,):
                if (view := plain_view(item)) is not None:
                    yield name, view

    def results(self, arguments: Arguments, returned: Any) -> list[Tensor]:
        if returned is None:
            return [tensor for name, tensor in self.tensors(arguments) if name in self.written]
        found = returned if isinstance(returned, list | tuple) else [returned]
        return [view for view in map(plain_view, found[: self.result_count]) if view is not None]

    def draws(self, arguments: Arguments) -> bool:
        """Whether this call draws random numbers. Attention is tagged so even with no dropout."""
        if not self.is_seeded or "dropout_p" not in self.names:
            return self.is_seeded
        return bool(self.named(arguments).get("dropout_p"))


@cache
def traits_of(operator: Any) -> OpTraits:
    namespace, _, name = operator._schema.name.partition("::")
    schema = operator._schema.arguments
    names = tuple(argument.name for argument in schema)
    written = {a.name for a in schema if a.alias_info is not None and a.alias_info.is_write}
    unread = {a.name for a in schema if a.is_out} | (written if name in _OVERWRITE else set())
    if name.endswith("_like") or name.startswith("new_"):
        unread.add("self")
    result_count = None
    if "backward" in name:
        unread |= _SCRATCH | ({"workspace"} if "rnn" in name else set())
    elif "batch_norm" in name:
        written |= {"running_mean", "running_var"}  # which their schemas don't own up to
        result_count = 3
    elif re.search("attention|rnn|lstm|ctc", name):
        result_count = 1
    return OpTraits(
        f"{namespace}.{name}",
        names,
        frozenset(written | {*names} if namespace == "c10d" else written),
        frozenset(unread),
        is_view=operator.is_view
        or name == "_unsafe_view"
        or torch.Tag.inplace_view in operator.tags,
        is_empty=namespace == "aten" and "empty" in name,
        is_collective="c10d" in namespace,
        is_seeded=torch.Tag.nondeterministic_seeded in operator.tags,
        is_determined=namespace == "aten" and not _FREE.search(name),
        is_smooth=bool(_SMOOTH.search(name)),
        is_product=bool(_PRODUCTS.match(name)),
        result_count=result_count,
    )


def rounding_of(traits: OpTraits, inputs: Sequence[Tensor], result: Tensor) -> float:
    """The rounding allowed, as a share of the norm, if no terms cancel. Infinite for integers."""
    if not (result.is_floating_point() or result.is_complex()):
        return math.inf
    floats = [t for t in (*inputs, result) if t.is_floating_point() or t.is_complex()]
    spacing = max(torch.finfo(tensor.dtype).eps for tensor in floats)
    is_convolution = "convolution" in traits.name
    if result.dtype == torch.float32 and (traits.is_product or is_convolution):
        precision = float32_precision(on_cpu=result.is_cpu, of_convolutions=is_convolution)
        spacing = max(spacing, _COARSE_SPACINGS.get(precision, 0))
    terms = max((tensor.numel() for tensor in inputs), default=1)
    if traits.is_product:
        terms = max((length for tensor in inputs for length in tensor.shape), default=1)
    elif terms == result.numel() and result.dim():  # it sums along one dimension at most
        terms = max(result.shape)
    return max(1.1 * spacing, _LEAST_ROUNDING, _ROUNDING_OF_A_TERM * math.sqrt(terms))
