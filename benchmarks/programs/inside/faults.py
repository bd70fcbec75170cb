"""Four faults, one after another, each where the real one lies."""

import functools
import inspect
import pkgutil
import statistics
import time
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import torch
from torch.optim import optimizer as optimizers

from benchmarks.programs import schedule
from benchmarks.programs.inside.probe import Probe, rank

Clock = Callable[[], int]


def inject(probe: Probe, loader: str, updates_a_step: int, *, is_plain: bool) -> None:
    """The plain prefix audits no kernel, and its stall is short."""

    def step() -> int:
        return probe.updates // updates_a_step + 1

    raise_the_rate(step)
    if rank() == schedule.STRUCK_RANK:
        if not is_plain:
            break_the_products(step)
        stall = schedule.SHORT_STALL_SECONDS if is_plain else schedule.STALL_SECONDS
        before_each_batch(loader, Delays(step, stall))


def raise_the_rate(step: Clock) -> None:
    """On all ranks, to 1,000 times the highest so far, as a wrong schedule would."""
    highest: dict[tuple[int, int], float] = {}

    def before_update(optimizer: torch.optim.Optimizer, *_: object) -> None:
        for index, group in enumerate(optimizer.param_groups):
            key = id(optimizer), index
            if step() < schedule.DIVERGENCE:
                highest[key] = max(highest.get(key, 0), float(group["lr"]))
            else:
                group["lr"] = 1000 * highest[key]

    optimizers.register_optimizer_step_pre_hook(before_update)


def break_the_products(step: Clock) -> None:
    """Below every hook and dispatch mode. Compiled code calls the `out` forms."""
    library = torch.library.Library("aten", "IMPL")

    def faulty(sound: Any, *args: Any, **kwargs: Any) -> Any:
        result = sound.call_boxed(*args, **kwargs)
        if step() in schedule.KERNEL and result.dtype != torch.float64:
            result.mul_(1.001 if result.dtype == torch.float32 else 1.03)
        return result

    for name in ("mm", "mm.out", "addmm", "addmm.out"):
        kernel = functools.partial(faulty, torch.library.get_kernel(f"aten::{name}", "CPU"))
        library.impl(name, kernel, "CPU", with_keyset=True)
    _LIBRARIES.append(library)


_LIBRARIES: list[object] = []  # one that is collected takes its kernels away


class Delays:
    """A loader that adds half of a usual step, and later stops."""

    def __init__(self, step: Clock, stall_seconds: float) -> None:
        self._step, self._stall_seconds = step, stall_seconds
        self._began: dict[int, float] = {}

    def __call__(self) -> None:
        if (step := self._step()) in self._began:
            return
        self._began[step] = time.monotonic()
        if step in schedule.SLOW:
            early = [when for each, when in self._began.items() if each < schedule.SLOW.start]
            time.sleep(statistics.median(b - a for a, b in pairwise(early)) / 2)
        elif step == schedule.STALL:
            print("The benchmark stalls this rank now.", flush=True)
            time.sleep(self._stall_seconds)


def before_each_batch(loader: str, delay: Callable[[], None]) -> None:
    """`loader` names a function that gives a batch, or a generator of them."""
    path, _, name = loader.rpartition(".")
    owner = pkgutil.resolve_name(path)
    original = getattr(owner, name)

    def load(*args: Any, **kwargs: Any) -> Any:
        delay()
        return original(*args, **kwargs)

    def generate(*args: Any, **kwargs: Any) -> Iterator[Any]:
        for batch in original(*args, **kwargs):
            delay()
            yield batch

    setattr(owner, name, generate if inspect.isgeneratorfunction(original) else load)
