"""The same promises on the simulated device, and on 1, 2 and 4 ranks if there is a GPU."""

import math
from functools import partial
from itertools import product

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

import dist_medoid
from dist_medoid._exchanges import why_no_sketch
from dist_medoid._rules.names import resolve_rule

import reference
from device.devices import ON_A_GPU, SIMULATED, count_syncs, on_devices
from grids import slow_except
from jobs import Job, break_device
from ranks import (
    Given,
    assert_is_medoid,
    backward,
    flat_gradient,
    gather,
    inputs,
    mlp,
    own_gradient,
)


def on_gpus(*counts, simulated=(4,)):
    real = [pytest.param("cuda", count, marks=ON_A_GPU) for count in counts]
    rehearsed = [pytest.param("sim", count, marks=SIMULATED) for count in simulated]
    return pytest.mark.parametrize(("kind", "ranks"), real + rehearsed)


def rules_in_one_process(device, size):
    gradients = torch.randn(5, size)
    for rule in reference.RULES:
        expected, model = reference.aggregate(gradients, rule, 100).float(), Given([size])
        torch.testing.assert_close(
            dist_medoid.aggregate(gradients.to(device), rule, 100).cpu(), expected
        )
        handle = dist_medoid.chunked(model.to(device), 5, rule, clip=100)
        for (row,) in handle.split(gradients.to(device)):
            model(row[0]).backward()
        torch.testing.assert_close(model.parts[0].grad.cpu(), expected)
    assert dist_medoid.medoid_index(gradients.to(device)) == reference.medoid_index(gradients)
    guarded = dist_medoid.aggregate(gradients.to(device), "guard")
    torch.testing.assert_close(guarded.cpu(), gradients.mean(0))


@on_gpus(1, simulated=[1])
def test_rules_in_one_process(kind, ranks):
    size = 2_000_000 if kind == "cuda" else 50_000
    on_devices(rules_in_one_process, ranks, size, kind=kind, in_a_group=False)


@pytest.mark.skipif(not torch.mps.is_available(), reason="needs MPS")
def test_rules_on_apples_gpu():
    rules_in_one_process("mps", 2_000_000)


def every_rule(device, exchange):
    torch.manual_seed(0)
    for rule in reference.RULES:
        if exchange == "sketch" and why_no_sketch(resolve_rule(rule, 4)):
            continue
        # So far apart that a sketch finds what the exact distances do.
        gradients = torch.randn(5003) * torch.tensor([1.0, 1.2, 1.7, 50])[:, None]
        gradients[0] += torch.randn(5003) / 2
        model = DistributedDataParallel(Given([3, 5000]).to(device), bucket_cap_mb=1e-6)
        dist_medoid.attach(model, rule, exchange, on_suspect="ignore")
        model(gradients[dist.get_rank()].to(device)).backward()
        close = 0.05 if rule == "geometric-median" else 1e-5  # which is slow to converge here
        expected, ours = reference.aggregate(gradients, rule), flat_gradient(model).cpu()
        if exchange != "sketch" or rule != "krum":  # whose two nearest chunks tie
            assert (ours - expected).norm() <= close * expected.norm(), rule


@on_gpus(4)
@pytest.mark.parametrize("exchange", slow_except(["allgather", "sharded", "sketch"], "sharded"))
def test_every_rule_on_every_exchange(kind, ranks, exchange):
    on_devices(every_rule, ranks, exchange, kind=kind)


def picks(device, exchange, sync_batchnorm):
    rank = dist.get_rank()
    if not sync_batchnorm:
        torch.accelerator.set_device_index(0)  # as in a script that never sets it, which DDP allows
    norm = nn.SyncBatchNorm(3) if sync_batchnorm else nn.BatchNorm1d(3)
    model = nn.Sequential(mlp(), norm, nn.Linear(3, 2)).to(device)
    ddp = DistributedDataParallel(model, bucket_cap_mb=0.002)
    handle = dist_medoid.attach(ddp, exchange=exchange)
    torch.accelerator.set_device_index(device.index)  # for the test's own gathering
    for step in range(4):
        batch = inputs(rank, step).to(device)
        own = own_gradient(model, partial(backward, batch=batch))
        ddp.zero_grad()
        syncs = count_syncs(ddp(batch).square().sum().backward)
        assert torch.equal(flat_gradient(model).cpu(), gather(own)[handle.last.selected])
        if dist.get_world_size() > 2 and exchange != "sketch":  # two take turns
            assert_is_medoid(model, own)
    return syncs


@on_gpus(1, 2, 4)
@pytest.mark.parametrize("sync_batchnorm", slow_except([False, True], True))
@pytest.mark.parametrize("exchange", ["allgather", "sharded", "sketch"])
def test_attach_with_at_most_one_host_sync(kind, ranks, exchange, sync_batchnorm):
    assert max(on_devices(picks, ranks, exchange, sync_batchnorm, kind=kind)) <= 1


