"""`guard` and `guard-strict` on real ranks, against stock DDP and the float64 reference."""

import copy
import json
import math
from functools import partial
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms.join import Join
from torch.nn.parallel import DistributedDataParallel as DDP

import dist_medoid
from dist_medoid import aggregate, attach

import reference
from grids import slow_except
from loops import LOOPS, Wrapped
from ranks import (
    Given,
    as_on_a_gpu,
    backward,
    flat_gradient,
    front_adapter,
    gather,
    gpu_path_if,
    inputs,
    mlp,
    on_ranks,
    own_gradient,
)
from warning_filters import filtered

GUARDS = ["guard", "guard-strict"]
close = partial(torch.testing.assert_close, rtol=1e-5, atol=1e-6)


def alike(*key):
    """Batches that differ, but too little for even `guard-strict` to limit one."""
    return inputs(0) + inputs(*key) / 50


def assert_same_bits(ours, stock):
    assert torch.equal(flat_gradient(ours), flat_gradient(stock))
    assert all(map(torch.equal, ours.buffers(), stock.buffers()))


def follows_the_reference(rank, sources, chunks, on_gpu):
    limited = 0
    for rule, clip in [("guard", None), ("guard-strict", None), ("guard", 3.0)]:
        torch.manual_seed(0)
        with gpu_path_if(on_gpu):
            options = {"rule": rule, "clip": clip, "on_suspect": "ignore"}
            handle, step = front_adapter(Given([60]), sources, chunks, **options)
            guard = reference.Guard(rule)
            for index in range(
                110 if dist.get_world_size() == 1 else 25
            ):  # once, past the window's end
                gradients = torch.randn(sources, 60) / torch.randn(sources, 1).abs() ** 0.7
                gradients[index % sources] *= {3: math.nan, 5: 0, 8: 1e30}.get(index % 11, 1)
                result, last = step(gradients), handle.last
                close(result, guard(gradients, clip))
                assert last.limited == pytest.approx(
                    {c: f for c, f in guard.factors.items() if f < 1}
                )
                assert last.outliers == tuple(c for c, f in guard.factors.items() if f < 1 / 2)
                assert last.non_finite == ((index % sources,) if index % 11 == 3 else ())
                close(last.norms, gradients.double().norm(dim=1), equal_nan=True)
                if clip is None:
                    close(last.weights @ gradients.double().nan_to_num(0), result)
                limited += len(last.limited)
    return limited


@pytest.mark.parametrize(
    ("ranks", "chunks", "on_gpu"),
    slow_except(
        [(2, 2, False), (3, 3, True), (1, 5, False), (2, 4, False), (2, 4, True)],
        (1, 5, False),
        (2, 2, False),
        (2, 4, True),
    ),
)
def test_every_step_is_the_references(ranks, chunks, on_gpu):
    assert min(on_ranks(follows_the_reference, ranks, chunks, chunks, on_gpu)) > 10


def pooled(rank):
    handle, step = front_adapter(Given([50]), 6, 3, rule="guard")
    gradients = torch.randn(6, 50, generator=torch.Generator().manual_seed(0))
    close(step(gradients), gradients.double().mean(0))
    close(handle.last.norms, gradients.double().square().sum(1).view(3, 2).mean(1).sqrt())
    gradients[3] *= 1e9
    close(step(gradients), gradients[[0, 1, 4, 5]].double().sum(0) / 6)
    return handle.last.rejected, handle.health[1].ranks


def test_the_ranks_of_a_chunk_are_weighed_together():
    assert on_ranks(pooled, 6) == [((1,), (2, 3))] * 6


def with_batchnorm():
    return nn.Sequential(nn.BatchNorm1d(7), mlp())


def compiled():
    return torch.compile(Wrapped(lambda m, x: m.extra(m.body(x))), backend="aot_eager")


def without_no_sync(model, batch):
    for rows in batch.split(2)[:2]:
        backward(model, rows)


