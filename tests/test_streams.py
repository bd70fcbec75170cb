"""Every door and exchange under acted-out CUDA streams and NCCL."""

import math
from contextlib import nullcontext
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard
from torch.nn.parallel import DistributedDataParallel

import dist_medoid
from dist_medoid._exchanges.wire import Wire
from dist_medoid._kernels import gpu as kernels

from ranks import inputs, mlp, on_ranks
from streams import Gpu

SET_UPS = [
    {"exchange": "allgather"},
    {"exchange": "sharded", "clip": 1.0},
    {"exchange": "sketch"},
    {"exchange": "sketch", "rule": "inlier-mean"},
    {"exchange": "sharded", "rule": "centered-clipping"},
    {"rule": "guard"},
    {"rule": "guard-strict", "clip": 1.0},
]


def open_door(door, **options):
    model = nn.Sequential(nn.BatchNorm1d(7), *mlp())
    if door == "chunked":
        return model, dist_medoid.chunked(model, 2 * dist.get_world_size(), **options)
    if door == "DDP":
        model = DistributedDataParallel(model, bucket_cap_mb=0.002)
    else:
        shape, names = ((4,), ("s",)) if door == "FSDP" else ((2, 2), ("r", "s"))
        policy = MixedPrecisionPolicy(reduce_dtype=torch.bfloat16 if door == "FSDP" else None)
        mesh = init_device_mesh("cpu", shape, mesh_dim_names=names)
        for part in (model[3], model[5], model):
            fully_shard(part, mesh=mesh, mp_policy=policy)
    return model, dist_medoid.attach(model, **options)


def take_steps(rank, door, options):
    """Healthy steps, and one on which rank 1 is NaN."""
    kinds = set()

    def note(variant, _run, _check):
        kinds.add(variant)

    with Gpu().running() as gpu, mock.patch.object(kernels, "attempt", note):
        scaler = torch.amp.GradScaler("cpu", 2)
        model, handle = open_door(door, scaler=scaler, **options)
        warmed = set(kinds)
        for gpu.step in range(4):
            model.zero_grad()
            batch = inputs(rank, gpu.step) * (math.nan if (rank, gpu.step) == (1, 2) else 1)
            for (rows,) in handle.split(batch) if door == "chunked" else [(batch,)]:
                scaler.scale(model(rows).square().sum()).backward()
            for parameter in model.parameters():
                parameter.grad.mul_(1)  # as an optimizer would read it
    assert kinds <= warmed, "a kernel would be compiled in the middle of a step"
    return gpu


def every_set_up(rank, door):
    for options in SET_UPS:
        gpu = take_steps(rank, door, options)
        assert (gpu.faults, gpu.sent_nan) == (set(), set()), options
        if "guard" in options.get("rule", ""):
            assert gpu.host_waits == [1] * 3, "a guard waits only for the step before"
    return True


@pytest.mark.parametrize("door", ["DDP", "chunked", "FSDP", "HSDP"])
def test_no_tensor_is_freed_or_read_early_and_no_nan_is_sent(door):
    assert all(on_ranks(every_set_up, 4 if "S" in door else 3, door))


def planted(rank):
    def started_on_the_compute_stream(wire, work):
        with real(wire):
            work()

    real, found = Wire.on_side_stream, []
    for patch in (
        {"on_side_stream": nullcontext, "in_background": started_on_the_compute_stream},
        {"join_background": lambda wire: None},
    ):
        with mock.patch.multiple(Wire, **patch):
            found.append(" ".join(take_steps(rank, "DDP", {"exchange": "sharded"}).faults))
    with mock.patch("dist_medoid._exchanges.wire._bytes", lambda values: values):
        sent_nan = take_steps(rank, "DDP", {"exchange": "allgather"}).sent_nan
    return "freed before" in found[0], "did not wait" in found[1], "broadcast" in sent_nan


def test_the_double_finds_planted_faults():
    assert on_ranks(planted, 3) == [(True, True, True)] * 3
