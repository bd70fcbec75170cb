"""Each adapter on a device, against float64 and under float16's overflows."""

import math
from functools import partial
from itertools import product

import pytest
import torch
import torch.distributed as dist
from torch.distributed.fsdp import MixedPrecisionPolicy
from torch.distributed.tensor import DTensor

import reference
from device.devices import ADAPTERS, attach, each_kind, on_devices, parts_of, ranks_for, wrap
from grids import slow_except
from ranks import backward, inputs, mlp, own_gradient

CASES = list(product(ADAPTERS, ["medoid", "guard"]))


def whole_gradient(model):
    gradients = (parameter.grad for parameter in model.parameters())
    whole = (g.full_tensor() if isinstance(g, DTensor) else g for g in gradients)
    return torch.cat([gradient.flatten() for gradient in whole]).cpu().double()


def batches_for(adapter, step):
    """One for each chunk, and alike enough that a guard limits none."""
    chunks = dist.get_world_size() * (2 if adapter == "chunked" else 1)
    return torch.stack([inputs(0) + inputs(chunk, step) / 50 for chunk in range(chunks)])


def own_rows(batches, device):
    return batches[dist.get_rank() :: dist.get_world_size()].flatten(0, 1).to(device)


def against_float64(device, adapter, rule):
    model = wrap(adapter, mlp().to(device))
    handle, left_out = attach(adapter, model, rule=rule, clip=1.0), []
    for step in range(3):
        batches = batches_for(adapter, step)
        if step == 2 and len(batches) > 1:
            batches[1, 0, 0] = math.nan
        gradients = torch.stack([own_gradient(mlp(), partial(backward, batch=b)) for b in batches])
        model.zero_grad()
        for rows in parts_of(own_rows(batches, device), handle):
            backward(model, rows)
        finite = gradients[gradients.isfinite().all(1)]
        if rule == "medoid" and len(finite) == 2:  # they tie, and take turns
            finite = gradients[[handle.last.selected]]
        expected = reference.aggregate(finite, "mean" if rule == "guard" else rule, clip=1.0)
        torch.testing.assert_close(whole_gradient(model), expected.double(), rtol=1e-4, atol=1e-6)
        left_out.append(handle.last.non_finite)
    return left_out


@pytest.mark.parametrize(
    ("adapter", "rule"),
    slow_except(
        CASES,
        ("DDP", "medoid"),
        ("FSDP", "guard"),
        ("HSDP", "medoid"),
        ("chunked", "guard"),
        ("unwrapped", "guard"),
    ),
)
@each_kind
def test_it_gives_the_rules_gradient_and_leaves_out_a_nan(kind, adapter, rule):
    ranks = ranks_for(adapter)
    expected = [(), (), (1,) if ranks > 1 else ()]
    assert on_devices(against_float64, ranks, adapter, rule, kind=kind) == [expected] * ranks


def in_float16(device, adapter, rule):
    """The scale starts so high that the gradients truly overflow."""
    model = wrap(adapter, mlp().to(device), mp_policy=MixedPrecisionPolicy(torch.float16))
    scaler = torch.amp.GradScaler(device.type, 2.0**22, backoff_factor=2**-7)
    handle = attach(adapter, model, rule=rule, scaler=scaler, clip=1.0)
    optimizer, scales, losses = torch.optim.SGD(model.parameters(), 0.02), [], []
    for step in range(5):
        optimizer.zero_grad()
        for rows in parts_of(own_rows(batches_for(adapter, step), device), handle):
            with torch.autocast(device.type, torch.float16):
                outputs = model(rows)
                loss = (outputs - 10).square().float().sum() / 30
            scaler.scale(loss).backward()
        scaler.unscale_(optimizer)
        norm = float(whole_gradient(model).norm())
        scaler.step(optimizer)
        scaler.update()
        scales.append(math.log2(scaler.get_scale()))
        losses.append(loss.item())
    assert outputs.dtype == torch.float16
    assert norm == pytest.approx(1, rel=1e-2)
    assert losses[4] < losses[3] < losses[2]
    return scales


@pytest.mark.parametrize(
    ("adapter", "rule"), slow_except(CASES, ("DDP", "guard"), ("FSDP", "medoid"))
)
@each_kind
def test_a_scaler_backs_off_from_overflows_and_then_it_learns(kind, adapter, rule):
    ranks = ranks_for(adapter)
    assert on_devices(in_float16, ranks, adapter, rule, kind=kind) == [[15, 8, 8, 8, 8]] * ranks