def branching():
    """Rank 1 alone uses a part, which adds too little to stand out."""
    return Wrapped(lambda m, x: m.body(x) + (m.extra(x[:, :3]) / 99 if dist.get_rank() == 1 else 0))


MORE_LOOPS = LOOPS | {
    "find_unused_parameters": (branching, backward, {"find_unused_parameters": True}),
    "batchnorm": (with_batchnorm, backward, {}),
    "batchnorm, not synced": (with_batchnorm, backward, {"broadcast_buffers": False}),
    "bucket views": (mlp, backward, {"gradient_as_bucket_view": True}),
    "compiled": (compiled, backward, {"bucket_cap_mb": 25}),
    "accumulation without no_sync": (mlp, without_no_sync, {}),
}


def in_loop(rank, rule, on_gpu, name):
    build, run, options = MORE_LOOPS[name]
    models = []
    for _ in range(2):
        torch.manual_seed(0)
        models.append(DDP(build(), **{"bucket_cap_mb": 0.004} | options))
    stock, ours = models
    with gpu_path_if(on_gpu):
        handle = attach(ours, rule)
    optimizers = [torch.optim.SGD(model.parameters(), 1e-3) for model in models]
    for step in range(4):
        for model, optimizer in zip(models, optimizers, strict=True):
            optimizer.zero_grad()
            with gpu_path_if(on_gpu and model is ours):
                run(model, alike(rank, step))
            optimizer.step()
        assert not handle.last.limited
        assert_same_bits(ours, stock)
    if name in ("collectives in backward", "compiled"):  # no fault stays local; no copies
        return handle.exchange

    batch = alike(rank, 9)
    own = gather(own_gradient(ours.module, partial(run, batch=batch)))
    ours.zero_grad()
    with gpu_path_if(on_gpu):
        run(ours, batch * (math.nan if rank == 2 else 1))
    assert handle.last.rejected == (2,)
    if name != "find_unused_parameters":  # there, some of the bad rank's buckets are finite
        tolerance = 2e-2 if name == "mixed dtypes" else 1e-5
        close(flat_gradient(ours), own[:2].mean(0), rtol=tolerance, atol=tolerance)
    return handle.exchange


@pytest.mark.parametrize(
    ("name", "rule", "on_gpu"),
    slow_except(
        [
            (name, *way)
            for name in MORE_LOOPS
            for way in [("guard", False), ("guard", True), ("guard-strict", False)]
        ],
        *((name, "guard", False) for name in MORE_LOOPS if name != "compiled"),
        ("no_sync", "guard", True),
        ("batchnorm", "guard-strict", False),
    ),
)
def test_every_loop_is_stock_ddp_bit_for_bit_until_a_rank_fails(rule, on_gpu, name):
    assert on_ranks(in_loop, 3, rule, on_gpu, name) == ["all-reduce"] * 3


def healthy_noise(rank):
    stock, ours = (DDP(with_batchnorm(), bucket_cap_mb=0.002) for _ in range(2))
    handle = attach(ours, "guard")
    for step in range(40):
        for model in (stock, ours):
            model.zero_grad()
            backward(model, inputs(rank, step))
        assert_same_bits(ours, stock)
    return [chunk.limited for chunk in handle.health]


def test_guard_leaves_the_noise_of_small_batches_and_buckets_alone():
    assert on_ranks(healthy_noise, 4) == [[0] * 4] * 4


