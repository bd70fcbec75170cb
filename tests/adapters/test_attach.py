"""The DDP hook: one choice for the whole model, its buffers, and what it refuses."""

import copy
import math
import os
import pickle
from functools import partial
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook
from torch.nn.parallel import DistributedDataParallel as DDP

import dist_medoid
from dist_medoid import DistanceRule, attach

import reducing
from grids import slow_except
from ranks import (
    Given,
    assert_is_medoid,
    backward,
    exit_codes,
    flat_gradient,
    gather,
    inputs,
    mlp,
    on_ranks,
    own_gradient,
    started,
)
from warning_filters import filtered


def trains_on_medoids(rank, exchange):
    model = mlp()
    ddp = DDP(model, bucket_cap_mb=0.002)
    handle = attach(ddp, exchange=exchange)
    assert handle.last is None
    optimizer, chosen = torch.optim.AdamW(model.parameters()), []
    for step in range(8):
        batch = inputs(rank, step)
        own = own_gradient(model, partial(backward, batch=batch))
        optimizer.zero_grad()
        backward(ddp, batch)
        chosen.append(assert_is_medoid(model, own))
        everyones = gather(own)
        assert handle.last.selected == chosen[-1]
        torch.testing.assert_close(handle.last.norms, everyones.norm(dim=1))
        torch.testing.assert_close(handle.last.scores, torch.cdist(everyones, everyones).sum(1))
        optimizer.step()
    assert len(ddp.reducer._get_zeros_like_grad_buckets()) >= 3
    return chosen


@pytest.mark.parametrize("exchange", ["allgather", "sharded"])
@pytest.mark.parametrize("ranks", slow_except([3, 4], 3))
def test_every_rank_gets_the_references_pick_before_and_after_buckets_are_rebuilt(ranks, exchange):
    first, *others = on_ranks(trains_on_medoids, ranks, exchange)
    assert len(set(first)) > 1
    assert all(other == first for other in others)


def buckets_with_different_medoids(rank):
    gradients = torch.tensor([[0.0, 1, 0], [1, 0, 9], [5, 7, 1]])
    ddp = DDP(Given([1, 1, 1]), bucket_cap_mb=1e-6)
    attach(ddp)
    for _ in range(2):
        ddp.zero_grad()
        ddp(gradients[rank]).backward()
    assert len(ddp.reducer._get_zeros_like_grad_buckets()) == 3
    return flat_gradient(ddp).tolist()


def test_one_medoid_for_the_whole_model_and_not_one_a_bucket():
    assert on_ranks(buckets_with_different_medoids, 3) == [[0, 1, 0]] * 3


def against_stock(rank, options):
    def build():
        return DDP(nn.Sequential(mlp(), nn.BatchNorm1d(3), nn.Linear(3, 2)), bucket_cap_mb=0.002)

    stock, ours = build(), build()
    handle = attach(ours, **options)
    for step in range(3):
        for model in (stock, ours):
            model.zero_grad()
            (model(inputs(rank, step)).square().sum() * (50 if rank == 1 else 1)).backward()
        assert torch.equal(flat_gradient(ours), flat_gradient(stock))
        assert all(map(torch.equal, ours.buffers(), stock.buffers()))
    return handle.last.rejected


@pytest.mark.parametrize(
    ("options", "rejected"),
    [
        ({"rule": "mean"}, ()),
        ({"watch_only": True, "exchange": "sharded"}, (1,)),
        ({"watch_only": True, "exchange": "sketch"}, (1,)),
    ],
)
def test_mean_and_watch_only_are_stock_ddp_bit_for_bit(options, rejected):
    assert on_ranks(against_stock, 3, options) == [rejected] * 3


