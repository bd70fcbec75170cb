"""Reproduce the table in docs/performance.md.

python -m benchmarks.speed.run [MEASURE ...]            # on all GPUs, or on CPUs and 1 Gbit/s links
torchrun --nproc-per-node 8 -m benchmarks.speed.run     # on the ranks and devices given
"""

import argparse
from collections.abc import Callable
from functools import partial

import torch
import torch.distributed as dist

from benchmarks.harness import is_rank, print_row, process_group, start_ranks
from benchmarks.speed import links, measures, operations, sharded_measures, trainer, watch_measures
from dist_medoid._app.trainer.ranks import choose_device, count_gpus, uses_gpu

MEASURES: dict[str, Callable[[torch.device], measures.Rows]] = {
    "kernels": measures.kernels,
    "one-process": measures.one_process,
    "trainer": trainer.steps,
    "steps": measures.steps,
    "gigabit": partial(measures.steps, rounds=9),
    "resnet": measures.resnet,
    "fsdp": sharded_measures.steps,
    "fsdp-language-model": sharded_measures.language_model,
    "scaling": measures.scaling,
    "operations": operations.operations,
    "traffic": measures.traffic,
    "watch": watch_measures.times,
    "checks": watch_measures.checks,
    "audit-traffic": watch_measures.traffic,
    # Last, since they change how the process allocates.
    "memory": measures.memory,
    "audit-memory": watch_measures.memory,
    "fsdp-memory": sharded_measures.memory,
    "memory-scaling": measures.memory_scaling,
}
ALONE = ("kernels", "one-process", "trainer")
ON_EIGHT_RANKS = ("steps", "gigabit", "traffic", "memory")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measures", nargs="*", help=f"any of {', '.join(MEASURES)}")
    parser.add_argument("--ranks", type=int, nargs="+", choices=(4, 8), default=(4, 8))
    parser.add_argument("--started-here", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if strangers := set(arguments.measures) - set(MEASURES):
        parser.error(f"unknown measures: {', '.join(strangers)}")
    names = [name for name in MEASURES if name in (arguments.measures or MEASURES)]
    if not arguments.started_here:
        print_row("Measure", "Set-up", "Result")
        print_row("---", "---", "---")
    if is_rank():
        measure_on_these_ranks(
            names if arguments.started_here else _without(names, "gigabit", "trainer")
        )
    elif uses_gpu("auto"):
        measure_alone(names, choose_device("auto"))
        if together := _without(names, "gigabit", *ALONE):  # on 4 ranks, even if they must share
            start_ranks(max(count_gpus("gpu"), 4), ["--started-here", *together])
    else:
        measure_on_this_machine(names, arguments.ranks)


def measure_on_these_ranks(names: list[str]) -> None:
    with process_group() as device:
        for name in names:
            place = "1 Gbit/s" if name == "gigabit" else device.type
            for measure, result in MEASURES[name](device):
                print_row(measure, f"{dist.get_world_size()} ranks, {place}", result)


def measure_alone(names: list[str], device: torch.device) -> None:
    torch.set_num_threads(2)
    for name in filter(names.__contains__, ALONE):
        for measure, result in MEASURES[name](device):
            print_row(measure, "2 threads" if device.type == "cpu" else device.type, result)


def measure_on_this_machine(names: list[str], sizes: list[int]) -> None:
    measure_alone(names, torch.device("cpu"))
    for ranks, offered in [(4, _without(names, *ALONE)), (8, list(ON_EIGHT_RANKS))]:
        wanted = [name for name in offered if name in names and ranks in sizes]
        for name in _without(wanted, "gigabit"):  # fresh ranks, so that each has a fresh heap
            start_ranks(ranks, ["--started-here", name])
        if "gigabit" in wanted and links.available():
            with links.gigabit_hosts(ranks) as prefixes:
                start_ranks(ranks, ["--started-here", "gigabit"], prefixes)
        elif "gigabit" in wanted:
            print_row(
                "steps against stock DDP", f"{ranks} ranks, 1 Gbit/s", "needs root, ip and tc"
            )


def _without(names: list[str], *unwanted: str) -> list[str]:
    return [name for name in names if name not in unwanted]


if __name__ == "__main__":
    main()
