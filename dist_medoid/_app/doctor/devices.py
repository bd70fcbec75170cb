"""The same batch on every rank. Data can't be the cause of a gradient that then differs."""

import copy
import hashlib
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..trainer.faults import Fault, Injector

_REPEATS = 10


@dataclass(frozen=True)
class Reading:
    model: str  # of device: only devices of one model need round alike
    error: float  # the worst in float32, against float64 on the CPU; inf for NaN
    digests: tuple[str, ...]  # of each repeat's gradients, in float32 and bfloat16


def describe_device(device: torch.device) -> str:
    if device.type == "cpu":
        return (
            f"CPU ({torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} thread(s))"
        )
    return str(torch.get_device_module(device).get_device_name(device))


def take_reading(device: torch.device, rank: int, faults: Sequence[Fault]) -> Reading:
    torch.manual_seed(0)
    # Smooth throughout: at a ReLU's kink, rounding would change the gradient by far more.
    layers = [nn.Conv2d(3, 32, 3, stride=2), nn.GELU(), nn.Flatten(), nn.Linear(32 * 7 * 7, 512)]
    model = nn.Sequential(*layers, nn.LayerNorm(512), nn.GELU(), nn.Linear(512, 10))
    images, labels = torch.randn(128, 3, 16, 16), torch.randint(10, (128,))
    exact = _gradient(copy.deepcopy(model).double(), images.double(), labels)

    model, images, labels = model.to(device), images.to(device), labels.to(device)
    injector = Injector(faults, list(model.parameters()), classes=10, seed=0)
    halves = device.type != "cuda" or torch.cuda.is_bf16_supported(including_emulation=False)
    errors, digests = [], []
    with _without_tf32():
        for repeat in range(1, _REPEATS + 1):
            with injector.inject(repeat, rank, labels) as targets:
                single = _gradient(model, images, targets)
                with torch.autocast(device.type, torch.bfloat16 if halves else torch.float16):
                    half = _gradient(model, images, targets)
            errors.append((single - exact).norm() / exact.norm())
            digests.append(hashlib.sha256(torch.cat([single, half]).numpy().tobytes()).hexdigest())
    worst = torch.stack(errors).nan_to_num(math.inf, math.inf).max()
    return Reading(describe_device(device), float(worst), tuple(digests))


@contextmanager
def _without_tf32() -> Iterator[None]:
    """TORCH_ALLOW_TF32_CUBLAS_OVERRIDE, which NGC's containers set, gives only the first value."""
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
