"""Faults to inject. What each but `device` does depends on (seed, step, chunk) alone.

What the `sample-` kinds do depends on the sample, and not on the chunk that it falls in.
"""

import math
import random
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._model.hooks import is_replaying
from ..._rules.specs import parse_spec
from .seeds import derive_seed, generator

Corruption = tuple[Tensor, Callable[[Tensor], Tensor]]  # a parameter, and a hook for its gradient

_OPTIONS: dict[str, dict[str, type]] = {
    "scale": {"factor": float},
    "spike": {"factor": float},
    "noise": {"tail": float, "scale": float},
    "nan": {},
    "bitflip": {"count": int, "bit": int},
    "labels": {},
    "sample-noise": {"alpha": float, "scale": float},
    "sample-labels": {},
    "device": {"host": str, "rank": int, "layer": str, "during": str}
    | {"form": str, "error": float, "bit": int},
}
_COMMON: dict[str, type] = {"chunk": int, "rate": float, "start": int}
_DEFAULTS: dict[str, dict[str, Any]] = {
    "spike": {"factor": 1000.0, "rate": 0.01},
    "sample-labels": {"rate": 0.2},
}


@dataclass(frozen=True)
class Fault:
    """One parsed `--fault`. `_OPTIONS` says which fields each kind uses."""

    kind: str
    chunk: int | None = None  # every chunk, independently
    rate: float = 1.0
    start: int = 1
    factor: float = -10.0
    tail: float = 1.0
    alpha: float = 1.5
    scale: float = 1.0
    count: int = 1
    bit: int | None = None  # any of the 32; or on a device, the sign's
    host: str | None = None
    rank: int | None = None
    error: float = 1e-3
    layer: str | None = None
    during: str = "forward"
    form: str = "scale"

    def applies_to(self, step: int, chunk: int) -> bool:
        return step >= self.start and self.chunk in (None, chunk)


def parse_fault(spec: str, chunks: int) -> Fault:
    kind, values = parse_spec("fault", spec, {k: own | _COMMON for k, own in _OPTIONS.items()})
    limits = {
        "chunk": (0, chunks - 1),
        "rate": (0, 1),
        "start": (1, math.inf),
        "tail": (0.1, math.inf),
        "alpha": (0.1, 2),
        "scale": (0, math.inf),
        "count": (1, 10_000),
        "bit": (0, 31),
        "rank": (0, math.inf),
    }
    for key, (low, high) in limits.items():
        if key in values and not low <= values[key] <= high:
            wanted = f"at least {low}" if high == math.inf else f"from {low} to {high}"
            raise ValueError(f"{key} in fault {spec!r} must be {wanted}")
    if kind == "device" and ("chunk" in values or not {"host", "rank"} & values.keys()):
        raise ValueError(f"fault {spec!r} is bound to a host or a rank, as in device:rank=1")
    if values.get("during", "forward") not in ("forward", "backward"):
        raise ValueError(f"during in fault {spec!r} must be forward or backward")
    if values.get("form", "scale") not in ("scale", "bit", "values"):
        raise ValueError(f"form in fault {spec!r} must be scale, bit or values")
    return Fault(kind, **(_DEFAULTS.get(kind, {}) | values))


class ChunkFaults:
    """Injects the faults that act on a whole chunk: on its gradient, or on its labels."""

    def __init__(
        self,
        faults: Sequence[Fault],
        parameters: Sequence[Tensor],
        classes: int,
        seed: int,
        scaled: Callable[[Tensor], Tensor] = lambda noise: noise,
    ) -> None:
        """`scaled` multiplies by the loss scale, which the gradients carry."""
        self._faults, self._parameters, self._scaled = faults, parameters, scaled
        self._classes, self._seed = classes, seed
        self._sizes = [parameter.numel() for parameter in parameters]

    def corruptions(self, step: int, chunk: int, *, is_last: bool = True) -> Iterator[Corruption]:
        """Yield one micro-batch's gradient hooks. Before a chunk's last, only scaling applies."""
        kinds = ("scale", "spike", "noise", "nan", "bitflip") if is_last else ("scale", "spike")
        for fault, draw in self._active(step, chunk):
            if fault.kind in kinds:
                yield from self._corruptions(fault, draw)

    def labels(self, step: int, chunk: int, labels: Tensor) -> Tensor:
        for fault, _ in self._active(step, chunk):
            if fault.kind == "labels":  # a negative one is masked, and stays so
                labels = torch.where(labels < 0, labels, self._classes - 1 - labels)
        return labels

    def _active(self, step: int, chunk: int) -> Iterator[tuple[Fault, random.Random]]:
        for index, fault in enumerate(self._faults):
            if fault.applies_to(step, chunk):
                draw = random.Random(derive_seed("fault", self._seed, step, chunk, index))
                if draw.random() < fault.rate:
                    yield fault, draw

    def _corruptions(self, fault: Fault, draw: random.Random) -> Iterator[Corruption]:
        if fault.kind in ("scale", "spike"):
            for parameter in self._parameters:
                yield parameter, partial(torch.mul, other=fault.factor)
        elif fault.kind == "noise":
            # Multivariate Student's t: a Gaussian direction, and one heavy-tailed radius for the
            # whole gradient. Moments below `tail` exist. Its size is the same for any chunk.
            chi_squared = draw.gammavariate(fault.tail / 2, 2)
            divisor = max(chi_squared / fault.tail * sum(self._sizes), 1e-60)
            spread = fault.scale / math.sqrt(divisor)
            for parameter in self._parameters:
                yield parameter, partial(self._add_noise, spread=spread, seed=draw.getrandbits(32))
        else:
            for parameter in draw.choices(self._parameters, self._sizes, k=fault.count):
                position = draw.randrange(parameter.numel())
                if fault.kind == "nan":
                    yield parameter, partial(_set_nan, position=position)
                else:
                    bit = draw.randrange(32) if fault.bit is None else fault.bit
                    yield parameter, partial(_flip_bit, position=position, bit=bit)

    def _add_noise(self, gradient: Tensor, spread: float, seed: int) -> Tensor:
        source = generator(seed, device=gradient.device)
        noise = torch.randn(gradient.shape, generator=source, device=gradient.device)
        return gradient + spread * self._scaled(noise).to(gradient.dtype)


@contextmanager
def hooked(corruptions: Iterable[Corruption]) -> Iterator[None]:
    """Apply `corruptions` to the gradients of a backward that is run inside."""
    with ExitStack() as hooks:
        for parameter, corrupt in corruptions:
            hooks.enter_context(parameter.register_hook(partial(_unless_replaying, corrupt)))
        yield


def _set_nan(gradient: Tensor, position: int) -> Tensor:
    flat = gradient.flatten().clone()
    flat[position].fill_(math.nan)
    return flat.view(gradient.shape)


def _flip_bit(gradient: Tensor, position: int, bit: int) -> Tensor:
    flat = gradient.flatten().clone()
    value = flat[position].float()  # so that the bits are numbered alike in every dtype
    value.view(torch.int32).bitwise_xor_(1 << bit if bit < 31 else -(1 << 31))
    flat[position] = value
    return flat.view(gradient.shape)


def _unless_replaying(corrupt: Callable[[Tensor], Tensor], gradient: Tensor) -> Tensor:
    """Corrupt a gradient, except in a replay, by which time a transient fault has passed."""
    return gradient if is_replaying() else corrupt(gradient)
