"""How soon each kind of fault is reported, and at what cost, by `guard` and by lm-resiliency.

pip install --no-deps lm-resiliency==0.2.0
torchrun --nproc-per-node 4 -m benchmarks.detection.watchers delays|costs
"""

import argparse
import logging
import random
import warnings
from collections.abc import Callable
from copy import deepcopy
from functools import partial
from pathlib import Path
from pydoc_data import topics
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import dist_medoid
from benchmarks.harness import language_model_script, print_row, process_group
from dist_medoid._app.doctor.timing import interleave
from dist_medoid._app.trainer.bad_device import BadDevice
from dist_medoid._app.trainer.faults import parse_fault
from dist_medoid._model.info import own_place

LANGUAGE_MODEL = language_model_script()
LAYERS, INTERVAL, WARM_UP, PATIENCE = 4, 10, 20, 120
Named = Callable[[], list[int | None]]  # the rank in each report so far, or None if it names none
Watcher = Callable[[nn.Module, torch.optim.Optimizer], Named]


def ours(model: nn.Module, _optimizer: object, **options: Any) -> Named:
    """Without the checks of time, which are off in theirs too. waits.py compares those."""
    skipped = ["stalls", "stragglers"]
    handle = dist_medoid.attach(model, "guard", on_suspect="ignore", skip_checks=skipped, **options)
    return lambda: [incident.rank for incident in handle.incidents]


def theirs(model: nn.Module, optimizer: torch.optim.Optimizer) -> Named:
    """Its checks of values alone. It times them by CUDA, so on CPUs that call must be idle."""
    from lm_resiliency import ReplayHarnessConfig, enable_resiliency
    from lm_resiliency.detection.replay_harness import ModelReplayHarness
    from lm_resiliency.detection.reports import replay_fault_reports

    def note(result: object) -> None:
        for report in replay_fault_reports(result):
            named.extend(report["failed_ranks"] if report["scope"] == "rank" else [None])

    named: list[int | None] = []
    if (device := next(model.parameters()).device).type == "cpu":
        vars(torch.cuda)["synchronize"] = lambda _device=None: None
    ModelReplayHarness._start_oob_hang_detection = lambda *_: None  # a process for each rank
    replay = ReplayHarnessConfig(
        straggler_min_slowdown_ms=1e9,
        enable_temporal=False,
        embedding_check_interval=0,  # it does not know ours by name, and would report that
    )
    enable_resiliency(
        model, optimizer, interval=INTERVAL, enable_checkpoint=False, fault_callback=note,
        replay=replay, group=dist.group.WORLD, nccl_group=dist.group.WORLD, device=device,
    )  # fmt: skip
    return lambda: named


WATCHERS: dict[str, Watcher] = {
    "`guard` with audits": partial(ours, audit_every=INTERVAL),
    "lm-resiliency": theirs,
}


class Job:
    """The example's language model, made deeper. Each `break_` method starts a fault."""

    def __init__(self, watcher: Watcher | None, device: torch.device, seed: int, rows: int) -> None:
        torch.manual_seed(seed)
        self.model = LANGUAGE_MODEL["Transformer"]()
        self.model.layers.extend(deepcopy(self.model.layers[0]) for _ in range(LAYERS - 2))
        self._forward: nn.Module = DistributedDataParallel(self.model.to(device))
        self._optimizer = torch.optim.Adam(self.model.parameters(), 1e-3)
        self.named: Named = watcher(self._forward, self._optimizer) if watcher else list
        self._windows = LANGUAGE_MODEL["read_windows"](Path(topics.__file__), device)[0]
        self._rows, self._seed, self._has_junk = rows, seed, False
        self.bad_rank: int | None = seed % dist.get_world_size()
        self._bad_layer = f"layers.{(seed + 1) % LAYERS}.linear1"
        torch.manual_seed(100 * seed + dist.get_rank())

    def train(self, steps: int = 1) -> None:
        for _ in range(steps):
            windows = self._windows[torch.randint(len(self._windows), (self._rows,))]
            if self._has_junk:
                windows.fill_(int(torch.randint(256, ())))
            self._optimizer.zero_grad()
            LANGUAGE_MODEL["window_loss"](self._forward, windows).backward()
            self._optimizer.step()

    def break_device(self, how: str) -> None:
        fault = parse_fault(f"device:rank={self.bad_rank},layer={self._bad_layer},{how}", 1)
        self._device = BadDevice([fault], self.model, own_place(), self._seed)
        self._device.step = 1

    def break_a_weight(self) -> None:
        if dist.get_rank() == self.bad_rank:
            self.model.get_submodule(self._bad_layer).weight.data.view(torch.int32)[0, 0] ^= 1 << 8

    def break_the_reduction(self) -> None:
        self._forward, self.bad_rank = self.model, None

    def break_the_samples(self) -> None:
        self._has_junk = dist.get_rank() == self.bad_rank


FAULTS: dict[str, Callable[[Job], None]] = {
    "None": lambda job: setattr(job, "bad_rank", -1),
    "A layer's gradient times 1,000": partial(Job.break_device, how="error=999,during=backward"),
    "A layer's output off by 0.01%": partial(Job.break_device, how="error=1e-4"),
    "Off by 0.1%, on one call in 10": partial(Job.break_device, how="error=1e-3,rate=0.1"),
    "One flipped bit in a weight": Job.break_a_weight,
    "No reduction": Job.break_the_reduction,
    "Junk samples": Job.break_the_samples,
}


def delay(watcher: Watcher, fault: Callable[[Job], None], device: torch.device, seed: int) -> str:
    """Steps to the first report on any rank. One that names a sound rank is wrong."""
    job = Job(watcher, device, seed, rows=8)
    job.train(WARM_UP + random.Random(seed).randrange(INTERVAL))
    early = len(job.named())
    fault(job)
    for step in range(1, PATIENCE + 1):
        job.train()
        named = job.named()[early:]
        is_wrong = job.bad_rank is not None and not {*named} <= {job.bad_rank, None}
        dist.all_reduce(seen := torch.tensor([len(named), is_wrong]))
        if seen[0]:
            return f"{step}{' (wrong)' * bool(seen[1])}"
    return "none"


def delays(device: torch.device, seeds: int) -> None:
    print_row("Fault", *WATCHERS)
    for name, fault in FAULTS.items():
        trials = (partial(delay, watcher, fault, device) for watcher in WATCHERS.values())
        print_row(name, *(", ".join(map(trial, range(seeds))) for trial in trials))


def costs(device: torch.device, _seeds: int) -> None:
    watchers: dict[str, Watcher | None] = {"stock": None, **WATCHERS}
    jobs = {name: Job(watcher, device, 0, rows=32) for name, watcher in watchers.items()}
    rivals = {name: partial(job.train, INTERVAL) for name, job in jobs.items()}
    seconds = interleave(rivals, 7, device)
    print_row("Against stock DDP", *(f"{seconds[n] / seconds['stock']:.2f}x" for n in WATCHERS))


def main() -> None:
    measures = {measure.__name__: measure for measure in (delays, costs)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=measures)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    logging.disable(logging.ERROR)
    warnings.simplefilter("ignore", dist_medoid.DriftWarning)
    with process_group() as device:
        measures[arguments.measure](device, arguments.seeds)


if __name__ == "__main__":
    main()
