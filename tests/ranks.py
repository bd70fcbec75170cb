"""Real ranks in real processes, forked from a server that has already imported torch."""

import copy
import math
import os
import time
from contextlib import contextmanager, nullcontext
from unittest import mock

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.overrides import TorchFunctionMode

import dist_medoid
from dist_medoid._exchanges.wire import Wire

import reference
from pool import CONTEXT, borrowed, environment_of, reserved_port, start_children_as_usual


@contextmanager
def started(function, size, *arguments):
    """Processes running `function`, each with the environment that torchrun would give it."""
    with reserved_port() as port:
        processes = [
            CONTEXT.Process(
                target=_enter, args=(environment_of(rank, size, port), function, arguments)
            )
            for rank in range(size)
        ]
        for process in processes:
            process.start()
        try:
            yield processes
        finally:
            for process in processes:
                process.kill()
                process.join()


def exit_codes(processes, timeout=600):
    deadline = time.monotonic() + timeout
    for process in processes:
        process.join(max(deadline - time.monotonic(), 0))
    return [process.exitcode for process in processes]


def on_ranks(function, size, *arguments, backend="gloo", fresh=None, timeout=math.inf):
    """Each rank's result of `function(rank, *arguments)`, run inside a new process group.

    Ranks on gloo are reused. Ask for `fresh` ones if `function` needs new processes, or changes
    more than `leaks.py` puts back. With no `backend` it starts its own group, as a script does
    under torchrun, and the ranks are fresh unless it says otherwise.
    """
    with borrowed(size, backend != "gloo" if fresh is None else fresh) as pool:
        return pool.call(function, arguments, backend, timeout)


def _enter(environment, function, arguments):
    os.environ.clear()
    os.environ.update(environment)
    torch.set_num_threads(1)
    start_children_as_usual()
    function(*arguments)


@contextmanager
def as_on_a_gpu():
    """NCCL's collectives on gloo, and none of the shortcuts that look at a CPU's tensors."""
    with (
        mock.patch("dist_medoid._adapters.assembly.open_wire", Wire),
        mock.patch("dist_medoid._adapters.fsdp.topology.open_wire", Wire),
        mock.patch.object(torch.Tensor, "is_cpu", False),
    ):
        yield


def gpu_path_if(on_gpu):
    return as_on_a_gpu() if on_gpu else nullcontext()


def gather(tensor, group=None):
    tensors = [None] * dist.get_world_size(group)
    dist.all_gather_object(tensors, tensor.cpu(), group)
    return torch.stack(tensors)


def flat_gradient(model):
    """In float64, which holds every other dtype exactly."""
    trainable = (p for p in model.parameters() if p.requires_grad)
    gradients = (torch.zeros_like(p) if p.grad is None else p.grad for p in trainable)
    return torch.cat([gradient.detach().double().flatten() for gradient in gradients])


def own_gradient(model, backward):
    """What this rank would compute by itself."""
    twin = copy.deepcopy(model)
    twin.zero_grad()
    backward(twin)
    return flat_gradient(twin)


def assert_is_medoid(model, own, group=None):
    """`model` holds, bit for bit, the one of all ranks' `own` that the reference picks."""
    everyones = gather(own, group)
    chosen = reference.medoid_index(everyones)
    torch.testing.assert_close(flat_gradient(model).cpu(), everyones[chosen], rtol=0, atol=0)
    return chosen


def mlp():
    torch.manual_seed(0)
    sizes = [(7, 33), (33, 29), (29, 31)]
    return nn.Sequential(
        *(m for size in sizes for m in (nn.Linear(*size), nn.Tanh())), nn.Linear(31, 3)
    )


def backward(model, batch):
    model(batch).square().sum().backward()


def inputs(*key):
    return torch.randn(5, 7, generator=torch.Generator().manual_seed(hash(key) % 2**32))


class Given(nn.Module):
    """A model whose gradient is whatever it is called with."""

    def __init__(self, sizes, dtypes=(torch.float32,)):
        super().__init__()
        self.parts = nn.ParameterList(
            torch.zeros(size, dtype=dtypes[index % len(dtypes)]) for index, size in enumerate(sizes)
        )

    def forward(self, gradient):
        pieces = gradient.split([len(part) for part in self.parts])
        return sum((part * piece).sum() for part, piece in zip(self.parts, pieces, strict=True))


def front_adapter(model, sources, chunks, **options):
    """Attach to `model`, and return the handle and a function that steps on given gradients."""
    rank, ranks = dist.get_rank(), dist.get_world_size()
    if sources > ranks:
        handle = dist_medoid.chunked(model, chunks, **options)
    else:
        model = DistributedDataParallel(model, bucket_cap_mb=1e-6)
        handle = dist_medoid.attach(model, chunks=chunks, **options)

    def step(gradients):
        ours = gradients[rank::ranks]
        model.zero_grad()
        for (gradient,) in handle.split(ours) if sources > ranks else [(ours,)]:
            model(gradient[0]).backward()
        result = flat_gradient(model)
        torch.testing.assert_close(gather(result)[0], result, rtol=0, atol=0, equal_nan=True)
        return result

    return handle, step


class Looks(TorchFunctionMode):
    """Records every call that would make the host wait for a GPU."""

    NAMES = "item tolist numpy nonzero cpu __bool__ __int__ __float__ __index__ nanmedian"

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_function__(self, function, types, arguments=(), options=None):
        self.seen += [name for name in self.NAMES.split() if name == function.__name__]
        return function(*arguments, **(options or {}))