def bad_first_rank(rank, rule, bad, ddp_options):
    torch.manual_seed(0)
    model = nn.Sequential(nn.BatchNorm1d(7), nn.Linear(7, 3))
    ddp = DDP(model, **ddp_options)
    handle = attach(ddp, rule=rule)
    for step in range(3):
        batch, twin = inputs(rank, step) * (bad if rank == 0 else 1), copy.deepcopy(model)
        twin(batch)
        (ddp(batch).square().sum() * (100 if rank == 0 else 1)).backward()
        ddp.zero_grad()
        assert handle.last.rejected == (0,)
        for ours, own in zip(model.buffers(), twin.buffers(), strict=True):
            assert torch.equal(ours, gather(own)[handle.last.selected])
    before = copy.deepcopy(list(model.buffers()))
    ddp(inputs(rank) * math.nan).sum().backward()
    assert all(map(torch.equal, model.buffers(), before))
    return int(model[0].num_batches_tracked)


@pytest.mark.parametrize(
    ("rule", "bad", "ddp_options"),
    [
        ("medoid", math.nan, {}),
        ("medoid", 1e6, {"broadcast_buffers": False}),
        ("inlier-mean", 1e6, {}),
        ("median", 1e6, {}),
    ],
)
def test_a_bad_rank_0_leaves_no_trace_in_batchnorm(rule, bad, ddp_options):
    assert on_ranks(bad_first_rank, 4, rule, bad, ddp_options) == [3] * 4


def clips(rank):
    ddp, seen = DDP(Given([1, 1]), bucket_cap_mb=1e-6), []
    handle = attach(ddp, clip=5)
    for gradient in ([30.0, 40], [0.75, 1]):
        ddp.zero_grad()
        ddp(torch.tensor(gradient) * [1, 2, 0.5][rank]).backward()
        seen.append((flat_gradient(ddp).tolist(), handle.last.clipped))
    return seen


def test_clipping_is_by_the_whole_models_norm():
    assert on_ranks(clips, 3) == [[([3, 4], True), ([0.75, 1], False)]] * 3


def rule_that_differs_by_rank(rank):
    ddp = DDP(Given([3]))
    attach(ddp, DistanceRule(lambda distances: torch.arange(3) == (rank + 1) % 3))
    ddp(torch.full((3,), float(rank))).backward()
    return flat_gradient(ddp).tolist()


def test_ranks_cannot_disagree_on_the_choice():
    assert on_ranks(rule_that_differs_by_rank, 3) == [[1, 1, 1]] * 3


def random_picks(rank):
    ddp = DDP(Given([3]))
    handle, state, picks = attach(ddp, "random", seed=3), torch.get_rng_state(), []
    for _ in range(30):
        ddp(torch.ones(3)).backward()
        picks.append(handle.last.selected)
    assert torch.equal(torch.get_rng_state(), state)
    return picks


def test_random_agrees_over_ranks_and_leaves_the_users_generator_alone():
    first, *others = on_ranks(random_picks, 3)
    assert set(first) == {0, 1, 2}
    assert others == [first] * 2


def rule_that_fails(rank):
    ddp = DDP(Given([3]))
    attach(ddp, DistanceRule(lambda distances: 1 / 0))
    with pytest.raises(
        Exception, match="division by zero" if rank == 0 else "rule failed"
    ) as error:
        ddp(torch.ones(3)).backward()
    return error.type


def test_a_failing_rule_raises_on_every_rank():
    own, *others = on_ranks(rule_that_fails, 3)
    assert own is ZeroDivisionError
    assert [issubclass(error, RuntimeError) for error in others] == [True, True]


def one_rank_dies(options):
    dist.init_process_group("gloo")
    ddp = DDP(mlp(), bucket_cap_mb=0.002)
    attach(ddp, **options)
    for step in range(3):
        loss = ddp(inputs(step)).sum()
        if step == 2 and dist.get_rank() == 1:
            os._exit(9)
        loss.backward()


@pytest.mark.parametrize(
    "options", [{"exchange": "sharded"}, {"exchange": "sketch"}, {"rule": "guard"}]
)
def test_a_dead_rank_leaves_none_hanging(options):
    with started(one_rank_dies, 3, options) as processes:
        assert exit_codes(processes, timeout=60) == [1, 9, 1]