def chunks_clip_and_scale(device, rule):
    rank = dist.get_rank()
    torch.manual_seed(0)
    model, scaler = Given([5, 20_001]).to(device), torch.amp.GradScaler(device.type, 1024)
    handle = dist_medoid.chunked(model, 8, rule, "sharded", clip=2, scaler=scaler)
    optimizer, scales = torch.optim.SGD(model.parameters(), 1), []
    with_history = {
        "guard": reference.Guard("guard"),
        "centered-clipping": reference.ReferenceCenteredClipping(1),
    }
    definition = with_history.get(rule, partial(reference.aggregate, rule=rule))
    for overflowing in (0, 1, 4, 0):
        gradients = torch.randn(8, 20_006)
        gradients[:overflowing] = math.inf
        for (row,) in handle.split(gradients[rank :: dist.get_world_size()].to(device)):
            scaler.scale(model(row[0])).backward()
        scaler.unscale_(optimizer)
        if overflowing < 4 or rule == "guard":  # whose history takes in a discarded step
            expected = definition(gradients, clip=2)
        if overflowing < 4:
            torch.testing.assert_close(flat_gradient(model).cpu(), expected, rtol=1e-4, atol=1e-6)
        scaler.step(optimizer)
        scaler.update()
        scales.append(scaler.get_scale())
    return scales


@on_gpus(1, 2, 4)
@pytest.mark.parametrize(
    "rule", slow_except(["medoid", "median", "guard", "centered-clipping"], "medoid", "guard")
)
def test_chunked_with_clipping_and_a_scaler(kind, ranks, rule):
    results = on_devices(chunks_clip_and_scale, ranks, rule, kind=kind)
    assert results == [[1024, 1024, 512, 512]] * ranks


def guarded(device, rule):
    rank = dist.get_rank()
    stock, ours = (
        DistributedDataParallel(
            nn.Sequential(nn.BatchNorm1d(7), mlp()).to(device), bucket_cap_mb=0.002
        )
        for _ in range(2)
    )
    handle = dist_medoid.attach(ours, rule)
    for step in range(4):
        batch = (inputs(0) + inputs(rank, step) / 50).to(device)
        stock.zero_grad()
        ours.zero_grad()
        backward(stock, batch)
        syncs = count_syncs(ours(batch).square().sum().backward)
        assert torch.equal(flat_gradient(ours), flat_gradient(stock))
    ours.zero_grad()
    backward(ours, batch * (math.nan if rank == 0 else 1))
    assert all(values.isfinite().all() for values in (flat_gradient(ours), *ours.buffers()))
    return syncs, handle.last.rejected


@on_gpus(2, 4)
@pytest.mark.parametrize("rule", slow_except(["guard", "guard-strict"], "guard"))
def test_a_guard_is_stock_ddp_with_no_host_sync(kind, ranks, rule):
    assert on_devices(guarded, ranks, rule, kind=kind) == [(0, (0,))] * ranks


def sharded(device, rule):
    rank = dist.get_rank()
    model = mlp().to(device)
    batch = (inputs(0) + inputs(rank) / 50).to(device) * (math.nan if rank == 0 else 1)
    own = gather(own_gradient(model, partial(backward, batch=batch)))
    for module in (model[0], model[2], model):
        fully_shard(module)
    handle = dist_medoid.attach(model, rule)
    for _ in range(3):
        model.zero_grad()
        syncs = count_syncs(model(batch).square().sum().backward)
    result = torch.cat([p.grad.full_tensor().flatten() for p in model.parameters()]).cpu()
    expected = reference.aggregate(own[1:], "mean" if rule == "guard" else rule)
    torch.testing.assert_close(result, expected.float(), rtol=1e-4, atol=1e-5)
    return syncs, handle.last.non_finite


@on_gpus(2, 4)
@pytest.mark.parametrize(("rule", "most_syncs"), [("guard", 0), ("medoid", 2)])
def test_fsdp(kind, ranks, rule, most_syncs):
    """The medoid's second sync is for the layer in which the NaN began."""
    for syncs, non_finite in on_devices(sharded, ranks, rule, kind=kind):
        assert syncs <= most_syncs
        assert non_finite == (0,)


def watched(device, adapter, bf16, folder):
    def nan_once(step, chunk, x, _y):
        if (step, chunk) == (8, 1):
            x[13, 4] = math.nan

    rank = dist.get_rank()
    job = Job(adapter, bf16=bf16, spoil=nan_once, device=device.type)
    job.start(audit_every=5, incidents=folder, on_suspect="ignore").run(12)
    with break_device(job.net.head, "forward", (0.03 if bf16 else 1e-4) * (rank == 2)):
        job.run(4)
    return [(i.step, i.rank, i.cause, i.rows) for i in job.handle.incidents]


@on_gpus(4)
@pytest.mark.parametrize(
    ("adapter", "bf16"),
    slow_except(product(["ddp", "fsdp", "hsdp"], [False, True]), ("ddp", False)),
)
def test_replays_find_the_row_and_the_device(kind, ranks, adapter, bf16, tmp_path):
    results = on_devices(watched, ranks, adapter, bf16, tmp_path, kind=kind)
    assert results == [[(8, 1, "data", (13,)), (15, 2, "device", ())]] * 4


def drifting(device):
    rank = dist.get_rank()
    job = Job(device=device.type).start(on_drift="repair").run(3)
    syncs = count_syncs(lambda: [job.handle.metrics() for _ in range(3)])
    job.net.head.weight.data[0, 0] += rank == 2
    while job.steps < 113 and not job.of_kind("drift"):
        job.run(5)
    weights = gather(job.net.head.weight.detach())
    assert (weights == weights[0]).all()
    return syncs, [i.rank for i in job.of_kind("drift")]


@on_gpus(4, simulated=[3])
def test_a_drifted_replica_is_repaired(kind, ranks):
    assert on_devices(drifting, ranks, kind=kind) == [(0, [2])] * ranks
