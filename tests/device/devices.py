"""Ranks on a simulated device, or on real GPUs. Where the devices are too few, ranks share them."""

import math
import os
import shutil
import warnings
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

import dist_medoid
from dist_medoid._app.trainer.gpu_sharing import (
    BACKEND_VARIABLE,
    as_its_own_host,
    backend_for_sharing,
)
from dist_medoid._app.trainer.ranks import backend_for

from device import simulator
from device.simulator.build import COMPILER, built
from device.simulator.watching import Seen
from device.simulator.watching import watching as simulated_watching
from helpers import ROOT
from pool import PATIENCE, borrowed
from warning_filters import filtered

ADAPTERS = ["DDP", "FSDP", "HSDP", "chunked", "unwrapped"]
NEEDS_A_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
ON_A_GPU, SIMULATED = [pytest.mark.cuda, NEEDS_A_GPU], [pytest.mark.sim]
each_kind = pytest.mark.parametrize(
    "kind", [pytest.param("cuda", marks=ON_A_GPU), pytest.param("sim", marks=SIMULATED)]
)


def _require_the_simulator():
    if not shutil.which(COMPILER):
        pytest.skip(f"the simulated device needs {COMPILER}")
    if torch.__version__ < "2.9":
        pytest.skip("the simulated device needs torch 2.9")
    built()


def requires(*packages):
    missing = [name for name in packages if not find_spec(name)]
    return pytest.mark.skipif(bool(missing), reason=f"needs {', '.join(missing)}")


def on_devices(function, size, *arguments, kind="sim", in_a_group=True, on_one=False):
    """Each rank's result of `function(device, *arguments)`.

    Unless it is `in_a_group` already, it starts its own, as a script does. With `on_one`, the
    simulator has one device.
    """
    if kind == "sim":
        _require_the_simulator()
    # A process can't put a device down again, so these are lent to no other tests.
    prepare = _start_cuda if kind == "cuda" else _load_one if on_one else _load
    with (
        borrowed(size, prepare=prepare) as pool,
        mock.patch.dict(
            os.environ, {"SIM_DEVICES": "1", BACKEND_VARIABLE: "simccl"} if on_one else {}
        ),
    ):
        return pool.call(_on_device, (kind, in_a_group, function, arguments), None, math.inf)


def _load(_rank):
    simulator.load()


def _load_one(rank):
    """For ranks of their own, since a process's collectives stay on one device."""
    _load(rank)


def _start_cuda(_rank):
    torch.cuda.init()
    torch.backends.cudnn.allow_tf32 = False  # since results are compared with the CPU's


def _on_device(rank, kind, in_a_group, function, arguments):
    count = torch.get_device_module(kind).device_count()
    torch.accelerator.set_device_index((device := torch.device(kind, rank % count)).index)
    backend = backend_for(device)
    if count < int(os.environ["WORLD_SIZE"]):
        os.environ.update(as_its_own_host(rank))
        backend = os.environ[BACKEND_VARIABLE] = backend_for_sharing(device, backend)
    if in_a_group:
        dist.init_process_group(f"{kind}:{backend}", timeout=PATIENCE)
    return function(device, *arguments)


def environment_with(kind, devices=None):
    """For a program of its own, in which importing torch then loads the simulator."""
    if kind == "cuda":
        first = os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",")[0]
        return os.environ | ({"CUDA_VISIBLE_DEVICES": first} if devices == 1 else {})
    _require_the_simulator()
    paths = [os.environ["PYTHONPATH"], ROOT / "tests", ROOT / "tests/device/autoload"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, paths))}
    return environment | ({"SIM_DEVICES": str(devices)} if devices else {})


@contextmanager
def watching():
    """The simulator's. A GPU tells only where the host waited for all that it had queued."""
    if torch.accelerator.current_accelerator().type == "sim":
        with simulated_watching() as seen:
            yield seen
        return

    def note(message, _category, filename, line, *_):
        if "called a synchronizing" in str(message):
            seen.syncs.append(f"{filename}:{line}")

    seen = Seen()
    seen.next_step = lambda: None
    with filtered("always"), ExitStack() as undo:
        warnings.showwarning = note
        undo.callback(torch.cuda.set_sync_debug_mode, "default")
        torch.cuda.set_sync_debug_mode("warn")
        yield seen


def count_syncs(action):
    with watching() as seen:
        action()
    assert not seen.races
    return len(seen.syncs)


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