def other_company(rank):
    from torch.distributed.optim import ZeroRedundancyOptimizer

    group = [dist.new_group([0, 2]), dist.new_group([1, 3])][rank % 2]
    pairs = [[DDP(mlp(), process_group=group, bucket_cap_mb=0.002), DDP(mlp())] for _ in "ab"]
    pairs[1][1] = torch.compile(pairs[1][1], backend="aot_eager")
    handles = [attach(model, "guard") for model in pairs[1]]
    optimizers = [ZeroRedundancyOptimizer(p[1].parameters(), torch.optim.Adam) for p in pairs]
    for step in range(4):
        for pair, optimizer in zip(pairs, optimizers, strict=True):
            for model in pair:
                model.zero_grad()
            sum(model(inputs(rank, step)).square().sum() for model in pair).backward()
            optimizer.step()
        assert_same_bits(pairs[1][0], pairs[0][0])
        close(flat_gradient(pairs[1][1]), flat_gradient(pairs[0][1]))
    return [len(handle.health) for handle in handles]


@pytest.mark.slow
def test_sub_groups_two_models_compile_and_zero_redundancy():
    assert on_ranks(other_company, 4) == [[2, 4]] * 4


def uneven_inputs(rank):
    for rule in GUARDS:
        for by_initial in (True, False):
            results = []
            for protected in (False, True):
                ddp = DDP(with_batchnorm(), bucket_cap_mb=0.002)
                handle = protected and attach(ddp, rule)
                results.append([])
                with Join([ddp], divide_by_initial_world_size=by_initial):
                    for step in range([1, 3, 5][rank]):
                        ddp.zero_grad()
                        backward(ddp, alike(rank, step))
                        results[-1].append(flat_gradient(ddp))
            assert all(map(torch.equal, *results))
            assert handle.last.selected == 2
            assert handle.last.rejected == ()
    return handle.steps, [c.non_finite + c.limited for c in handle.health]


def test_join_divides_as_stock_ddp_does_and_blames_none():
    assert on_ranks(uneven_inputs, 3) == [(5, [0] * 3)] * 3


def bad_first_rank(rank, on_gpu, rule, bad, chunks):
    model = with_batchnorm()
    wrapped = model if chunks > 3 else DDP(model, bucket_cap_mb=0.002)
    with gpu_path_if(on_gpu):
        handle = dist_medoid.chunked(model, 6, rule) if chunks > 3 else attach(wrapped, rule)

    def step(batch, factor):
        wrapped.zero_grad()
        with gpu_path_if(on_gpu):
            for (rows,) in handle.split(batch.repeat(2, 1)) if chunks > 3 else [(batch,)]:
                (wrapped(rows).square().sum() * factor).backward()

    clean = copy.deepcopy(model)
    for index in range(3):
        step(alike(rank, index) * (bad if rank == 0 else 1), 1e3 if rank == 0 else 1)
        clean(alike(1, index))
        assert handle.last.selected == 1
        assert handle.last.rejected[0] == 0
        if rank < 2 or chunks > 3:  # under DDP, rank 2 keeps its own until the next forward
            assert all(map(torch.equal, model.buffers(), clean.buffers()))
    before = copy.deepcopy(list(model.buffers()))
    step(alike(rank) * math.nan, 1)
    assert handle.last.discarded
    assert flat_gradient(model).isnan().all()
    assert all(map(torch.equal, model.buffers(), before))
    return int(model[0].num_batches_tracked)


@pytest.mark.parametrize("on_gpu", [False, True])
@pytest.mark.parametrize(
    ("rule", "bad", "chunks"), [("guard", math.nan, 3), ("guard-strict", 1e6, 3), ("guard", 1e6, 6)]
)
def test_a_rejected_rank_0_leaves_no_trace_in_batchnorm(on_gpu, rule, bad, chunks):
    assert on_ranks(bad_first_rank, 3, on_gpu, rule, bad, chunks) == [3] * 3


