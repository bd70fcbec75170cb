"""A simulated accelerator, "sim", over the host's memory.

It has real values, autograd's device thread, streams and events, generators, autocast, counted
memory, and a backend, "simccl", with NCCL's rules. It fails where CUDA would on mixed devices, and
where a GPU might on a race between streams. It has no Triton, no CUDA graphs, no sends between two
ranks, and not a GPU's speed or rounding.

A process keeps it for life, so tests load it in ranks of their own: see ../devices.py. Any other
program gets it with `PYTHONPATH=tests:tests/device/autoload`.
"""

import ctypes
from functools import cache

import torch
import torch.distributed as dist

from .build import built

_ALL_OPERATORS = torch.library.Library("_", "IMPL")


@cache
def load():
    """Make it this process's accelerator, before any backward. Returns the C library."""
    from . import runtime, sync_batch_norm

    torch.utils.rename_privateuse1_backend("sim")
    library = ctypes.CDLL(built())
    torch._register_device_module("sim", runtime)
    torch.utils.generate_methods_for_privateuse1_backend(for_storage=True)
    dist.Backend.register_backend("simccl", dist.ProcessGroupGloo, devices=["sim"])
    sync_batch_norm.register()
    autograd = torch._C.DispatchKey.AutogradPrivateUse1
    if not torch._C._dispatch_has_backend_fallback(autograd):  # as in torch 2.9
        _ALL_OPERATORS.fallback(torch.library.fallthrough_kernel, autograd.name)
    return library
