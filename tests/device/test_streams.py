"""Every adapter and exchange, in the order that streams and NCCL demand."""

import math
from contextlib import nullcontext
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.fsdp import MixedPrecisionPolicy

from dist_medoid._exchanges.wire import Wire
from dist_medoid._kernels import gpu as kernels

from device.devices import attach, on_devices, parts_of, wrap
from device.simulator.watching import watching
from grids import slow_except
from ranks import inputs, mlp

SET_UPS = [
    {"exchange": "allgather"},
    {"exchange": "sharded", "clip": 1.0},
    {"exchange": "sketch"},
    {"exchange": "sketch", "rule": "inlier-mean"},
    {"exchange": "sharded", "rule": "centered-clipping"},
    {"rule": "guard"},
    {"rule": "guard-strict", "clip": 1.0},
]


def take_steps(device, adapter, options):
    """Healthy steps, and one on which rank 1 is NaN."""
    kinds, rank = set(), dist.get_rank()

    def note(variant, _run, _check):
        kinds.add(variant)

    policy = MixedPrecisionPolicy(reduce_dtype=torch.bfloat16 if adapter == "FSDP" else None)
    model = wrap(adapter, nn.Sequential(nn.BatchNorm1d(7), *mlp()).to(device), mp_policy=policy)
    # All before the first step, since a copy would have the host wait, and hide a race.
    batches = torch.stack([inputs(rank, step) for step in range(4)])
    batches[2] *= math.nan if rank == 1 else 1
    batches, scaler = batches.to(device), torch.amp.GradScaler(device.type, 2)
    with watching() as seen, mock.patch.object(kernels, "attempt", note):
        handle = attach(adapter, model, scaler=scaler, **options)
        warmed = set(kinds)
        for batch in batches:
            seen.next_step()
            model.zero_grad()
            for rows in parts_of(batch, handle):
                scaler.scale(model(rows).square().sum()).backward()
            for parameter in model.parameters():
                parameter.grad.mul_(1)  # as an optimizer would read it
        torch.accelerator.synchronize()  # or the next set-up would be blamed for a planted race
    assert kinds <= warmed, "a kernel would be compiled in the middle of a step"
    return seen


def every_set_up(device, adapter):
    for options in SET_UPS:
        seen = take_steps(device, adapter, options)
        assert seen.races == set(), options
        assert seen.sent_nan == set(), options
        if "guard" in options.get("rule", ""):
            assert seen.event_waits == [1] * 3, "a guard waits only for the step before"
    return True


@pytest.mark.parametrize(
    ("adapter", "ranks"),
    slow_except(
        [("DDP", 3), ("chunked", 3), ("chunked", 1), ("FSDP", 4), ("HSDP", 4)],
        ("DDP", 3),
        ("chunked", 1),
        ("FSDP", 4),
    ),
)
def test_no_tensor_is_freed_or_read_early_and_no_nan_is_sent(adapter, ranks):
    assert all(on_devices(every_set_up, ranks, adapter))


def planted(device):
    def started_on_the_compute_stream(wire, work):
        with real(wire):
            work()

    real, found = Wire.on_side_stream, []
    for patch in (
        {"on_side_stream": nullcontext, "in_background": started_on_the_compute_stream},
        {"join_background": lambda wire: None},
    ):
        with mock.patch.multiple(Wire, **patch):
            found.append(" ".join(take_steps(device, "DDP", {"exchange": "sharded"}).races))
    with mock.patch("dist_medoid._exchanges.wire._bytes", lambda values: values):
        sent_nan = take_steps(device, "DDP", {"exchange": "allgather"}).sent_nan
    return "freed before" in found[0], "did not wait" in found[1], sent_nan


def test_planted_races_and_a_sent_nan_are_found():
    freed, unwaited, sent_nan = zip(*on_devices(planted, 3), strict=True)
    assert all(freed)
    assert all(unwaited)
    assert "c10d::broadcast_" in sent_nan[0]
    assert "c10d::_allgather_base_" in sent_nan[1]
