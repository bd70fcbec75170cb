"""Timing actions against each other in one run."""

import statistics
import time
from collections.abc import Callable, Mapping

import torch
import torch.distributed as dist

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
