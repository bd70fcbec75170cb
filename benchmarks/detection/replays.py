"""What audits find and miss, and how often a replay gives the right cause.

torchrun --nproc-per-node 4 -m benchmarks.detection.replays healthy|devices|causes|flood [--job JOB]
"""

import argparse
import random
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from benchmarks.detection.replay_jobs import JOBS, Job, wild_inputs
from benchmarks.harness import print_row, process_group
from dist_medoid import Incident
from dist_medoid._app.trainer.bad_device import BadDevice
from dist_medoid._app.trainer.faults import parse_fault
from dist_medoid._config import own_place
from dist_medoid._monitor.audit.schedule import FREE_CASES, Audits

Start = Callable[..., Job]
NEVER, PATIENCE = 10**9, 100
# Whether in bfloat16, the simulated noise, the device's error, and its chance at each call.
DEVICES = [
    (False, 0, 1e-4, 1),
    (False, 0, 3e-6, 1),
    (False, 1e-6, 1e-4, 1),
    (True, 0, 1e-2, 1),
    *((False, 0, 1e-3, rate) for rate in (0.5, 0.1, 0.01)),
]


def audits_of(job: Job) -> Audits:
    return job.handle._stepper.watch._auditing.audits


def add_noise(job: Job, level: float) -> None:
    """As when a GPU's backward adds in no fixed order."""
    source = torch.Generator().manual_seed(dist.get_rank())

    def jitter(gradient: Tensor) -> Tensor:
        wobble = torch.randn(gradient.shape, generator=source).to(gradient.device)
        return (gradient + level * wobble * gradient.abs().mean()).to(gradient.dtype)

    def on_output(_layer: object, _inputs: object, output: Tensor) -> None:
        output.register_hook(jitter)

    for name in job.layers() if level else ():
        job.model.get_submodule(name).register_forward_hook(on_output)


@contextmanager
def trial(job: Job, fault: str = "", seed: int = 0) -> Iterator[None]:
    """Afterwards the device is sound, and the handle has forgotten it all."""
    state, faults = job.handle.state_dict(), [parse_fault(fault, 1)] if fault else []
    device = BadDevice(faults, job.model, own_place(), seed)
    device.step = 1
    yield
    device.step = 0
    job.handle.load_state_dict(state | {"steps": job.handle.steps})
    audits_of(job).dismiss()
    audits_of(job)._free_cases = FREE_CASES


def healthy(start: Start, count: int) -> None:
    print_row("Precision", "Noise", "Audits", "Alarms")
    for bf16, noise in [(False, 0), (False, 1e-6), (True, 1e-3)]:
        add_noise(job := start(1, bf16=bf16), noise)
        for _ in range(count + 1):
            job.step()
        alarms = sum(incident.kind in ("audit", "drift") for incident in job.handle.incidents)
        print_row("bfloat16" if bf16 else "float32", noise, audits_of(job).count, alarms)


def devices(start: Start, count: int, cases: int | None = None) -> None:
    print_row("Precision", "Noise", "Error", "Chance", "Audits to find it", "Right layer", "Wrong")
    for bf16, noise, error, rate in DEVICES[:cases]:
        add_noise(job := start(1, bf16=bf16), noise)
        job.step()
        draw, delays, right, wrong = random.Random(0), [], 0, 0
        for seed in range(count):
            rank, layer = draw.randrange(dist.get_world_size()), draw.choice(job.layers())
            where = f"rank={rank},layer={layer},during={('forward', 'backward')[seed % 2]}"
            first, before, found = job.handle.steps, audits_of(job).count, list[Incident]()
            with trial(job, f"device:{where},error={error},rate={rate}", seed):
                while not found and audits_of(job).count - before < PATIENCE:
                    job.step()
                    found = [
                        i for i in job.handle.incidents if i.kind == "audit" and i.step >= first
                    ]
            delays.append(str(audits_of(job).count - before) if found else "missed")
            right += any(incident.layer == layer for incident in found)
            wrong += any(incident.rank != rank for incident in found)
        precision = "bfloat16" if bf16 else "float32"
        print_row(precision, noise, error, rate, ", ".join(delays), right, wrong)


