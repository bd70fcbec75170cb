"""Ranks that each have a device: a simulated one, or a real GPU where there are any."""

import math
import os
import shutil

import pytest
import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

import dist_medoid

from device import simulator
from device.simulator.build import COMPILER, built
from device.simulator.watching import watching
from helpers import ROOT
from pool import borrowed
from ranks import on_ranks
from warning_filters import filtered

ADAPTERS = ["DDP", "FSDP", "HSDP", "chunked", "unwrapped"]


def _require_the_simulator():
    if not shutil.which(COMPILER):
        pytest.skip(f"the simulated device needs {COMPILER}")
    if torch.__version__ < "2.9":
        pytest.skip("the simulated device needs torch 2.9")
    built()


def on_devices(function, size, *arguments, kind="sim", backend="simccl"):
    """Each rank's result of `function(device, *arguments)`. The device's index is the rank.

    With no `backend` it starts its own group, as a script does.
    """
    if kind == "cuda":
        return on_ranks(_on_device, size, kind, function, arguments, backend=backend and "nccl")
    _require_the_simulator()
    with borrowed(size, prepare=_load) as pool:  # a process can't put the simulator down again
        return pool.call(_on_device, (kind, function, arguments), backend, math.inf)


def _load(_rank):
    simulator.load()


def _on_device(rank, kind, function, arguments):
    torch.accelerator.set_device_index(rank)
    return function(torch.device(kind, rank), *arguments)


def environment_with(kind):
    """For a program of its own, in which importing torch then loads the simulator."""
    if kind != "sim":
        return dict(os.environ)
    _require_the_simulator()
    paths = [os.environ["PYTHONPATH"], ROOT / "tests", ROOT / "tests/device/autoload"]
    return os.environ | {"PYTHONPATH": os.pathsep.join(map(str, paths))}


def count_syncs(action):
    if torch.accelerator.current_accelerator().type == "sim":
        with watching() as seen:
            action()
        assert not seen.races
        return len(seen.syncs)
    with filtered("always") as caught:
        torch.cuda.set_sync_debug_mode("warn")
        action()
        torch.cuda.set_sync_debug_mode("default")
    return sum("called a synchronizing" in str(warning.message) for warning in caught)


def wrap(adapter, model, **sharding):
    """A Sequential, as its script would have it before it comes to us."""
    if adapter == "DDP":
        return DistributedDataParallel(model, bucket_cap_mb=0.002)
    if adapter in ("FSDP", "HSDP"):
        ranks, kind = dist.get_world_size(), next(model.parameters()).device.type
        shape, names = ((ranks,), ("s",)) if adapter == "FSDP" else ((ranks // 2, 2), ("r", "s"))
        mesh = init_device_mesh(kind, shape, mesh_dim_names=names)
        for part in (*(m for m in model[:-1] if isinstance(m, torch.nn.Linear)), model):
            fully_shard(part, mesh=mesh, **sharding)
    return model


def attach(adapter, model, **options):
    if adapter == "chunked":
        return dist_medoid.chunked(model, 2 * dist.get_world_size(), **options)
    return dist_medoid.attach(model, **options)


def parts_of(batch, handle):
    if isinstance(handle, dist_medoid.ChunkedHandle):
        return (rows for (rows,) in handle.split(batch))
    return [batch]


def ranks_for(adapter):
    return 1 if adapter == "unwrapped" else 4 if adapter == "HSDP" else 3
