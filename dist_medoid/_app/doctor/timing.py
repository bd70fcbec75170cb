"""Timing actions against each other in one run, such as a rule's steps against stock DDP's."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from ..._attach import attach
from ..trainer.ranks import Ranks
from .set_ups import SetUp

Action = Callable[[], object]
_GPU_BURST = 8
_QUICK_FLOPS = 5e11  # a tenth of a modest GPU's in float32


def interleave(
    actions: Mapping[str, Action], rounds: int, device: torch.device, *, together: bool = True
) -> dict[str, float]:
    """Return each action's median seconds. With `together`, a round waits for the slowest rank.

    A GPU takes several steps between syncs. Stock DDP's host runs ahead of the device, and a sync
    at every step would take that away and hide the cost of ours.
    """
    burst = 1 if device.type == "cpu" else _GPU_BURST

    def synchronize() -> float:
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        if together:
            dist.all_reduce(torch.zeros(1, device="cpu"))
        return time.perf_counter()

    times: dict[str, list[float]] = {name: [] for name in actions}
    names = list(actions)
    for round_ in range(rounds + 2):  # two to warm up: DDP rebuilds its buckets in the second
        first = round_ % len(names)
        for name in names[first:] + names[:first]:
            start = synchronize()
            for _ in range(burst):
                actions[name]()
            times[name].append((synchronize() - start) / burst)
    return {name: statistics.median(seconds[2:]) for name, seconds in times.items()}


def is_quick(device: torch.device) -> bool:
    """Whether the device can take a GPU's workloads, which on a slow one would last for hours."""
    if device.type == "cpu":
        return False
    factor = torch.ones(1024, 1024, device=device)
    seconds = interleave({"one": lambda: factor @ factor}, 1, device, together=False)["one"]
    return 2 * len(factor) ** 3 / seconds > _QUICK_FLOPS


class StepTimer:
    """Times training steps of one model, sized so that the whole check takes about a minute."""

    def __init__(self, ranks: Ranks, device: torch.device, *, is_quick: bool = False) -> None:
        self._ranks, self._device = ranks, device
        self.layers, self._width, self.batch = (8, 1024, 4096) if is_quick else (4, 512, 64)
        self.parameters = self.layers * self._width * (self._width + 1)
        self._stock = self._step(None)
        self.stock_seconds: list[float] = []

    def ratio(self, set_up: SetUp) -> float:
        options = set_up.options(set_up.chunks_for(self._ranks.size, fewest=3))
        # Without `faulty`, which a few ranks don't allow.
        ours = self._step(options | {"rule": set_up.rule.partition(":")[0]})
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
