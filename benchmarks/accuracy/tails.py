"""The tail index of noise whose index is known, and of our real jobs with no fault injected.

python -m benchmarks.accuracy.tails [CIFAR10 BANKING77]
"""

import argparse
import logging
import statistics
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn

import dist_medoid
from benchmarks.accuracy import pretrained_jobs
from benchmarks.harness import print_row
from dist_medoid import experiments
from dist_medoid._app.trainer.stable_noise import draw_variances
from dist_medoid._monitor.tails import TailIndex, Tails

CHUNKS, STEPS, SEEDS, TRIALS = 4, 600, 3, 200


def of_stable_noise(alpha: float, seed: int) -> TailIndex:
    """In many dimensions, its norm is the root of the variance that its values share."""
    tails, source = Tails(), torch.Generator().manual_seed(seed)
    for norms in draw_variances(alpha, [STEPS, CHUNKS], source).sqrt():
        tails.add(norms.numpy())
    found = tails.index()
    assert found is not None
    return found


def of_images(seed: int, **settings: Any) -> TailIndex:
    with tempfile.TemporaryDirectory() as out:
        settings |= {"rule": "guard", "watch_only": True, "chunks": CHUNKS, "eval_every": 0}
        run = experiments.train(**settings, steps=STEPS, seed=seed, threads=1, out=out)
    return TailIndex(run["tail_index"], (run["tail_index_low"], run["tail_index_high"]))


def of_a_fine_tune(build: pretrained_jobs.Build, seed: int) -> TailIndex:
    """Adam, a clip at 1, and a rate that falls linearly to zero."""
    torch.manual_seed(seed)
    job = build()
    handle = dist_medoid.chunked(job.model, CHUNKS, "guard", watch_only=True, on_suspect="ignore")
    optimizer = torch.optim.Adam(job.model.parameters())
    for step in range(STEPS):
        optimizer.param_groups[0]["lr"] = job.learning_rate * (1 - step / STEPS)
        for (chunk,) in handle.split(torch.arange(CHUNKS)):
            job.loss(int(chunk)).backward()
        nn.utils.clip_grad_norm_(job.model.parameters(), 1.0)
        optimizer.step()
    assert handle.tail_index
    assert handle.tail_index_interval
    return TailIndex(handle.tail_index, handle.tail_index_interval)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="*")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    logging.getLogger("dist_medoid").addHandler(logging.NullHandler())
    print_row("True index", "Median estimate", "Intervals that hold it")
    print_row(*["---"] * 3)
    for alpha in (1, 1.25, 1.5, 1.75, 1.9):
        found = [of_stable_noise(alpha, seed) for seed in range(TRIALS)]
        held = statistics.mean(low < alpha < high for _, (low, high) in found)
        print_row(alpha, f"{statistics.median(each.estimate for each in found):.2f}", f"{held:.0%}")
    if not arguments.data:
        return
    cifar10, banking77 = arguments.data
    jobs: dict[str, Callable[[int], TailIndex]] = {
        "`small-cnn` on digits": of_images,
        "`small-cnn` on CIFAR-10 at 16x16": partial(of_images, data=cifar10, image_size=16),
        "MiniLM on Banking77": partial(of_a_fine_tune, pretrained_jobs.banking77(Path(banking77))),
    }
    print()
    print_row("Job", *(f"Seed {seed}" for seed in range(SEEDS)))
    print_row(*["---"] * (1 + SEEDS))
    for name, measure in jobs.items():
        print_row(name, *(str(measure(seed)) for seed in range(SEEDS)))


if __name__ == "__main__":
    main()