def causes(start: Start, count: int) -> None:
    job, draw = start(NEVER), random.Random(0)
    for _ in range(job.warm_up):
        job.step()
    columns = "Planted", "Noticed", "Right cause", "Row named", "Just those", "Falsely blamed"
    print_row("Fault", *columns)
    for kind in (*job.plants, "device"):
        totals = sum((plant(job, kind, draw) for _ in range(count)), Counter[str]())
        print_row(kind, *(totals[column] for column in columns))


def plant(job: Job, kind: str, draw: random.Random) -> Counter[str]:
    rank, batch, fault = draw.randrange(dist.get_world_size()), job.batch(), ""
    rows = sorted(draw.sample(range(len(batch[1])), 2 if kind == "junk rows" else 1))
    own_draw = random.Random(draw.random())
    if kind == "device":
        fault = f"device:rank={rank},layer={draw.choice(job.layers())}"
        fault += f",error={draw.choice([30, 1e3, -100])}"
        fault += f",during={draw.choice(['forward', 'backward'])}"
    elif rank == dist.get_rank():
        job.plants[kind](batch, rows, own_draw)
    step = job.handle.steps + 1
    with trial(job, fault):
        job.step(batch)
        job.step()  # whose forward replays it
        since = [incident for incident in job.handle.incidents if incident.step >= step]
    found = [i for i in since if (i.step, i.rank) == (step, rank) and i.chunk is not None]
    counts = {
        "Planted": 1,
        "Noticed": bool(found),
        "Right cause": any(i.cause == ("device" if fault else "data") for i in found),
        "Row named": any({*rows} & {*i.rows} for i in found),
        "Just those": any(i.rows == tuple(rows) for i in found),
        "Falsely blamed": any(i.cause == "device" and (i.rank != rank or not fault) for i in since),
    }
    return Counter(counts)


def flood(start: Start, count: int) -> None:
    """Some rank has a wild row on every other step."""
    job, draw, seconds = start(NEVER), random.Random(0), list[float]()
    explain = audits_of(job).explain

    def timed(*arguments: Any) -> Any:
        began = time.perf_counter()
        finding = explain(*arguments)
        seconds.append(time.perf_counter() - began)
        return finding

    vars(audits_of(job))["explain"], began = timed, 0.0
    for step in range(count):
        batch = job.batch()
        if step > job.warm_up and step % (2 * dist.get_world_size()) == 2 * dist.get_rank():
            wild_inputs(batch, [0], draw)
        job.step(batch)
        began = began or (time.perf_counter() if len(seconds) >= FREE_CASES else 0)
    share = sum(seconds[FREE_CASES:]) / (time.perf_counter() - began)
    incidents = int(job.handle.metrics()["dist_medoid/incidents_limited"])
    print_row(f"{incidents} incidents", f"{len(seconds)} replayed", f"{share:.1%} of the time")


def main() -> None:
    measures: dict[str, tuple[Callable[[Start, int], None], int]] = {
        "healthy": (healthy, 1000),
        "devices": (devices, 6),
        "lasting": (partial(devices, cases=1), 6),
        "causes": (causes, 12),
        "flood": (flood, 3000),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=measures, help="lasting is the first row of devices")
    parser.add_argument("--job", choices=JOBS, default="digits")
    parser.add_argument("--data", type=Path, help="Banking77's folder")
    parser.add_argument("--count", type=int, help="of audits, of each kind of fault, or of steps")
    arguments = parser.parse_args()
    measure, count = measures[arguments.measure]
    with process_group() as device:

        def start(audit_every: int, *, bf16: bool = False) -> Job:
            torch.manual_seed(0)
            return JOBS[arguments.job](arguments.data).start(device, audit_every, bf16=bf16)

        measure(start, arguments.count or count)


if __name__ == "__main__":
    main()
