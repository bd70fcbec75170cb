"""Using a Triton kernel only where it has just given the right answer."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from importlib.util import find_spec

import torch
from torch import Tensor

from .._compat import device_index
from .._notices import warn

DEVICE_TYPES = ("cuda",)  # which is also what ROCm calls itself

Variant = tuple[str, torch.device, torch.dtype, int]  # a kernel's name, and last its chunks or rows

_works: dict[Variant, bool] = {}


def figures_device(device: torch.device) -> torch.device:
    """Choose the device for float64 statistics. MPS has no float64, so it gets the CPU."""
    return torch.device("cpu") if device.type == "mps" else device


def on_device(device: torch.device) -> AbstractContextManager[object]:
    """Make `device` current. NCCL and Triton use that one, which a script need never have set."""
    return nullcontext() if device.type == "cpu" else device_index(device.index)


def attempt(
    variant: Variant, run: Callable[[], Tensor], check: Callable[[], None]
) -> Tensor | None:
    """Return the result of `run`, or None if torch must do the work. The first use runs `check`."""
    _, device, dtype, _ = variant
    if device.type not in DEVICE_TYPES or not _works.get(variant, True):
        return None
    if variant not in _works and find_spec("triton") is None:  # as on Windows
        _works[variant] = False
        return None
    try:
        with on_device(device):
            if variant not in _works:
                check()
                _works[variant] = True
            return run()
    except Exception as error:
        _works[variant] = False
        warn(
            f"the Triton kernel failed on {device} in {dtype}, so the slower torch path takes "
            f"over: {error!r}",
            stacklevel=1,
        )
        return None
