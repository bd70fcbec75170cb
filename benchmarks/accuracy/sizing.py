"""Why the medoid trails the mean on the MiniLM job of peers.py, and what closes the gap.

python -m benchmarks.accuracy.sizing BANKING77_FOLDER
"""

import argparse
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import torch
from torch import nn

import dist_medoid
from benchmarks.accuracy import pretrained_jobs
from benchmarks.harness import mean_and_spread, print_row

CHUNKS, RATE = 4, 2e-3
RATES = (RATE / 4, RATE / 2, RATE, 2 * RATE)
TUNING_SEED = 100  # not one of those reported, so that the choice of a rate flatters nobody


@dataclass(frozen=True)
class SetUp:
    rule: str
    rows: int = 8  # of each chunk
    steps: int = 200
    rates: tuple[float, ...] = (RATE,)  # the best on the tuning seed is reported


SET_UPS = (
    SetUp("mean"),
    SetUp("medoid"),
    SetUp("random"),
    SetUp("medoid", rates=RATES),
    SetUp("medoid", rows=8 * CHUNKS),
    SetUp("mean", rates=RATES),
    SetUp("medoid", steps=200 * CHUNKS),
)


@cache
def accuracy(build: pretrained_jobs.Build, set_up: SetUp, rate: float, seed: int) -> float:
    """As a fine-tune of peers.py: Adam, a clip at 1, and a rate that falls linearly to zero."""
    torch.manual_seed(seed)
    job = build(rows_a_chunk=set_up.rows)
    handle = dist_medoid.chunked(job.model, CHUNKS, set_up.rule, on_suspect="ignore")
    optimizer = torch.optim.Adam(job.model.parameters(), rate)
    for step in range(set_up.steps):
        optimizer.param_groups[0]["lr"] = rate * (1 - step / set_up.steps)
        for (chunk,) in handle.split(torch.arange(CHUNKS)):
            job.loss(int(chunk)).backward()
        nn.utils.clip_grad_norm_(job.model.parameters(), 1.0)
        optimizer.step()
    with torch.no_grad():
        return float(job.score())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(3))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    build = pretrained_jobs.banking77(arguments.folder)
    print_row("Rule", "Rows a chunk", "Steps", "Rate", "Accuracy", "By seed", "Rates tried")
    print_row(*["---"] * 7)
    for set_up in SET_UPS:
        plain = SetUp(set_up.rule, set_up.rows, set_up.steps)  # so that equal runs are shared
        rate, *others = set_up.rates
        tried = {r: accuracy(build, plain, r, TUNING_SEED) for r in set_up.rates if others}
        rate = max(tried, key=tried.__getitem__, default=rate)
        scores = [accuracy(build, plain, rate, seed) for seed in arguments.seeds]
        print_row(
            f"`{set_up.rule}`", set_up.rows, set_up.steps, rate, mean_and_spread(scores, ".1f"),
            ", ".join(f"{score:.1f}" for score in scores),
            ", ".join(f"{r}: {score:.1f}" for r, score in tried.items()),
        )  # fmt: skip


if __name__ == "__main__":
    main()