def accumulates(rank):
    for views, clear_late in [(False, False), (True, False), (False, True)]:
        ddp = DDP(Given([3, 3]), bucket_cap_mb=1e-6, gradient_as_bucket_view=views)
        attach(ddp, "guard")
        for step in range(3):
            for micro in range(3):
                if micro == 0 and not clear_late:
                    ddp.zero_grad(set_to_none=step % 2)
                is_spike = (rank, micro) == (1, step)
                loss = ddp(torch.eye(3)[micro].repeat(2) * (1e9 if is_spike else 1))
                if micro == 0 and clear_late:
                    ddp.zero_grad(set_to_none=step % 2)
                loss.backward()
            # A limited chunk still counts in the divisor, unless that would shrink earlier results.
            first = 2 / 3 if step == 0 else 1
            close(flat_gradient(ddp), torch.tensor([first, 1, 1]).double().repeat(2))
    return True


def test_a_spike_does_not_shrink_what_was_accumulated_without_no_sync():
    assert all(on_ranks(accumulates, 3))


def scaled(rank):
    ddp = DDP(Given([5]))
    scaler = torch.amp.GradScaler("cpu", init_scale=4, growth_factor=64, growth_interval=3)
    handle, guard = attach(ddp, "guard", clip=0.5, scaler=scaler), reference.Guard("guard")
    optimizer, scales = torch.optim.SGD(ddp.parameters(), 1), []
    for step, overflowing in enumerate([0, 0, 0, 0, 1, 2, 0]):
        own = alike(rank, step)[0, :5] * (math.inf if rank < overflowing else 1)
        optimizer.zero_grad()
        scaler.scale(ddp(own)).backward()
        scaler.unscale_(optimizer)
        expected = guard(gather(own), clip=0.5)
        assert handle.last.limited == {}
        assert handle.last.discarded == (overflowing == 2)
        if overflowing < 2:
            close(flat_gradient(ddp), expected)
        scaler.step(optimizer)
        scaler.update()
        scales.append(scaler.get_scale())
    return scales


def test_history_is_unscaled_and_the_scaler_sees_a_widespread_overflow():
    assert on_ranks(scaled, 4) == [[4, 4, 256, 256, 256, 128, 128]] * 4


def watches(rank):
    stock, ours = (DDP(with_batchnorm(), bucket_cap_mb=0.002) for _ in range(2))
    handle = attach(ours, "guard-strict", watch_only=True, on_suspect="ignore")
    for step in range(20):
        for model in (stock, ours):
            model.zero_grad()
            (model(alike(rank, step)).square().sum() * (50 if rank == 0 else 1)).backward()
        assert_same_bits(ours, stock)
    return handle.last.rejected, handle.health[0].suspect, handle.health[0].excluded


def test_watch_only_names_the_rank_and_steps_as_stock_ddp():
    assert on_ranks(watches, 3) == [((0,), True, False)] * 3


def resumes(rank, rule, chunks):
    def run(rule, stops, chunks):
        saved, limited = None, 0
        for start, stop in zip([0, *stops], stops, strict=False):
            model = with_batchnorm()
            wrapped = model if chunks > 3 else DDP(model, bucket_cap_mb=0.002)
            adapter = dist_medoid.chunked if chunks > 3 else attach
            handle = adapter(wrapped, chunks=chunks, rule=rule, on_suspect="ignore")
            if saved:
                model.load_state_dict(saved[0])
                handle.load_state_dict(json.loads(saved[1]))
            optimizer = torch.optim.SGD(model.parameters(), 1e-4)
            for step in range(start, stop):
                batch = inputs(rank, step)
                optimizer.zero_grad()
                for (rows,) in handle.split(batch) if chunks > 3 else [(batch,)]:
                    factor = -8 if rank == 1 else 30 if step % 12 == rank else 1
                    (wrapped(rows).square().sum() * factor).backward()
                optimizer.step()
            saved = model.state_dict(), json.dumps(handle.state_dict(), allow_nan=False)
            limited = sum(chunk.limited for chunk in handle.health)
        return [p.tolist() for p in model.parameters()], saved[1], limited

    whole = run(rule, [40], chunks)
    assert run(rule, [5, 12, 30, 40], chunks) == whole
    assert whole[2] > 10
    return whole[1]


