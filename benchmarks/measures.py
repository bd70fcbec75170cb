"""The rows of the performance table. Every figure is a ratio within one run."""

import copy
import ctypes
import gc
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import psutil
import torch
import torch.distributed as dist
from harness import ddp_step, interleave, linear_stack

import dist_medoid
from dist_medoid._trainer.models import build_model

Rows = Iterator[tuple[str, str]]
EXCHANGES = ("allgather", "sharded", "sketch")
LAYERS = 20
GRADIENT_BYTES = 4 * LAYERS * 750 * 751


def kernels(device: torch.device) -> Rows:
    def cdist_medoid(gradients: torch.Tensor) -> int:
        return int(torch.cdist(gradients, gradients).sum(1).argmin())

    for chunks, name, ours, baseline, theirs in [
        (4, "`medoid_index`", dist_medoid.medoid_index, "`torch.cdist`", cdist_medoid),
        (16, "`medoid_index`", dist_medoid.medoid_index, "`torch.cdist`", cdist_medoid),
        *(
            (4, f"`{rule}`", partial(dist_medoid.aggregate, rule=rule), "`torch.median`", median)
            for median in [partial(torch.median, dim=0)]
            for rule in ("median", "median-lower", "trimmed-mean")
        ),
    ]:
        gradients = torch.randn(chunks, 11_200_000, device=device)
        rivals = {"ours": partial(ours, gradients), "theirs": partial(theirs, gradients)}
        seconds = interleave(rivals, 9, device, together=False)
        speedup = seconds["theirs"] / seconds["ours"]
        yield (
            f"{name} against {baseline}, M={chunks}",
            f"{speedup:.1f}x faster ({seconds['ours'] * 1e3:.0f} ms)",
        )


def one_process(device: torch.device) -> Rows:
    images = torch.randn(256, 3, 32, 32, device=device)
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
    yield "4 chunks in one process against SGD, ResNet-18", _ratio(seconds, "ours", "sgd")


def steps(device: torch.device, rounds: int = 31) -> Rows:
    inputs = torch.randn(4, 750, device=device)
    rivals = {
        exchange or "stock": ddp_step(linear_stack(LAYERS), inputs, exchange)
        for exchange in (None, *EXCHANGES)
    }
    seconds = interleave(rivals, rounds, device)
    for exchange in EXCHANGES:
        yield f"`{exchange}` step against stock DDP", _ratio(seconds, exchange, "stock")


def resnet(device: torch.device) -> Rows:
    images = torch.randn(64, 3, 32, 32, device=device)
    rivals = {
        exchange or "stock": ddp_step(build_model("resnet18", 3, 10), images, exchange)
        for exchange in (None, "auto")
    }
    seconds = interleave(rivals, 11, device)
    yield "ResNet-18 step against stock DDP, default exchange", _ratio(seconds, "auto", "stock")


def scaling(device: torch.device) -> Rows:
    inputs = torch.randn(4, 750, device=device)
    for exchange in (None, "sharded", "sketch"):
        rivals = {
            "small": ddp_step(linear_stack(LAYERS), inputs, exchange),
            "large": ddp_step(linear_stack(10 * LAYERS), inputs, exchange),
        }
        seconds = interleave(rivals, 9, device)
        name = f"`{exchange}`" if exchange else "stock DDP"
        yield f"{name} step time, ten times the parameters", _ratio(seconds, "large", "small")
        del rivals
        gc.collect()


def memory(device: torch.device) -> Rows:
    stock = _peak_bytes(device, LAYERS, None)
    for exchange in EXCHANGES:
        extra = (_peak_bytes(device, LAYERS, exchange) - stock) / GRADIENT_BYTES
        yield f"`{exchange}` extra memory a rank", f"{extra:.2f} gradients"


def memory_scaling(device: torch.device) -> Rows:
    for exchange in ("sharded", "sketch"):
        small, large = (_peak_bytes(device, n, exchange) for n in (LAYERS, 10 * LAYERS))
        yield f"`{exchange}` peak memory, ten times the parameters", f"{large / small:.2f}x"


def traffic(device: torch.device) -> Rows:
    """The kernel's count of loopback bytes, so only for CPU ranks on one machine."""
    if device.type != "cpu":
        return

    def sent() -> int:
        dist.barrier()
        count = int(psutil.net_io_counters(pernic=True)["lo"].bytes_sent)
        dist.barrier()
        return count

    for exchange in (None, *EXCHANGES):
        step, repeats = ddp_step(linear_stack(LAYERS), torch.randn(4, 750), exchange), 4
        before = sent()
        for _ in range(repeats):
            step()
        each = (sent() - before) / repeats / dist.get_world_size() / GRADIENT_BYTES
        name = f"`{exchange}`" if exchange else "stock DDP"
        yield f"{name} bytes sent a rank and step", f"{each:.3f} gradients"


def _ratio(seconds: dict[str, float], ours: str, baseline: str) -> str:
    return (
        f"{seconds[ours] / seconds[baseline]:.2f}x "
        f"({seconds[ours] * 1e3:.0f} ms against {seconds[baseline] * 1e3:.0f})"
    )


def _peak_bytes(device: torch.device, layers: int, exchange: str | None) -> int:
    """How far memory rises, on the worst rank, in building a model and taking 4 steps."""

    def train(layers: int) -> None:
        step = ddp_step(linear_stack(layers), torch.randn(4, 750, device=device), exchange)
        for _ in range(4):
            step()

    def status(key: str) -> int:
        (kib,) = re.findall(rf"{key}:\s+(\d+)", Path("/proc/self/status").read_text())
        return int(kib) * 1024

    train(1)  # loads the code, which would otherwise count
    gc.collect()
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        train(layers)
        rise = torch.tensor(torch.cuda.max_memory_allocated() - before)
    else:
        libc, mmap_threshold = ctypes.CDLL(None), -3
        libc.mallopt(mmap_threshold, 1 << 16)  # so that freed tensors leave the resident set
        libc.malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        before = status("VmRSS")
        train(layers)
        rise = torch.tensor(status("VmHWM") - before)
    dist.all_reduce(rise, dist.ReduceOp.MAX)
    return int(rise)
