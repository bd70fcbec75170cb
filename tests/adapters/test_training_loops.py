"""`attach` in the loops that people really have, each against the float64 reference."""

import math
from functools import partial

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms.join import Join
from torch.nn.parallel import DistributedDataParallel as DDP

from dist_medoid import attach

import reference
from grids import slow_except
from loops import LOOPS, Wrapped, accumulating
from ranks import (
    Given,
    assert_is_medoid,
    flat_gradient,
    gather,
    inputs,
    mlp,
    on_ranks,
    own_gradient,
)
from ranks import backward as plain


def take_steps(ddp, model, backward=plain, optimizer=None, group=None, steps=4):
    optimizer, chosen = optimizer or torch.optim.SGD(model.parameters(), 0.01), []
    for step in range(steps):
        batch = inputs(dist.get_rank(), step)
        own = own_gradient(model, partial(backward, batch=batch))
        optimizer.zero_grad()
        backward(ddp, batch)
        chosen.append(assert_is_medoid(model, own, group))
        optimizer.step()
    return chosen


def loop(rank, name, exchange):
    build, backward, options = LOOPS[name]
    model = build()
    ddp = DDP(model, bucket_cap_mb=0.002, **options)
    handle = attach(ddp, exchange=exchange)
    take_steps(ddp, model, backward)
    return handle.steps


@pytest.mark.parametrize("exchange", slow_except(["allgather", "sharded"], "sharded"))
@pytest.mark.parametrize("name", LOOPS)
def test_loop(name, exchange):
    assert on_ranks(loop, 3, name, exchange) == [4] * 3


def static_graph_without_sync(rank):
    model = mlp()
    ddp = DDP(model, static_graph=True)
    handle = attach(ddp)
    with pytest.raises(RuntimeError, match="take the first one outside it"):
        accumulating(ddp, inputs(rank))
    take_steps(ddp, model, steps=1)
    take_steps(ddp, model, accumulating)
    return handle.steps


def test_static_graph_takes_no_sync_after_its_first_backward():
    assert on_ranks(static_graph_without_sync, 3) == [5] * 3


def compiled(rank, order):
    model = Wrapped(lambda m, x: m.extra(m.body(x)))
    compile_ = partial(torch.compile, backend="aot_eager")
    ddp = compile_(DDP(model)) if order == "outside" else DDP(compile_(model))
    handle = attach(ddp, exchange="sharded")
    take_steps(ddp, model)
    assert torch._dynamo.utils.counters["stats"]["unique_graphs"] > 0
    return handle.steps


@pytest.mark.parametrize("order", slow_except(["outside", "inside"], "outside"))
def test_torch_compile(order):
    assert on_ranks(compiled, 3, order) == [4] * 3


def zero_redundancy(rank):
    from torch.distributed.optim import ZeroRedundancyOptimizer

    model = mlp()
    ddp = DDP(model)
    attach(ddp)
    take_steps(ddp, model, optimizer=ZeroRedundancyOptimizer(model.parameters(), torch.optim.Adam))
    return torch.equal(model[0].weight, mlp()[0].weight), model[0].weight.tolist()


def test_zero_redundancy_optimizer():
    results = on_ranks(zero_redundancy, 3)
    assert results == [(False, results[0][1])] * 3


def sub_groups(rank, exchange):
    groups = [dist.new_group([0, 2, 4]), dist.new_group([1, 3, 5])]
    model = nn.Sequential(mlp(), nn.BatchNorm1d(3), nn.Linear(3, 2))
    ddp = DDP(model, process_group=groups[rank % 2])
    handle = attach(ddp, exchange=exchange)
    take_steps(ddp, model, group=groups[rank % 2])
    return [chunk.ranks for chunk in handle.health]


@pytest.mark.parametrize("exchange", slow_except(["allgather", "sharded"], "sharded"))
def test_sub_groups(exchange):
    assert on_ranks(sub_groups, 6, exchange) == [[(0,), (2,), (4,)], [(1,), (3,), (5,)]] * 3


