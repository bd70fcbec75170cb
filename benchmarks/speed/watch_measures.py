"""What the replica checks, the audits and the folder of incidents cost beside `guard` alone."""

import tempfile
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

import dist_medoid
from benchmarks.harness import ddp_step, linear_stack
from benchmarks.speed.measures import (
    GRADIENT_BYTES,
    LAYERS,
    Rows,
    loopback_bytes,
    peak_bytes,
    ratio,
)
from dist_medoid._app.doctor.timing import interleave
from dist_medoid._app.trainer.models import build_model


def times(device: torch.device) -> Rows:
    images = torch.randn(16, 3, 32, 32, device=device)
    with tempfile.TemporaryDirectory() as folder:
        dist.broadcast_object_list(shared := [folder])
        set_ups: dict[str, dict[str, Any]] = {
            "alone": {},
            "with a folder": {"incidents": shared[0]},
            "between audits": {"audit_every": 10**9},
            "with an audit": {"audit_every": 1},
        }
        rivals = {
            name: ddp_step(build_model("resnet18", 3, 10), images, "guard", **options)
            for name, options in set_ups.items()
        }
        # Timed by itself, since most steps have no check, and a median of steps would hide it.
        model = DistributedDataParallel(build_model("resnet18", 3, 10).to(device))
        replicas = dist_medoid.attach(model, "guard")._stepper.watch._drifting._replicas
        assert replicas is not None
        rivals["checks"] = lambda: [replicas.glance(step) for step in range(1, 101)]
        seconds = interleave(rivals, 7, device)
    for name in list(set_ups)[1:]:
        yield f"`guard` ResNet-18 step {name}", ratio(seconds, name, "alone")
    yield "replica checks, of that step", f"{seconds['checks'] / 100 / seconds['alone']:.3%}"


def traffic(device: torch.device) -> Rows:
    """An audit is all that a forward sends."""
    for width in (75, 750) if device.type == "cpu" else ():
        layers = [torch.nn.Linear(8, width), linear_stack(LAYERS, width)]
        model = DistributedDataParallel(torch.nn.Sequential(*layers))
        dist_medoid.attach(model, "guard", audit_every=1, on_suspect="ignore")
        sent = 0
        for _ in range(4):
            before = loopback_bytes()
            outputs = model(torch.randn(4, 8))
            sent = (loopback_bytes() - before) // dist.get_world_size()
            outputs.square().mean().backward()
        size = sum(parameter.numel() for parameter in model.parameters())
        yield f"an audit's bytes a rank, {size:,} parameters", f"{sent:,}"


def memory(device: torch.device) -> Rows:
    alone = peak_bytes(device, LAYERS, "guard")
    extra = peak_bytes(device, LAYERS, "guard", partial(ddp_step, audit_every=1)) - alone
    yield "an audit's extra memory a rank", f"{extra / GRADIENT_BYTES:.2f} gradients"
