"""The best rate and clip of each row of the `heavy-tails` preset, on a seed that it does not use.

python -m benchmarks.accuracy.heavy_tails CIFAR10 [METHOD ...]

From the lightest tail to the heaviest, each search starts where the last ended, and moves to a
better neighbour until there is none. It prints the preset's lines. Runs are kept, so it resumes.
"""

import argparse
import logging
import math
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

from dist_medoid import experiments
from dist_medoid._app.experiments.comparison import load_comparison
from dist_medoid._app.experiments.plan import Run

SEED, FIRST_RATE, FIRST_CLIP = 3, 0.4, 2.0
Choice = tuple[float, float | None]  # a rate, and a clip


def neighbours(rate: float, clip: float | None) -> Iterator[Choice]:
    """A clip that always acts only scales the rate, so the two also move together."""
    yield from [(rate / 2, clip), (rate * 2, clip)]
    if clip is not None:
        yield from [(rate / 2, clip * 4), (rate * 2, clip / 4)]


def accuracy(run: Run, choice: Choice) -> float:
    rate, clip = choice
    settings = run.settings.but(lr=rate, clip=clip, out=run.folder.path / f"lr-{rate}-clip-{clip}")
    record = experiments.train(**settings.model_dump())
    return float(record["test_accuracy"]) if record["status"] == "finished" else -math.inf


def search(run: Run, best: Choice) -> Choice:
    score = cache(partial(accuracy, run))
    while better := next((c for c in neighbours(*best) if score(c) > score(best)), None):
        best = better
    return best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("methods", nargs="*")
    arguments = parser.parse_args()
    logging.getLogger("dist_medoid").addHandler(logging.NullHandler())
    overrides = {"data": arguments.data, "out": Path("runs/heavy-tails-tuning"), "eval_every": 0}
    plan = load_comparison("heavy-tails").plan(overrides, [SEED], arguments.methods)
    best: dict[str, Choice] = {}
    for run in reversed(plan.runs):
        first = FIRST_RATE, run.settings.clip and FIRST_CLIP
        rate, clip = best[run.method] = search(run, best.get(run.method, first))
        settings = f"lr = {rate}" + (f", clip = {clip}" if clip else "")
        print(f'name = "{run.method}", only_in = "{run.condition}", {settings}', flush=True)


if __name__ == "__main__":
    main()