def refusals(rank):
    def refused(message, model=None, **options):
        with pytest.raises((TypeError, ValueError), match=message):
            attach(model or DDP(mlp()), **options)

    refused("needs a DistributedDataParallel", mlp())
    refused("did you mean 'sharded'", exchange="shard")
    refused("per coordinate", rule="median", exchange="sketch")
    refused("one must divide the other", chunks=2)
    refused("use dist_medoid.chunked", chunks=6)
    refused("measures nothing", rule="mean", watch_only=True)
    refused("unknown on_suspect", on_suspect="abort")
    refused("clip is 1 on rank 0 and 2 on rank 2", clip=2 if rank == 2 else 1)
    refused("rule is 'krum' on rank 0", rule="medoid" if rank else "krum")
    refused("positive number", clip=-1 if rank == 1 else 1)
    refused("sparse gradients", DDP(nn.Embedding(5, 3, sparse=True)))
    if torch.__version__ >= "2.8":
        refused("hides buckets", DDP(mlp(), skip_all_reduce_unused_params=True))

    twice = DDP(mlp())
    attach(twice)
    refused("hook already", twice)
    hooked = DDP(mlp())
    hooked.register_comm_hook(None, allreduce_hook)
    refused("hook already", hooked)
    hooked_on_one = DDP(mlp())
    if rank == 1:
        hooked_on_one.register_comm_hook(None, allreduce_hook)
    where = "" if rank == 1 else "rank 1: "
    refused(f"^can't attach to this model: {where}it has a comm", hooked_on_one)
    built_in = DDP(mlp())
    built_in._register_builtin_comm_hook(dist.BuiltinCommHookType.FP16_COMPRESS)
    refused("hook already", built_in)

    model = mlp()
    delayed = {"delay_all_reduce_named_params": [("0.bias", model[0].bias)]}
    refused("bypass the hook", DDP(model, param_to_hook_all_reduce=model[2].bias, **delayed))
    with torch._dynamo.config.patch(optimize_ddp="python_reducer"):
        refused("python_reducer", DDP(mlp()))

    with pytest.raises(TypeError, match="takes the plain model"):
        dist_medoid.chunked(DDP(mlp()), 3)
    with pytest.warns(UserWarning, match="no protection"):
        return attach(DDP(mlp()), chunks=1).health[0].ranks


def test_what_cannot_work_is_refused_on_every_rank():
    assert on_ranks(refusals, 3) == [(0, 1, 2)] * 3


def copies(rank, duplicate):
    ddp = DDP(mlp())
    attach(ddp)
    twin = pickle.loads(pickle.dumps(ddp)) if duplicate == "pickle" else copy.deepcopy(ddp)
    with torch.no_grad():
        twin(inputs(rank))
    with pytest.raises(RuntimeError, match="attach on the copy"):
        twin(inputs(rank))
    attach(twin)
    own = own_gradient(twin.module, lambda m: m(inputs(rank)).sum().backward())
    twin(inputs(rank)).sum().backward()
    return assert_is_medoid(twin, own)


@pytest.mark.parametrize("duplicate", ["pickle", "deepcopy"])
def test_a_copy_does_not_average_silently(duplicate):
    assert len(set(on_ranks(copies, 3, duplicate))) == 1


def failing_halfway(_rank):
    job = reducing.Ddp()
    with (
        mock.patch("dist_medoid._adapters.ddp.Buffers", side_effect=MemoryError),
        pytest.raises(MemoryError),
    ):
        dist_medoid.attach(job.model, "guard")
    with filtered("error", category=dist_medoid.DriftWarning):
        job.run(2)
    handle = dist_medoid.attach(job.model, "guard")
    job.run(2)
    return handle.steps


def test_an_attach_that_fails_halfway_leaves_no_check_running():
    assert on_ranks(failing_halfway, 2) == [2, 2]