def two_models(rank):
    models = [mlp(), mlp()]
    ddps = [DDP(model, bucket_cap_mb=0.002) for model in models]
    handles = [attach(ddp, exchange="sharded") for ddp in ddps]
    for step in range(4):
        batches = [inputs(rank, step, which) for which in range(2)]
        own = [
            own_gradient(m, partial(plain, batch=b)) for m, b in zip(models, batches, strict=True)
        ]
        sum(ddp(b).square().sum() for ddp, b in zip(ddps, batches, strict=True)).backward()
        for model, gradient in zip(models, own, strict=True):
            assert_is_medoid(model, gradient)
            model.zero_grad()
    return [handle.steps for handle in handles]


def test_two_models_in_one_backward():
    assert on_ranks(two_models, 3) == [[4, 4]] * 3


def uneven_inputs(rank, exchange):
    # Far apart and about the origin, so that a finished rank's zeros would be the medoid.
    gradients = torch.tensor([[9.0, 9], [10, 0], [-5, 8], [-4, -9]])
    ddp = DDP(Given([1, 1]), bucket_cap_mb=1e-6)
    handle, steps = attach(ddp, exchange=exchange), [1, 3, 3, 5]
    with Join([ddp]):
        for step in range(steps[rank]):
            ddp.zero_grad()
            ddp(gradients[rank]).backward()
            active = gradients[torch.tensor(steps) > step]
            assert torch.equal(flat_gradient(ddp), reference.aggregate(active))
    return handle.steps, [chunk.non_finite + chunk.outlier for chunk in handle.health]


@pytest.mark.parametrize("exchange", ["allgather", "sharded", "sketch"])
def test_join_leaves_finished_ranks_out_without_blaming_them(exchange):
    assert on_ranks(uneven_inputs, 4, exchange) == [(5, [0] * 4)] * 4


def join_refusals(rank):
    for options, join_options in [
        ({"chunks": 1}, {}),
        ({}, {"divide_by_initial_world_size": False}),
    ]:
        ddp = DDP(mlp())
        attach(ddp, "mean", **options)
        with pytest.raises(RuntimeError, match="Join") as error, Join([ddp], **join_options):
            ddp(inputs(rank))
    return error.type


def test_join_is_refused_where_its_zeros_would_be_averaged_in():
    assert on_ranks(join_refusals, 3) == [RuntimeError] * 3


def scaled(rank):
    ddp, scaler = DDP(Given([2, 3])), torch.amp.GradScaler("cpu", init_scale=1024)
    handle = attach(ddp, clip=0.5, scaler=scaler)
    optimizer, scales = torch.optim.SGD(ddp.parameters(), 1), []
    for overflowing in (0, 1, 2, 0):
        own = inputs(rank, overflowing)[0, :5] * (math.inf if rank < overflowing else 1)
        optimizer.zero_grad()
        scaler.scale(ddp(own)).backward()
        scaler.unscale_(optimizer)
        everyones = gather(own)
        if overflowing < 2:
            expected = reference.aggregate(everyones, clip=0.5)
            torch.testing.assert_close(flat_gradient(ddp), expected, rtol=1e-6, atol=0)
            assert handle.last.norms[3] == pytest.approx(everyones[3].norm().item())
        scaler.step(optimizer)
        scaler.update()
        scales.append(scaler.get_scale())
    assert all(parameter.isfinite().all() for parameter in ddp.parameters())
    return scales


def test_grad_scaler_clips_unscaled_and_sees_a_widespread_overflow():
    assert on_ranks(scaled, 4) == [[1024, 1024, 512, 512]] * 4


def forgotten_scaler(rank):
    ddp = DDP(mlp())
    attach(ddp)
    with pytest.warns(UserWarning, match="scaler=") as caught, torch.autocast("cpu", torch.float16):
        ddp(inputs(rank))
    return len(caught)


def test_float16_without_the_scaler_warns():
    assert on_ranks(forgotten_scaler, 3) == [1] * 3
