"""A simulated accelerator, "sim", over the host's memory.

It has real values, autograd's device thread, streams and events, generators, autocast, counted
memory, and a backend, "simccl", with NCCL's rules. It fails where CUDA would on mixed devices, and
where a GPU might on a race between streams. It has no Triton, no CUDA graphs, no sends between two
ranks, and not a GPU's speed or rounding.

A process keeps it for life, so tests load it in ranks of their own: see ../devices.py. Any other
program gets it with `PYTHONPATH=tests:tests/device/autoload`. There are 8 devices, or SIM_DEVICES.
"""

import ctypes
import os
from functools import cache

import torch
import torch.distributed as dist

from .build import built

_ALL_OPERATORS = torch.library.Library("_", "IMPL")


def _start_simccl(store, rank, size, timeout):
    """As NCCL does, it refuses two ranks on one device of what it takes for one host."""
    place = f"{os.environ.get('NCCL_HOSTID')}/{torch.accelerator.current_device_index()}"
    store.set(f"place/{rank}", place)
    if len(set(store.multi_get([f"place/{other}" for other in range(size)]))) < size:
        raise dist.DistBackendError("ncclInvalidUsage\nLast error:\nDuplicate GPU detected")
    return dist.ProcessGroupGloo(store, rank, size, timeout)


@cache
def load():
    """Make it this process's accelerator, before any backward. Returns the C library."""
    from . import runtime, sync_batch_norm

    torch.utils.rename_privateuse1_backend("sim")
    library = ctypes.CDLL(built())
    torch._register_device_module("sim", runtime)
    torch.utils.generate_methods_for_privateuse1_backend(for_storage=True)
    dist.Backend.register_backend("simccl", _start_simccl, devices=["sim"])
    sync_batch_norm.register()
    autograd = torch._C.DispatchKey.AutogradPrivateUse1
    if not torch._C._dispatch_has_backend_fallback(autograd):  # as in torch 2.9
        _ALL_OPERATORS.fallback(torch.library.fallthrough_kernel, autograd.name)
    return library
