"""Starting ranks, and timing rivals against each other in one run."""

import importlib
import math
import os
import runpy
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

import dist_medoid
from dist_medoid._app.doctor import timing
from dist_medoid._app.doctor.timing import Action
from dist_medoid._app.trainer.gpu_sharing import as_its_own_host, backend_for_sharing
from dist_medoid._app.trainer.ranks import backend_for, choose_device, count_gpus

EXCHANGES = ("allgather", "sharded", "sketch")
GUARDS = ("guard", "guard-strict")
SET_UPS: dict[str, dict[str, Any]] = {
    **{exchange: {"exchange": exchange} for exchange in ("auto", *EXCHANGES)},
    **{rule: {"rule": rule} for rule in (*GUARDS, "inlier-mean", "centered-clipping")},
    "watch_only": {"watch_only": True},
    "guard, watch_only": {"rule": "guard", "watch_only": True},
}
Forward = Callable[[nn.Module, torch.Tensor], torch.Tensor]


def is_rank() -> bool:
    return "RANK" in os.environ


def is_rehearsal(device: torch.device) -> bool:
    """The simulated device's times mean nothing, so it gets little work."""
    return device.type == "sim"


def interleave(
    rivals: Mapping[str, Action], rounds: int, device: torch.device, *, together: bool = True
) -> dict[str, float]:
    if is_rehearsal(device):
        rounds, timing._GPU_BURST = 1, 1
    return timing.interleave(rivals, rounds, device, together=together)


@contextmanager
def process_group() -> Iterator[torch.device]:
    device, rank = choose_device("auto", may_share=True), int(os.environ["RANK"])
    backend, local_ranks = backend_for(device), int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    if device.type != "cpu" and count_gpus("gpu") < local_ranks:
        os.environ.update(as_its_own_host(rank))
        backend = backend_for_sharing(device, backend)
    dist.init_process_group(
        "gloo" if device.type == "cpu" else f"cpu:gloo,{device.type}:{backend}",
        init_method=os.environ.get("BENCHMARK_STORE"),
        rank=rank,
        world_size=int(os.environ["WORLD_SIZE"]),
    )
    torch.manual_seed(dist.get_rank())
    yield device
    dist.barrier()
    dist.destroy_process_group()


def start_ranks(ranks: int, arguments: Sequence[str], prefixes: Sequence[list[str]] = ()) -> None:
    """Run this module on `ranks` single-threaded processes, each behind its command prefix."""
    command = [sys.executable, "-m", vars(sys.modules["__main__"])["__spec__"].name, *arguments]
    with tempfile.TemporaryDirectory() as folder:
        shared = os.environ | {
            "BENCHMARK_STORE": f"file://{folder}/store",
            "OMP_NUM_THREADS": "1",
            "WORLD_SIZE": str(ranks),
            "LOCAL_WORLD_SIZE": str(ranks),
        }
        processes = [
            subprocess.Popen(
                [*(prefixes[rank] if prefixes else []), *command],
                env=shared | {"RANK": str(rank), "LOCAL_RANK": str(rank)},
            )
            for rank in range(ranks)
        ]
        try:
            while not any(codes := [process.poll() for process in processes]) and None in codes:
                time.sleep(0.5)
        finally:
            for process in processes:
                process.kill()
                process.wait()
        if any(codes):
            sys.exit("a rank failed")


def language_model_script() -> dict[str, Any]:
    return runpy.run_path(str(Path(__file__).parents[1] / "train/language_model.py"))


def from_the_tests(module: str) -> Any:
    tests = Path(__file__).parents[1] / "tests"
    sys.path += [
        folder for folder in (str(tests), str(tests / "monitor")) if folder not in sys.path
    ]
    return importlib.import_module(module)


def linear_stack(layers: int, width: int = 750) -> nn.Module:
    return nn.Sequential(*(nn.Linear(width, width) for _ in range(layers)))


def ddp_step(model: nn.Module, inputs: torch.Tensor, set_up: str | None, **options: Any) -> Action:
    """A whole SGD step, under one of `SET_UPS` or stock DDP."""
    return _step(DistributedDataParallel(model.to(inputs.device)), inputs, set_up, **options)


def fsdp_step(
    model: nn.Module,
    inputs: torch.Tensor,
    set_up: str | None,
    units: Iterable[nn.Module],
    forward: Forward = nn.Module.__call__,
) -> Action:
    """The same under FSDP2, which shards `units` and then the rest."""
    mesh = init_device_mesh(inputs.device.type, (dist.get_world_size(),))
    for module in (*units, model):
        fully_shard(module, mesh=mesh)
    return _step(model, inputs, set_up, forward)


def _step(
    model: nn.Module,
    inputs: torch.Tensor,
    set_up: str | None,
    forward: Forward = nn.Module.__call__,
    **options: Any,
) -> Action:
    if set_up is not None:
        dist_medoid.attach(model, **SET_UPS[set_up], **options, on_suspect="ignore")
    optimizer = torch.optim.SGD(model.parameters(), lr=1e-3)

    def step() -> None:
        optimizer.zero_grad()
        forward(model, inputs).square().mean().backward()
        optimizer.step()

    return step


def mean_and_spread(scores: Sequence[float], style: str) -> str:
    alive = [score for score in scores if math.isfinite(score)]
    if not alive:
        return "diverged"
    spread = f" ± {statistics.stdev(alive):{style}}" if len(alive) > 1 else ""
    lost = f" ({len(scores) - len(alive)} diverged)" if len(alive) < len(scores) else ""
    return f"{statistics.fmean(alive):{style}}{spread}{lost}"


def print_row(*cells: object) -> None:
    if os.environ.get("RANK", "0") == "0":
        print("|", " | ".join(map(str, cells)), "|", flush=True)
