"""What differs between the versions of torch that we support, which begin with 2.7."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist

# torch 2.14 deprecates the older name.
all_gather_single = getattr(dist, "all_gather_single", None) or dist.all_gather_into_tensor


@contextmanager
def _device_index(index: int | None) -> Iterator[None]:
    before = torch.accelerator.current_device_index()
    torch.accelerator.set_device_index(before if index is None else index)
    try:
        yield
    finally:
        torch.accelerator.set_device_index(before)


def device_index(index: int | None) -> Any:
    """A context in which that accelerator is the current one. torch has its own from 2.8."""
    return getattr(torch.accelerator, "device_index", _device_index)(index)


def store_of(group: dist.ProcessGroup) -> dist.Store:
    return dist.distributed_c10d._get_process_group_store(group)


def new_store_client(group: dist.ProcessGroup) -> dist.Store:
    """A connection of our own to the group's store, since each serves one thread at a time."""
    store: Any = store_of(group)
    if hasattr(store, "clone"):  # from torch 2.8
        return store.clone()  # type: ignore[no-any-return]
    inner: Any = getattr(store, "_underlying_non_prefix_store", store)
    if not hasattr(inner, "port"):  # a file's or a process's own serves all threads
        return store  # type: ignore[no-any-return]
    client = dist.TCPStore(inner.host, inner.port, timeout=inner.timeout, wait_for_workers=False)
    return dist.PrefixStore(group.group_name, client)


def float32_precision(*, on_cpu: bool, of_convolutions: bool) -> str:
    """What the job lets float32 products be computed in: "tf32", "bf16", or another word."""
    backends: Any = torch.backends
    if hasattr(backends, "fp32_precision"):  # from torch 2.9
        if on_cpu:
            setting = backends.mkldnn.conv if of_convolutions else backends.mkldnn.matmul
        else:
            setting = backends.cudnn.conv if of_convolutions else backends.cuda.matmul
        return str(setting.fp32_precision)
    if on_cpu:
        is_coarse = not of_convolutions and torch.get_float32_matmul_precision() == "medium"
        return "bf16" if is_coarse else "ieee"
    setting = backends.cudnn if of_convolutions else backends.cuda.matmul
    return "tf32" if setting.allow_tf32 else "ieee"


def why_no_fsdp_rule() -> str:
    """Before 2.9, FSDP2 has no `set_custom_reduce_scatter`."""
    if torch.__version__ >= "2.9.0.dev0":
        return ""
    return f"a rule under FSDP2 needs torch 2.9 or later, and this is {torch.__version__}"


def is_exporting() -> bool:
    """In older versions, `torch.compiler.is_exporting` is true in any compiled function."""
    return bool(torch.compiler._is_exporting_flag)


def all_groups() -> dict[dist.ProcessGroup, str]:
    """The process groups that this rank is in, with the names that all their ranks know them by."""
    return dict(dist.distributed_c10d._world.pg_names)


def read_flight_recorder(*, entries: bool) -> list[dict[str, Any]]:
    """A dump for NCCL, and from torch 2.9 one for gloo. It has no stacks, which take seconds."""
    c10d = torch._C._distributed_c10d
    dumps = filter(None, (getattr(c10d, n, None) for n in ("_dump_nccl_trace", "_dump_fr_trace")))
    return [pickle.loads(dump(entries, False, False)) for dump in dumps]
