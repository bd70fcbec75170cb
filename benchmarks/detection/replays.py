"""What audits find and miss, and how often a replay gives the right cause.

torchrun --nproc-per-node 4 -m benchmarks.detection.replays MEASURE [--job JOB]
"""

import argparse
import math
import random
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, cast

import torch
import torch.distributed as dist
from torch import Tensor

from benchmarks.detection.replay_jobs import JOBS, Job, wild_inputs
from benchmarks.harness import from_the_tests, print_row, process_group
from dist_medoid import Incident
from dist_medoid._app.trainer.bad_device import BadDevice, broken
from dist_medoid._app.trainer.faults import parse_fault
from dist_medoid._model.hooks import is_replaying
from dist_medoid._model.info import own_place
from dist_medoid._monitor.detectors.causes import FREE_CASES, Causes

Start = Callable[..., Job]
NEVER, PATIENCE = 10**9, 100
PRECISIONS = {False: "float32", True: "bfloat16"}
# Whether in bfloat16, the order of sums, the device's error, and its chance at each call.
DEVICES = [
    (False, "alike", 1e-4, 1),
    (True, "alike", 1e-2, 1),
    (False, "atomics", 1e-4, 1),
    (False, "alike", 3e-6, 1),
    *((False, "alike", 1e-3, rate) for rate in (0.5, 0.1, 0.01)),
]


def sums(order: str) -> AbstractContextManager[object]:
    """Another order on a third of the ranks, or any order in each backward."""
    if order == "alike" or (order == "a third" and dist.get_rank() % 3):
        return nullcontext()
    return from_the_tests("jobs").other_sums(at_random=order == "atomics")  # type: ignore[no-any-return]


def audits_of(job: Job) -> int:
    return int(job.handle.metrics()["dist_medoid/audits"])


def causes_of(job: Job) -> Causes:
    return cast(Causes, job.handle._monitor._follow_ups["causes"])


def convictions(job: Job, since: int) -> list[Incident]:
    found = (i for i in job.handle.incidents if i.kind == "audit" and i.cause == "device")
    return [incident for incident in found if incident.step > since]


@contextmanager
def trial(job: Job, fault: str = "", seed: int = 0) -> Iterator[None]:
    """Afterwards the device is sound, and the handle has forgotten it all."""
    state, faults = job.handle.state_dict(), [parse_fault(fault, 1)] if fault else []
    with closing(BadDevice(faults, job.model, own_place(), seed)) as device:
        device.step = 1
        yield
    job.handle._monitor.policy.devices.history.faulty.clear()
    job.handle.load_state_dict(state | {"steps": job.handle.steps})
    causes_of(job)._free_cases = FREE_CASES
    if blocks := job.handle._monitor._follow_ups.get("recomputation"):
        blocks.probe._has_differed.clear()  # or it would give up on a block that differs twice
        blocks.probe._last.clear()


def healthy(start: Start, count: int, orders: tuple[str, ...] = ("a third", "atomics")) -> None:
    print_row("Precision", "Order of sums", "Audits", "Vouched for", "Convictions", "Other lines")
    for bf16, order in product(PRECISIONS, orders):
        with sums(order):
            job = start(1, bf16=bf16)
            for _ in range(count):
                job.step()
        lines = sum(incident.kind in ("audit", "drift") for incident in job.handle.incidents)
        vouched, convicted = job.handle.vouched_step, len(convictions(job, 0))
        print_row(PRECISIONS[bf16], order, audits_of(job), vouched, convicted, lines - convicted)


