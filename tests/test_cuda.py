"""The same promises on GPUs and NCCL. These skip on a machine without enough GPUs."""

import warnings
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import dist_medoid

import reference
from helpers import shell, summary
from ranks import (
    assert_is_medoid,
    backward,
    flat_gradient,
    gather,
    inputs,
    mlp,
    on_ranks,
    own_gradient,
)


def gpus(count):
    return pytest.mark.skipif(torch.cuda.device_count() < count, reason=f"needs {count} GPU(s)")


@gpus(1)
@pytest.mark.parametrize("rule", reference.RULES)
def test_rules(rule):
    gradients = torch.randn(5, 2_000_000, device="cuda")
    result = dist_medoid.aggregate(gradients, rule, clip=100).cpu()
    torch.testing.assert_close(result, reference.aggregate(gradients, rule, 100).float())


@gpus(1)
def test_the_trainer(tmp_path):
    shell("dist-medoid", "train", "--device=cuda", "--bf16", "--augment", "--out", tmp_path)
    assert summary(tmp_path)["test_accuracy"] > 0.8


def count_syncs(action):
    with warnings.catch_warnings(record=True, action="always") as caught:
        torch.cuda.set_sync_debug_mode("warn")
        action()
        torch.cuda.set_sync_debug_mode("default")
    return sum("called a synchronizing" in str(warning.message) for warning in caught)


def on_nccl(rank, exchange, sync_batchnorm):
    torch.cuda.set_device(rank)
    norm = nn.SyncBatchNorm(3) if sync_batchnorm else nn.BatchNorm1d(3)
    model = nn.Sequential(mlp(), norm, nn.Linear(3, 2)).cuda()
    ddp = DistributedDataParallel(model, bucket_cap_mb=0.002)
    dist_medoid.attach(ddp, exchange=exchange)
    for step in range(4):
        batch = inputs(rank, step).cuda()
        own = own_gradient(model, partial(backward, batch=batch))
        ddp.zero_grad()
        loss = ddp(batch).square().sum()
        syncs = count_syncs(loss.backward)
        assert_is_medoid(model, own)
    return syncs


@gpus(3)
@pytest.mark.parametrize("sync_batchnorm", [False, True])
@pytest.mark.parametrize("exchange", ["allgather", "sharded", "sketch"])
def test_attach_with_at_most_one_host_sync(exchange, sync_batchnorm):
    assert max(on_ranks(on_nccl, 3, exchange, sync_batchnorm, backend="nccl")) <= 1


def guarded(rank, rule):
    torch.cuda.set_device(rank)
    stock, ours = (
        DistributedDataParallel(nn.Sequential(nn.BatchNorm1d(7), mlp()).cuda(), bucket_cap_mb=0.002)
        for _ in range(2)
    )
    handle = dist_medoid.attach(ours, rule)
    for step in range(4):
        batch = (inputs(0) + inputs(rank, step) / 50).cuda()
        stock.zero_grad()
        ours.zero_grad()
        backward(stock, batch)
        syncs = count_syncs(ours(batch).square().sum().backward)
        assert torch.equal(flat_gradient(ours), flat_gradient(stock))
    ours.zero_grad()
    backward(ours, batch * (torch.nan if rank == 0 else 1))
    assert all(values.isfinite().all() for values in (flat_gradient(ours), *ours.buffers()))
    return syncs, handle.last.rejected


@gpus(2)
@pytest.mark.parametrize("rule", ["guard", "guard-strict"])
def test_a_guard_is_stock_ddp_with_no_host_sync(rule):
    assert on_ranks(guarded, 2, rule, backend="nccl") == [(0, (0,))] * 2


def sharded(rank, rule):
    from torch.distributed.fsdp import fully_shard

    torch.cuda.set_device(rank)
    model, batch = mlp().cuda(), inputs(rank).cuda() * (torch.nan if rank == 0 else 1)
    own = gather(own_gradient(model, partial(backward, batch=batch)))
    for module in (model[0], model[2], model):
        fully_shard(module)
    handle = dist_medoid.attach(model, rule)
    for _ in range(3):
        model.zero_grad()
        syncs = count_syncs(model(batch).square().sum().backward)
    result = torch.cat([p.grad.full_tensor().flatten() for p in model.parameters()]).cpu()
    torch.testing.assert_close(result, own[1].float(), rtol=1e-4, atol=1e-5)
    return syncs, handle.last.rejected


@gpus(2)
@pytest.mark.parametrize(("rule", "most_syncs"), [("guard", 0), ("medoid", 1)])
def test_fsdp(rule, most_syncs):
    for syncs, rejected in on_ranks(sharded, 2, rule, backend="nccl"):
        assert (syncs <= most_syncs, rejected) == (True, (0,))
