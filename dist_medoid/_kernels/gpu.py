"""Using the Triton kernel only where it has just given the right answer."""

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from importlib.util import find_spec

import torch
from torch import Tensor

Pass = Callable[[Tensor], Tensor]
DEVICE_TYPES = ("cuda",)  # which is also what ROCm calls itself

_works: dict[tuple[torch.device, torch.dtype], bool] = {}


def figures_device(device: torch.device) -> torch.device:
    """Where a step's float64 figures can live. MPS has no float64, but shares the CPU's memory."""
    return torch.device("cpu") if device.type == "mps" else device


def on_device(device: torch.device) -> AbstractContextManager[object]:
    """NCCL and Triton use the current device, which a script need never have set."""
    return nullcontext() if device.type == "cpu" else torch.accelerator.device_index(device.index)


def try_kernel(rows: Tensor, reference: Pass) -> Tensor | None:
    """The kernel's `squared_distances`, or None. The first use checks it against `reference`."""
    key = rows.device, rows.dtype
    if rows.device.type not in DEVICE_TYPES or rows.stride(1) != 1 or not _works.get(key, True):
        return None
    if key not in _works and find_spec("triton") is None:  # as on Windows
        _works[key] = False
        return None
    try:
        from .triton_distances import squared_distances

        with on_device(rows.device):
            if key not in _works:
                _check(squared_distances, reference, *key)
                _works[key] = True
            return squared_distances(rows)
    except Exception as error:  # it compiles anew for each kind of shape, so this can come late
        _works[key] = False
        warnings.warn(
            f"the Triton kernel failed on {rows.device} in {rows.dtype}, so the slower torch path "
            f"takes over: {error!r}",
            stacklevel=1,
        )
        return None


def _check(kernel: Pass, reference: Pass, device: torch.device, dtype: torch.dtype) -> None:
    values = torch.randn(6, 20_001, generator=torch.Generator().manual_seed(0), device="cpu")
    largest = min(torch.finfo(dtype).max, 1e38)
    values[1, 9000], values[2, -1], values[5] = largest, torch.nan, 0
    rows = values.to(device, dtype)
    for part in (rows, rows[:4, :8000], rows[:1]):
        torch.testing.assert_close(kernel(part), reference(part), rtol=2e-6, atol=0, equal_nan=True)