def devices(start: Start, count: int, cases: int | None = None) -> None:
    print_row("Precision", "Sums", "Error", "Chance", "Audits to find it", "Right layer", "Wrong")
    for bf16, order, error, rate in DEVICES[:cases]:
        job, draw, delays, right, wrong = start(1, bf16=bf16), random.Random(0), [], 0, 0
        for seed in range(count):
            rank, layer = draw.randrange(dist.get_world_size()), draw.choice(job.layers())
            where = f"rank={rank},layer={layer},during={('forward', 'backward')[seed % 2]}"
            first = job.handle.steps
            with sums(order), trial(job, f"device:{where},error={error},rate={rate}", seed):
                while (
                    not (found := convictions(job, first)) and job.handle.steps - first < PATIENCE
                ):
                    job.step()
            delays.append(str(job.handle.steps - first) if found else "missed")
            right += any(incident.layer == layer for incident in found)
            wrong += any(incident.rank != rank for incident in found)
        print_row(PRECISIONS[bf16], order, error, rate, ", ".join(delays), right, wrong)


def strikes(start: Start, count: int) -> None:
    """One sign is flipped, or four values are zeroed, in one call of one kernel."""
    print_row("Precision", "Struck", "Strikes", "Convicted", "Wrong")
    for in_audit, bf16 in product((True, False), PRECISIONS):
        job = start(1 if in_audit else NEVER, bf16=bf16, checkpoints=not in_audit)
        if not (in_audit or job.blocks):
            continue
        for _ in range(3):
            job.step()
        draw, totals = random.Random(0), Counter[bool]()
        for _ in range(count):
            totals += strike(job, draw, in_audit=in_audit)
        where = "in an audit" if in_audit else "in a checkpointed forward"
        print_row(PRECISIONS[bf16], where, count, totals[True], totals[False])


def strike(job: Job, draw: random.Random, *, in_audit: bool) -> Counter[bool]:
    """Counts convictions, by whether they are of the right rank."""
    layers = [name for name in job.layers() if in_audit or name.startswith(job.blocks)]
    rank, layer = draw.randrange(dist.get_world_size()), draw.choice(layers)
    during = draw.choice(["forward", "backward"]) if in_audit else "forward"
    place, flips, calls = (
        draw.random(),
        draw.random() < 0.5,
        [0] * (not in_audit and draw.random() < 0.5),
    )
    is_struck = torch.zeros(1)

    def spoil(result: Tensor) -> None:
        if is_replaying() == in_audit and not is_struck and not (calls and calls.pop() == 0):
            values = result.view(-1)[int(place * (result.numel() - 4)) :]
            is_struck.fill_(1 if values[: 1 if flips else 4].any() else math.nan)
            values[:1].neg_() if flips else values[:4].zero_()

    first, module = job.handle.steps, job.model.get_submodule(layer)
    fault = broken(module, during, spoil) if rank == dist.get_rank() else None
    with trial(job), fault or nullcontext():
        job.step()
    dist.all_reduce(is_struck)
    if is_struck != 1:  # it hit zeros, or a block's last layer, which the second forward skips
        return strike(job, draw, in_audit=in_audit)
    return Counter(incident.rank == rank for incident in convictions(job, first))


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
    explain = causes_of(job)._explain

    def timed(*arguments: Any) -> Any:
        began = time.perf_counter()
        finding = explain(*arguments)
        seconds.append(time.perf_counter() - began)
        return finding

    vars(causes_of(job))["_explain"], began = timed, 0.0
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
        "healthy": (healthy, 500),
        "atomics": (partial(healthy, orders=("atomics",)), 50),
        "strikes": (strikes, 100),
        "devices": (devices, 6),
        "lasting": (partial(devices, cases=2), 6),
        "causes": (causes, 12),
        "flood": (flood, 3000),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=measures, help="atomics and lasting are parts of others")
    parser.add_argument("--job", choices=JOBS, default="digits")
    parser.add_argument("--data", type=Path, help="Banking77's folder")
    parser.add_argument("--count", type=int, help="of audits, of each kind of fault, or of steps")
    arguments = parser.parse_args()
    measure, count = measures[arguments.measure]
    with process_group() as device:

        def start(audit_every: int, **options: bool) -> Job:
            torch.manual_seed(0)
            return JOBS[arguments.job](arguments.data).start(device, audit_every, **options)

        measure(start, arguments.count or count)


if __name__ == "__main__":
    main()
