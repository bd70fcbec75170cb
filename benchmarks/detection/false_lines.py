"""The lines that healthy jobs get. Run it beside other work, since load is what misleads a clock.

torchrun --nproc-per-node 4 -m benchmarks.detection.false_lines jobs|models [--steps N]
"""

import argparse
import io
import logging
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import redirect_stdout

import torch
import torch.distributed as dist

import dist_medoid
from benchmarks.accuracy import healthy_jobs
from benchmarks.detection import replay_jobs
from benchmarks.harness import from_the_tests, print_row, process_group

Runs = Iterator[tuple[str, dist_medoid.Handle]]


def jobs(device: torch.device, steps: int) -> Runs:
    for build in (replay_jobs.digits, replay_jobs.text):
        job = build().start(device, audit_every=200)
        for _ in range(steps if build is replay_jobs.digits else steps // 4):
            job.step()
        yield build.__name__, job.handle
    for name, (other, _) in healthy_jobs.JOBS.items():
        each = other()
        handle = dist_medoid.chunked(each.model, dist.get_world_size(), "guard")
        optimizer = torch.optim.Adam(each.model.parameters(), each.learning_rate)
        for _ in range(steps):
            for _ in handle.split(torch.ones(1)):
                each.loss(dist.get_rank()).backward()
            optimizer.step()
        yield name.partition(":")[0], handle


def models(_device: torch.device, steps: int) -> Runs:
    """The tests' stateful ones, with an audit in every other step."""
    healthy = from_the_tests("healthy")
    for name, kind in healthy.MODELS.items():
        model = torch.nn.parallel.DistributedDataParallel(net := kind(), **kind.ddp_options)
        handle = dist_medoid.attach(model, "guard", audit_every=2)
        optimizer = torch.optim.SGD(net.parameters(), 1e-3)
        with redirect_stdout(io.StringIO()):
            for _ in range(steps):
                optimizer.zero_grad()
                net.step(model, torch.randn(16, healthy.WIDTH), torch.randn(16, 2))
                optimizer.step()
        yield name, handle


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", choices=("jobs", "models"))
    parser.add_argument("--steps", type=int, help="of each job")
    arguments, totals = parser.parse_args(), Counter[str]()
    runs, steps = (jobs, 3200) if arguments.set == "jobs" else (models, 60)
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    with process_group() as device:
        print_row("Job", "Steps", "Audits", "A guard's own", "Other lines")
        for name, handle in runs(device, arguments.steps or steps):
            own = [i for i in handle.incidents if i.kind in ("limited", "suspect")]
            lines = [str(incident) for incident in handle.incidents if incident not in own]
            counts = {"steps": handle.steps, "audits": int(handle.metrics()["dist_medoid/audits"])}
            totals.update(counts | {"own": len(own), "lines": len(lines)})
            print_row(name, *counts.values(), len(own), " ".join(lines))
        print_row("All", *(totals[key] for key in ("steps", "audits", "own", "lines")))


if __name__ == "__main__":
    main()