@pytest.mark.parametrize(
    ("rule", "chunks"), slow_except([("guard", 3), ("guard-strict", 3), ("guard", 6)], ("guard", 3))
)
def test_a_resumed_run_ends_on_the_same_bits_though_ddp_rebuilds_its_buckets(rule, chunks):
    assert len(set(on_ranks(resumes, 3, rule, chunks))) == 1


def overlaps(rank):
    model = mlp()
    ddp, seen = DDP(model, bucket_cap_mb=0.002), []
    attach(ddp, "guard")
    backward(ddp, inputs(rank))
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as all_reduce:
        model[0].weight.register_hook(lambda _: seen.append(all_reduce.call_count))
        backward(ddp, inputs(rank))
    buckets = ddp.reducer._get_zeros_like_grad_buckets()
    assert [len(call.args[0]) for call in all_reduce.mock_calls] == [
        len(b.buffer()) for b in buckets
    ]
    return seen, len(buckets)


def test_each_bucket_is_sent_while_backward_runs():
    for seen, buckets in on_ranks(overlaps, 3):
        assert seen == [buckets - 1] >= [2]


@as_on_a_gpu()  # where the figures come a step late
def one_rank_reads(rank):
    torch.manual_seed(rank)
    ddp, raised = DDP(Given([200])), []
    handle = attach(ddp, "guard-strict", on_suspect="raise")
    for step in range(1, 20):
        ddp.zero_grad()
        try:
            ddp(torch.randn(200) * (100 if rank == 2 else 1)).backward()
        except dist_medoid.SuspectRankError:
            raised.append(step)
        if rank == 0:
            assert handle.health[2].outlier == step
    return raised, flat_gradient(ddp).tolist()


def test_health_acts_at_the_same_step_whoever_reads_it_early():
    first, *others = on_ranks(one_rank_reads, 3)
    assert first[0] == [16, 17, 18, 19]
    assert others == [first] * 2


@pytest.mark.parametrize("rule", GUARDS)
def test_aggregate_judges_the_one_step(rule):
    gradients = torch.randn(6, 70_000)
    assert torch.equal(aggregate(gradients, rule), aggregate(gradients, "mean"))
    gradients *= torch.tensor([[math.nan], [0], [1], [1], [2], [1e25]])
    for clip in (None, 2):
        expected = reference.Guard(rule, first_slack=1)(gradients, clip)
        close(aggregate(gradients, rule, clip).double(), expected)
    assert aggregate(gradients[:1].repeat(2, 1), rule).isnan().all()
    assert not aggregate(torch.zeros(2, 3), rule).any()


@pytest.mark.parametrize("rule", GUARDS)
def test_two_chunks_are_enough_and_one_gets_a_warning(rule):
    with filtered("error"):
        dist_medoid.chunked(mlp(), 2, rule)
    with pytest.warns(UserWarning, match="only its own past"):
        dist_medoid.chunked(mlp(), 1, rule)


def test_with_no_error_to_go_by_a_rare_large_batch_is_kept_and_an_opposing_chunk_limited():
    model = Given([300])
    handle = dist_medoid.chunked(model, 4, "guard", on_suspect="ignore")

    def step(factors):
        for (rows,) in handle.split((1 + torch.randn(4, 300)) * factors[:, None]):
            model(rows[0]).backward()
        return handle.last.limited

    limited = [step(1 + 29 * (torch.rand(4) < 0.15)) for _ in range(200)]
    assert not any(limited[100:])
    for _ in range(110):
        step(torch.ones(4))
    limited = [step(torch.tensor([1, 1, -5, 1])) for _ in range(20)]
    assert limited[0][2] == pytest.approx((3 * 1.07 / 5) ** 4, rel=0.3)
    assert limited[-1][2] == pytest.approx((3 / 5) ** 4, rel=0.3)
    assert handle.last.weights[0] == pytest.approx(1 / (3 + limited[-1][2]))
