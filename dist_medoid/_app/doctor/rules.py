"""Every rule on every exchange: is it right on this backend, and what does it cost?"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from ..._attach import attach
from ..._doors.chunked import ChunkedHandle, chunked
from ..._exchanges import EXCHANGES, why_no_sketch
from ..._rules.names import resolve_rule
from ..trainer.ranks import Ranks
from . import reference
from .timing import Action, interleave

STOCK = "all-reduce"
_SIZES = (5, 20_001, 1003)  # none a multiple of 16 bytes
_MOST_CHUNKS, _MOST_GATHERED = 16, 64
TOLERANCE = 1e-4
_GUARDS = ("guard", "guard-strict")
_RADIUS = 200  # above a clean gradient's distance from the last result
_CENTERED = f"centered-clipping:radius={_RADIUS}"


def set_ups(ranks: int) -> Iterator[tuple[str, str]]:
    yield from ((rule, STOCK) for rule in (*_GUARDS, "mean"))
    for rule in (*reference.RULES, _CENTERED, "random"):
        if (resolved := resolve_rule(rule, _MOST_CHUNKS)) is not None:
            for exchange in EXCHANGES:
                too_large = exchange == "allgather" and ranks > _MOST_GATHERED
                if not too_large and not (exchange == "sketch" and why_no_sketch(resolved)):
                    yield rule, exchange


class _Given(nn.Module):
    """A model whose gradient is whatever it is called with."""

    def __init__(self) -> None:
        super().__init__()
        self.parts = nn.ParameterList(torch.zeros(size) for size in _SIZES)

    def forward(self, gradient: Tensor) -> Tensor:
        return torch.cat(list(self.parts)).mul(gradient).sum()


def check(rule: str, exchange: str, ranks: Ranks, device: torch.device) -> float:
    """This rank's worst relative error: under DDP, and with several chunks a rank."""
    fewest = 2 if rule in _GUARDS else 4 if "krum" in rule else 3
    counts = [ranks.size] if ranks.size >= fewest else []
    if ranks.size <= _MOST_CHUNKS:
        counts.append(ranks.size * max(-(-5 // ranks.size), 2))
    return max(_check(rule, exchange, ranks, device, sources) for sources in counts)


def _check(rule: str, exchange: str, ranks: Ranks, device: torch.device, sources: int) -> float:
    """One gradient is clean, then huge, then NaN if that leaves enough to choose from."""
    chunks = sources if rule in _GUARDS else _chunks_for(sources, fewest=5)
    options: dict[str, Any] = {**_options(rule, exchange), "chunks": chunks, "clip": 50.0}
    model: nn.Module = _Given().to(device)
    if sources == ranks.size:
        model = DistributedDataParallel(model, bucket_cap_mb=25 if rule in _GUARDS else 0.01)
    handle = (attach if sources == ranks.size else chunked)(model, **options)
    guard, generator, worst = reference.Guard(rule), torch.Generator().manual_seed(0), 0.0
    centered = reference.CenteredClipping(_RADIUS)
    for factor in (1, 1e3, math.nan if rule in _GUARDS or (rule != "mean" and chunks > 4) else 1e3):
        gradients = torch.randn(sources, sum(_SIZES), generator=generator)
        gradients[1] *= factor
        ours = gradients[ranks.rank :: ranks.size].to(device)
        model.zero_grad()
        for (row,) in handle.split(ours) if isinstance(handle, ChunkedHandle) else [(ours,)]:
            model(row[0]).backward()
        step, pooled = handle.last, gradients.double().view(chunks, -1, sum(_SIZES)).mean(1)
        assert step is not None
        if rule in _GUARDS:
            expected = guard(pooled, clip=50)
        elif rule == _CENTERED:
            expected = centered(pooled, clip=50)
        elif exchange == "sketch" or rule == "random":  # any good chunk may be taken
            expected = reference.aggregate((step.weights @ pooled.nan_to_num(0))[None], "mean", 50)
        else:
            expected = reference.aggregate(pooled, rule, clip=50)
        result = torch.cat([p.grad for p in model.parameters() if p.grad is not None]).cpu()
        error = float((result - expected).norm() / expected.norm())
        is_missed = factor != 1 and rule not in ("mean", "random") and not step.rejected
        worst = max(worst, math.inf if is_missed or math.isnan(error) else error)
    return worst


class Timer:
    """Steps of one model, sized so that the whole check takes about a minute."""

    def __init__(self, ranks: Ranks, device: torch.device) -> None:
        self._ranks, self._device = ranks, device
        self.layers, self._width, self.batch = (
            (4, 512, 64) if device.type == "cpu" else (8, 1024, 4096)
        )
        self.parameters = self.layers * self._width * (self._width + 1)
        self._stock = self._step(None)
        self.stock_seconds: list[float] = []

    def ratio(self, rule: str, exchange: str) -> float:
        chunks = self._ranks.size if rule in _GUARDS else _chunks_for(self._ranks.size, fewest=3)
        # Without `faulty`, which a few ranks don't allow.
        ours = self._step(_options(rule.partition(":")[0], exchange) | {"chunks": chunks})
        seconds = interleave({"stock": self._stock, "ours": ours}, 5, self._device)
        self.stock_seconds.append(seconds["stock"])
        return seconds["ours"] / seconds["stock"]

    def _step(self, options: dict[str, Any] | None) -> Action:
        layers = (nn.Linear(self._width, self._width) for _ in range(self.layers))
        model = DistributedDataParallel(nn.Sequential(*layers).to(self._device), bucket_cap_mb=8)
        if options is not None:
            attach(model, **options)
        optimizer = torch.optim.SGD(model.parameters(), lr=1e-3)
        inputs = torch.randn(self.batch, self._width, device=self._device)

        def step() -> None:
            optimizer.zero_grad()
            model(inputs).square().mean().backward()
            optimizer.step()

        return step


def _options(rule: str, exchange: str) -> dict[str, Any]:
    return {
        "rule": rule,
        "exchange": "auto" if exchange == STOCK else exchange,
        "on_suspect": "ignore",
    }


def _chunks_for(sources: int, fewest: int) -> int:
    fitting = (count for count in range(_MOST_CHUNKS, fewest - 1, -1) if sources % count == 0)
    return next(fitting, sources)
