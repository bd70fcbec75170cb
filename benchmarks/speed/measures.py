"""The rows of the performance table. Every figure is a ratio within one run."""

import copy
import ctypes
import gc
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import psutil
import torch
import torch.distributed as dist

import dist_medoid
from benchmarks.harness import (
    EXCHANGES,
    GUARDS,
    Action,
    ddp_step,
    interleave,
    is_rehearsal,
    linear_stack,
)
from dist_medoid._app.trainer.models import build_model

Rows = Iterator[tuple[str, str]]
Build = Callable[[torch.nn.Module, torch.Tensor, str | None], Action]
Kernel = Callable[[torch.Tensor], object]
RIVALS = (*GUARDS, *EXCHANGES)
TIMED = (*RIVALS, "inlier-mean", "centered-clipping", "watch_only", "guard, watch_only")
LAYERS = 20
GRADIENT_BYTES = 4 * LAYERS * 750 * 751


def kernels(device: torch.device) -> Rows:
    def cdist_medoid(gradients: torch.Tensor) -> int:
        return int(torch.cdist(gradients, gradients).sum(1).argmin())

    index, size = dist_medoid.medoid_index, 10_000 if is_rehearsal(device) else 11_200_000
    contests: list[tuple[int, int, str, Kernel, str, Kernel]] = [
        (4, size, "`medoid_index`", index, "`sum`", torch.sum),
        *(
            (chunks, columns, "`medoid_index`", index, "`torch.cdist`", cdist_medoid)
            for chunks, columns in [(4, size), (16, size), (1000, size // 1120)]
        ),
    ]
    for rule in ("median", "median-lower", "trimmed-mean"):
        by_rule, median = partial(dist_medoid.aggregate, rule=rule), partial(torch.median, dim=0)
        contests.append((4, size, f"`{rule}`", by_rule, "`torch.median`", median))
    for chunks, columns, name, ours, baseline, theirs in contests:
        gradients = torch.randn(chunks, columns, device=device)
        rivals = {"ours": partial(ours, gradients), "theirs": partial(theirs, gradients)}
        seconds = interleave(rivals, 15, device, together=False)
        yield f"{name} against {baseline}, {chunks} x {columns:,}", ratio(seconds, "ours", "theirs")


def one_process(device: torch.device) -> Rows:
    images = torch.randn(8 if is_rehearsal(device) else 256, 3, 32, 32, device=device)
    plain = build_model("resnet18", 3, 10).to(device)
    robust = copy.deepcopy(plain)
    alone = dist.new_subgroups(1)[0] if dist.is_initialized() else None
    handle = dist_medoid.chunked(robust, 4, group=alone, on_suspect="ignore")
    optimizers = [torch.optim.SGD(model.parameters(), lr=1e-3) for model in (plain, robust)]

    def sgd() -> None:
        optimizers[0].zero_grad()
        plain(images).square().mean().backward()
        optimizers[0].step()

    def chunked() -> None:
        for (chunk,) in handle.split(images):
            robust(chunk).square().mean().backward()
        optimizers[1].step()

    seconds = interleave({"sgd": sgd, "ours": chunked}, 7, device, together=False)
    yield "4 chunks in one process against SGD, ResNet-18", ratio(seconds, "ours", "sgd")


def steps(device: torch.device, rounds: int = 31) -> Rows:
    inputs = torch.randn(4, 750, device=device)
    rivals = {
        set_up or "stock": ddp_step(linear_stack(LAYERS), inputs, set_up)
        for set_up in (None, *TIMED)
    }
    seconds = interleave(rivals, rounds, device)
    for set_up in TIMED:
        yield f"`{set_up}` step against stock DDP", ratio(seconds, set_up, "stock")


def resnet(device: torch.device) -> Rows:
    images = torch.randn(16, 3, 32, 32, device=device)
    rivals = {
        set_up or "stock": ddp_step(build_model("resnet18", 3, 10), images, set_up)
        for set_up in (None, "auto", *GUARDS)
    }
    seconds = interleave(rivals, 11, device)
    for set_up in ("auto", *GUARDS):
        yield f"`{set_up}` ResNet-18 step against stock DDP", ratio(seconds, set_up, "stock")


def scaling(device: torch.device) -> Rows:
    inputs = torch.randn(4, 750, device=device)
    for set_up in (None, "sharded", "sketch"):
        rivals = {
            "small": ddp_step(linear_stack(LAYERS), inputs, set_up),
            "large": ddp_step(linear_stack(10 * LAYERS), inputs, set_up),
        }
        seconds = interleave(rivals, 9, device)
        name = f"`{set_up}`" if set_up else "stock DDP"
        yield f"{name} step time, ten times the parameters", ratio(seconds, "large", "small")
        del rivals
        gc.collect()


def memory(device: torch.device) -> Rows:
    stock = peak_bytes(device, LAYERS, None)
    for set_up in (*RIVALS, "centered-clipping"):
        extra = (peak_bytes(device, LAYERS, set_up) - stock) / GRADIENT_BYTES
        yield f"`{set_up}` extra memory a rank", f"{extra:.2f} gradients"


def memory_scaling(device: torch.device) -> Rows:
    for set_up in ("sharded", "sketch"):
        small, large = (peak_bytes(device, n, set_up) for n in (LAYERS, 10 * LAYERS))
        yield f"`{set_up}` peak memory, ten times the parameters", f"{large / small:.2f}x"


def traffic(device: torch.device) -> Rows:
    """The kernel's count of loopback bytes, so only for CPU ranks on one machine."""
    if device.type != "cpu":
        return
    for set_up in (None, *RIVALS):
        step, repeats = ddp_step(linear_stack(LAYERS), torch.randn(4, 750), set_up), 4
        before = loopback_bytes()
        for _ in range(repeats):
            step()
        each = (loopback_bytes() - before) / repeats / dist.get_world_size() / GRADIENT_BYTES
        name = f"`{set_up}`" if set_up else "stock DDP"
        yield f"{name} bytes sent a rank and step", f"{each:.3f} gradients"


def loopback_bytes() -> int:
    dist.barrier()
    count = int(psutil.net_io_counters(pernic=True)["lo"].bytes_sent)
    dist.barrier()
    return count


def ratio(seconds: dict[str, float], ours: str, baseline: str) -> str:
    return (
        f"{seconds[ours] / seconds[baseline]:#.3g}x "
        f"({seconds[ours] * 1e3:.4g} ms against {seconds[baseline] * 1e3:.4g})"
    )


def peak_bytes(
    device: torch.device, layers: int, set_up: str | None, build: Build = ddp_step
) -> int:
    """The worst rank's peak during steady steps, over what it held before building the model.

    The first steps are left out: DDP's own peak while it rebuilds its buckets would hide ours.
    """

    def warmed_up(layers: int) -> Action:
        step = build(linear_stack(layers), torch.randn(4, 750, device=device), set_up)
        for _ in range(3):
            step()
        return step

    warmed_up(1)  # loads the code, which would otherwise count
    before, _ = _memory_and_peak(device)
    step = warmed_up(layers)
    _memory_and_peak(device)
    for _ in range(3):
        step()
    rise = torch.tensor(_memory_and_peak(device)[1] - before)
    dist.all_reduce(rise, dist.ReduceOp.MAX)
    return int(rise)


def _memory_and_peak(device: torch.device) -> tuple[int, int]:
    """Bytes in use now, and at the most since the last call."""
    gc.collect()
    if device.type != "cpu":
        memory = torch.cuda if device.type == "cuda" else torch.accelerator  # which is newer
        now, peak = memory.memory_allocated(), memory.max_memory_allocated()
        memory.reset_peak_memory_stats()
        return now, peak
    libc, mmap_threshold = ctypes.CDLL(None), -3
    libc.mallopt(mmap_threshold, 1 << 16)  # so that freed tensors leave the resident set
    libc.malloc_trim(0)
    kib = dict(re.findall(r"(Vm\w+):\s+(\d+)", Path("/proc/self/status").read_text()))
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    return int(kib["VmRSS"]) * 1024, int(kib["VmHWM"]) * 1024
