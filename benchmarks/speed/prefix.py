"""What plain `dist-medoid run` costs a job, and whether one prefix keeps up with many ranks.

`python -m benchmarks.speed.prefix steps --ranks 2` times a stock model and a recorded one in turns,
in the same ranks. `python -m benchmarks.speed.prefix judge` reads and judges made-up records.
"""

import argparse
import base64
import json
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist
from torch import nn
from torch.optim.optimizer import _global_optimizer_pre_hooks

from benchmarks.harness import (
    ddp_step,
    interleave,
    is_rank,
    linear_stack,
    print_row,
    process_group,
    start_ranks,
)
from benchmarks.speed.measures import LAYERS, ratio
from dist_medoid._app.launch.attaching import Attaching
from dist_medoid._app.records.judge import Judge
from dist_medoid._app.records.reader import Records
from dist_medoid._app.trainer.models import build_model
from dist_medoid._inject import Injection
from dist_medoid._monitor.detectors import DETECTORS
from dist_medoid._record.process import own_record
from dist_medoid._reducers.upstream import buckets_of

JOBS: dict[str, tuple[Callable[[], nn.Module], tuple[int, ...], int]] = {
    "where communication dominates": (lambda: linear_stack(LAYERS), (4, 750), 101),
    "ResNet-18": (lambda: build_model("resnet18", 3, 10), (16, 3, 32, 32), 21),
    "a tiny step": (lambda: linear_stack(2, 32), (8, 32), 501),
}


def steps(names: Sequence[str]) -> None:
    with process_group() as device, tempfile.TemporaryDirectory() as folder:

        def build() -> dict[str, Callable[[], object]]:
            return {
                name: ddp_step(model(), torch.randn(shape, device=device), None)
                for name, (model, shape, _) in JOBS.items()
                if name in names
            }

        stock = {name: _unhooked(step) for name, step in build().items()}
        Injection({}, folder, "measure").install()
        for name, recorded in build().items():
            pair, rounds = {"stock": stock[name], "recorded": recorded}, JOBS[name][2]
            times = ratio(interleave(pair, rounds, device), "recorded", "stock")
            cpu = {key: _cpu_seconds(action, rounds // 4) for key, action in pair.items()}
            if dist.get_rank() == 0:
                print_row(name, times, f"{(cpu['recorded'] - cpu['stock']) * 1e3:+.2f} ms of CPU")
        record = own_record()
        assert record is not None
        assert len(record.headers[1:]) == len(names), "only one of each pair is to be recorded"


def _unhooked(step: Callable[[], object]) -> Callable[[], object]:
    """Without the hook on all optimizers, by which the prefix would find the stock model too."""
    hooks = _global_optimizer_pre_hooks

    def stock() -> None:
        saved = hooks.copy()
        hooks.clear()
        step()
        hooks.update(saved)

    return stock


def _cpu_seconds(action: Callable[[], object], count: int) -> float:
    """The training thread's in a step, with its share of the writing."""
    seconds, record = [], own_record()
    assert record is not None
    for _ in range(count):
        start = time.thread_time()
        action()
        seconds.append(time.thread_time() - start)
    start = time.thread_time()
    record.flush()
    return statistics.median(seconds) + (time.thread_time() - start) / count


def judge(ranks: int, count: int = 60) -> None:
    """Each rank writes a step and a beat at a time, of a model of 300M values in 200 tensors."""
    torch.set_num_threads(1)
    sizes, draw, seconds = [1_500_000] * 200, np.random.default_rng(0), []
    widths, buckets = {each.name: each.width for each in DETECTORS}, len(buckets_of(sizes))
    model = {"kind": "model", "id": "m", "key": "k", "title": "", "how": "", "measures": True}
    model |= {"peers": [*range(ranks)], "has_copies": True, "hidden": {}, "widths": widths}
    model |= {"names": [f"layers.{index}.weight" for index in range(200)], "sizes": sizes}
    with tempfile.TemporaryDirectory() as scratch:
        (folder := Path(scratch, "records/start")).mkdir(parents=True)
        stems = [folder / f"node{rank // 8}-{rank}-0" for rank in range(ranks)]
        for rank, stem in enumerate(stems):
            start = {
                "kind": "start",
                "format": 1,
                "host": f"node{rank // 8}",
                "time": 0,
                "pid": rank,
            }
            start |= {"parent": 0, "thread": 0, "rank": rank, "size": ranks, "has_joined": True}
            stem.with_suffix(".state").touch()
            stem.with_suffix(".jsonl").write_text(f"{json.dumps(start)}\n{json.dumps(model)}\n")
        reader = Judge(Records(folder), Attaching().options(Path(scratch)), lambda _: None)
        for step in range(1, count + 1):
            for stem in stems:
                figures = np.zeros(buckets + 5 + sum(widths.values()))
                figures[: buckets + 1] = draw.uniform(0.9, 1.1, buckets + 1)
                figures[-8] = draw.random()  # the batch's hash
                content = figures.tobytes() + draw.integers(-1, 2, 1200, np.int8).tobytes()
                line = {"kind": "step", "model": "m", "step": step}
                line["figures"] = base64.b64encode(content).decode()
                beat = {"kind": "beat", "time": step, "steps": step, "patience": 60}
                beat |= {"memory": [1, 0, 0], "room": 1, "seconds": [step] * 7}
                with stem.with_suffix(".jsonl").open("a") as file:
                    file.write(f"{json.dumps(line)}\n{json.dumps(beat)}\n")
            began = time.process_time()
            reader.poll()
            reader.poll()  # as it does twice a second
            seconds.append(time.process_time() - began)
        reader.finish()
        (coverage,) = Path(scratch).glob("coverage-*")
        assert json.loads(coverage.read_text())["step"] == count
    print_row(f"{ranks:,} ranks", f"{statistics.fmean(seconds[5:]):.2f} s of CPU for each step")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["steps", "judge"])
    parser.add_argument("--ranks", type=int)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    arguments = parser.parse_args()
    if arguments.what == "judge":
        judge(arguments.ranks or 1024)
    elif is_rank():
        steps(arguments.jobs)
    else:
        start_ranks(arguments.ranks or 2, sys.argv[1:])


if __name__ == "__main__":
    main()
