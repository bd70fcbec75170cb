"""torch's private functions, and what differs between the versions that we support, from 2.7.

FSDP's and DeepSpeed's private parts have a file each, beside their adapters.
"""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from types import CodeType
from typing import Any

import torch
import torch.distributed as dist
from torch._ops import HigherOrderOperator as HigherOrderOperator
from torch.utils._python_dispatch import TorchDispatchMode as TorchDispatchMode
from torch.utils._pytree import tree_any, tree_leaves, tree_map, tree_map_only  # noqa: F401

after_this_backward = torch.autograd.Variable._execution_engine.queue_callback
backward_id = torch._C._current_graph_task_id
count_storage_users = torch._C._storage_Use_Count
current_autograd_node = torch._C._current_autograd_node
flatten_tensors = torch._utils._flatten_dense_tensors
group_named = dist.distributed_c10d._resolve_process_group
move_inputs = dist.utils._to_kwargs
next_node_number = torch.autograd._get_sequence_nr
no_autocast = torch._C._DisableAutocast
no_dispatch_modes = torch._C._DisableTorchDispatch
no_subclass_functions = torch._C.DisableTorchFunctionSubclass
no_torch_functions = torch._C.DisableTorchFunction
set_versions = torch._C._autograd._unsafe_set_version_counter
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


def is_in_backward() -> bool:
    return backward_id() != -1


def skip_code(code: CodeType) -> None:
    """Have Dynamo run this code as it is, without tracing it or breaking a graph."""
    from torch._dynamo import eval_frame  # which takes seconds to import

    eval_frame.skip_code(code)


def is_transformed() -> bool:
    """A tracer would record our operators, and a transform's tensors don't outlive it."""
    modes = torch._C._TorchDispatchModeKey
    return bool(
        torch.jit.is_tracing()
        or torch._C._are_functorch_transforms_active()
        or any(torch._C._get_dispatch_mode(key) for key in (modes.FAKE, modes.PROXY))
    )


def is_capturing() -> bool:
    """Whether a CUDA graph is being captured, which would take in any operator of ours."""
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()
