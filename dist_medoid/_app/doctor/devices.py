"""Checking the devices: every rank runs one batch, which is audited and compared with float64."""

import copy
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..._adapters.chunked import chunked
from ..._model.info import own_place
from ..trainer.bad_device import broken
from ..trainer.faults import ChunkFaults, Fault

_REPEATS = 10
_FLOAT32_ERROR = 1e-4  # float32 is some 100 times nearer to float64
_ROUNDING_ERROR = 5e-3  # TF32 gives about 5e-4


@dataclass(frozen=True)
class DeviceMeasurement:
    """What one rank measured on its device."""

    model: str  # of device
    error: float  # the worst in float32, against float64 on the CPU; inf for NaN
    findings: tuple[tuple[int | None, str], ...] = ()  # the audits', each with any faulty rank


class DeviceReport(NamedTuple):
    failures: list[str]
    notes: list[str]


def describe_device(device: torch.device) -> str:
    if device.type == "cpu":
        return (
            f"CPU ({torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} thread(s))"
        )
    return str(torch.get_device_module(device).get_device_name(device))


def measure_device(device: torch.device, ranks: int, faults: Sequence[Fault]) -> DeviceMeasurement:
    """Run and audit a small model's backward on this device. Every rank must call it."""
    torch.manual_seed(0)
    # Smooth throughout: at a ReLU's kink, rounding would change the gradient by far more.
    layers = [nn.Conv2d(3, 32, 3, stride=2), nn.GELU(), nn.Flatten(), nn.Linear(32 * 7 * 7, 512)]
    model = nn.Sequential(*layers, nn.LayerNorm(512), nn.GELU(), nn.Linear(512, 10))
    images, labels = torch.randn(128, 3, 16, 16), torch.randint(10, (128,))
    exact = _gradient(copy.deepcopy(model).double(), images.double(), labels)

    model, images, labels = model.to(device), images.to(device), labels.to(device)
    handle = chunked(
        model, ranks, "mean", on_suspect="ignore", audit_every=1 if ranks > 1 else None
    )
    halves = device.type != "cuda" or torch.cuda.is_bf16_supported(including_emulation=False)
    errors, (rank, _) = [], own_place()
    with _without_tf32(), _injected(faults, model):
        for repeat in range(1, 2 * _REPEATS + 1):
            targets = ChunkFaults(faults, [], classes=10, seed=0).labels(repeat, rank, labels)
            is_half, half = repeat % 2 == 0, torch.bfloat16 if halves else torch.float16
            for _ in handle.split(images):
                with torch.autocast(device.type, half, enabled=is_half):
                    gradient = _gradient(model, images, targets)
            errors += [] if is_half else [(gradient - exact).norm() / exact.norm()]
    worst = torch.stack(errors).nan_to_num(math.inf, math.inf).max()
    findings = [(i.rank if i.cause == "device" else None, str(i)) for i in handle.incidents]
    return DeviceMeasurement(describe_device(device), float(worst), tuple(findings))


def judge(readings: Sequence[DeviceMeasurement], hosts: Sequence[str]) -> DeviceReport:
    """Turn the readings into failures and notes. Only an audit blames one device for certain."""
    faulty = {rank for rank, _ in readings[0].findings}
    report = DeviceReport([text.partition(": ")[2] for _, text in readings[0].findings], [])
    by_model = defaultdict(list)
    for rank, reading in enumerate(readings):
        if rank not in faulty and reading.error > _FLOAT32_ERROR:
            by_model[reading.model].append(rank)
    for model, off in by_model.items():
        worst, places = max(readings[rank].error for rank in off), sorted({hosts[r] for r in off})
        where = places[0] if len(places) == 1 else f"{len(places)} hosts"
        who = f"{len(off)} x {model} on {where}"
        if len(off) == 1:
            who = f"rank {off[0]} on {where}, {model}"
        fact = f"{who}: float32 is off by {worst:.1e} of the norm, against float64."
        if worst < _ROUNDING_ERROR:
            report.notes.append(f"{fact} This set-up rounds more coarsely, as TF32 does.")
        elif len(off) > 1:
            report.failures.append(f"{fact} No device stands out, so suspect the software.")
        else:
            report.failures.append(f"{fact} That may be the device or the software.")
    return report


def _injected(faults: Sequence[Fault], model: nn.Sequential) -> AbstractContextManager[None]:
    """Inject the faults. One that is meant for a gradient goes into backward's first kernel."""
    (rank, _), calls = own_place(), itertools.count(1)
    others = [f for f in faults if f.kind != "labels" and f.chunk in (None, rank)]

    def corrupt_result(result: Tensor) -> None:
        for _, corrupt in ChunkFaults(others, [result], 0, seed=0).corruptions(next(calls), rank):
            result.copy_(corrupt(result))

    return broken(model[-1], "backward", corrupt_result) if others else nullcontext()


@contextmanager
def _without_tf32() -> Iterator[None]:
    """Turn TF32 off, even under TORCH_ALLOW_TF32_CUBLAS_OVERRIDE, which NGC's containers set."""
    matmul = torch.backends.cuda.matmul
    allowed, matmul.allow_tf32 = matmul.allow_tf32, False
    try:
        with torch.backends.cudnn.flags(enabled=True, deterministic=True, allow_tf32=False):
            yield
    finally:
        matmul.allow_tf32 = allowed


def _gradient(model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
    model.zero_grad()
    nn.functional.cross_entropy(model(images), labels).backward()
    return torch.cat([p.grad.flatten() for p in model.parameters() if p.grad is not None]).cpu()
