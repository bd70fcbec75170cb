"""Using the Triton kernel only where it has just given the right answer."""

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from importlib.util import find_spec

import torch
from torch import Tensor
from torch.testing import assert_close

Pass = Callable[[Tensor], Tensor]
DEVICE_TYPES = ("cuda",)  # which is also what ROCm calls itself

_works: dict[tuple[torch.device, torch.dtype, int], bool] = {}  # the last is a number of rows


def figures_device(device: torch.device) -> torch.device:
    """Where a step's float64 figures can live. MPS has no float64, but shares the CPU's memory."""
    return torch.device("cpu") if device.type == "mps" else device


def on_device(device: torch.device) -> AbstractContextManager[object]:
    """NCCL and Triton use the current device, which a script need never have set."""
    return nullcontext() if device.type == "cpu" else torch.accelerator.device_index(device.index)


def try_kernel(rows: Tensor, reference: Pass) -> Tensor | None:
    """The kernel's `squared_distances`, or None. The first use checks it against `reference`."""
    key = rows.device, rows.dtype, len(rows)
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
    except Exception as error:
        _works[key] = False
        warnings.warn(
            f"the Triton kernel failed on {rows.device} in {rows.dtype}, so the slower torch path "
            f"takes over: {error!r}",
            stacklevel=1,
        )
        return None


def _check(
    kernel: Pass, reference: Pass, device: torch.device, dtype: torch.dtype, count: int
) -> None:
    """This also compiles both variants: for rows of whole 16 bytes, and for others."""
    columns = max(1 << 17 >> count.bit_length(), 32)
    values = torch.randn(count, columns, generator=torch.Generator().manual_seed(0), device="cpu")
    hard = values.clone()
    hard[-1], hard[0, 9], hard[count // 2, -1] = 0, min(torch.finfo(dtype).max, 1e38), torch.nan
    for rows in (values.to(device, dtype), hard.to(device, dtype)):
        for part in (rows, rows[:, :-1]):
            assert_close(kernel(part), reference(part), rtol=2e-6, atol=0, equal_nan=True)
