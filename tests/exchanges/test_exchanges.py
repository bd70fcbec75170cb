"""Every exchange and rule, under `attach` and `chunked`, on real ranks."""

import math
from unittest import mock

import pytest
import torch
from torch.nn.parallel import DistributedDataParallel

import dist_medoid
from dist_medoid._exchanges.wire import Wire
from dist_medoid._kernels.sketch import CountSketch
from dist_medoid._rules.distance import find_medoid

import reference
from grids import slow_except
from ranks import Given, front_adapter, inputs, mlp, on_ranks

EXACT = ["allgather", "sharded"]
SIZES = [1, 2, 1001, 37]  # some under the number of ranks, and none a multiple of it
# Ranks, chunks, and whether the collectives are NCCL's.
LAYOUTS = [
    (1, 5, False),
    (3, 3, False),
    (4, 4, False),
    (3, 6, False),
    (6, 3, False),
    (4, 4, True),
    (3, 6, True),
]


def every_rule(rank, exchange, sources, chunks, native):
    if native:  # the collectives that NCCL is given, here on gloo
        mock.patch("dist_medoid._adapters.assembly.open_wire", Wire).start()
    torch.manual_seed(0)
    rules = [rule for rule in reference.RULES if chunks > 3 or "krum" not in rule]
    for rule in rules:
        for clip in (None, 2.0):
            _, step = front_adapter(
                Given(SIZES), sources, chunks, rule=rule, exchange=exchange, clip=clip
            )
            for trial in range(3):
                gradients = torch.randn(sources, sum(SIZES))
                gradients[trial] *= 10**trial
                if trial == 2 and chunks > 4 and rule != "mean":
                    gradients[0, 1] = math.nan
                pooled = gradients.double().view(chunks, -1, sum(SIZES)).mean(1)
                exact = rule in ("medoid", "median-lower") and clip is None and sources == chunks
                tolerance = 0 if exact else 1e-5
                expected = reference.aggregate(pooled, rule, clip)
                torch.testing.assert_close(
                    step(gradients), expected, rtol=tolerance, atol=tolerance
                )
    return len(rules)


@pytest.mark.parametrize(
    ("exchange", "ranks", "chunks", "native"),
    slow_except(
        [(exchange, *layout) for exchange in EXACT for layout in LAYOUTS],
        ("allgather", 1, 5, False),
        ("allgather", 3, 3, False),
        ("sharded", 4, 4, True),
    ),
)
def test_exact_exchanges_match_the_reference(exchange, ranks, chunks, native):
    assert min(on_ranks(every_rule, ranks, exchange, max(ranks, chunks), chunks, native)) >= 7


def awkward_models(rank, exchange, sizes):
    torch.manual_seed(0)
    dtypes = (torch.float16, torch.float32, torch.bfloat16, torch.float64)
    for sources in (3, 6):
        handle, step = front_adapter(Given(sizes, dtypes), sources, sources, exchange=exchange)
        for trial in range(3):
            # Small whole numbers, which every dtype holds exactly, and a clear medoid.
            gradients = torch.randint(1, 9, (sources, sum(sizes))).float() * 4
            gradients[::2] *= -1
            gradients[(2 * trial + 1) % sources] = 1
            result = step(gradients)
            assert torch.equal(result, gradients[handle.last.selected].double())
            if exchange != "sketch":
                assert handle.last.selected == reference.medoid_index(gradients)
    return handle.exchange


@pytest.mark.parametrize("exchange", [*EXACT, "sketch"])
@pytest.mark.parametrize(
    "sizes", slow_except([[2], [3, 70_001, 5, 8], [9, 900_000]], [2], [3, 70_001, 5, 8]), ids=str
)
def test_tiny_large_and_mixed_dtype_models(exchange, sizes):
    assert on_ranks(awkward_models, 3, exchange, sizes) == [exchange] * 3


def bad_chunks(rank, exchange, sources, chunks, native):
    if native:
        mock.patch("dist_medoid._adapters.assembly.open_wire", Wire).start()
    torch.manual_seed(0)
    for rule in ("medoid", "inlier-mean"):
        handle, step = front_adapter(Given(SIZES), sources, chunks, rule=rule, exchange=exchange)
        for source, bad in enumerate([math.nan, math.inf, 3e38, 1e4]):
            gradients = torch.randn(sources, sum(SIZES))
            gradients[source, 250 * source] = bad
            result = step(gradients)
            pooled, chunk = (
                gradients.double().view(chunks, -1, sum(SIZES)).mean(1),
                source * chunks // sources,
            )
            assert handle.last.rejected == (chunk,)
            used = handle.last.weights > 0
            assert not used[chunk]
            assert used.sum() == (1 if rule == "medoid" else chunks - 1)
            torch.testing.assert_close(result, pooled[used].mean(0), rtol=1e-5, atol=1e-5)
        huge = step(torch.rand(sources, sum(SIZES)) * 3e38)
        assert huge.isfinite().all()
        assert step(torch.full((sources, sum(SIZES)), math.inf)).isnan().all()
    return handle.last.discarded, handle.last.selected


@pytest.mark.parametrize(
    ("exchange", "ranks", "chunks", "native"),
    slow_except(
        [
            (exchange, *layout)
            for exchange in (*EXACT, "sketch")
            for layout in [(4, 4, False), (2, 4, False), (6, 3, False), (4, 4, True)]
        ],
        ("allgather", 2, 4, False),
        ("sharded", 6, 3, False),
        ("sketch", 4, 4, True),
    ),
)
def test_nan_inf_and_one_huge_coordinate_are_rejected(exchange, ranks, chunks, native):
    results = on_ranks(bad_chunks, ranks, exchange, max(ranks, chunks), chunks, native)
    assert results == [(True, None)] * ranks


def auto_choices(rank):
    models = (DistributedDataParallel(Given([size])) for size in (1000, 2_000_000))
    return [dist_medoid.attach(model).exchange for model in models]


def test_auto_takes_allgather_for_small_models_only():
    assert on_ranks(auto_choices, 3) == [["allgather", "sharded"]] * 3


def measured_during_backward(rank):
    model = mlp()
    ddp = DistributedDataParallel(model, bucket_cap_mb=0.002)
    handle, seen = dist_medoid.attach(ddp, exchange="sharded"), []
    ddp(inputs(rank)).sum().backward()

    def before_the_last_gradient(_):
        handle._monitor.wire.join_background()
        seen.append((handle.steps, len(handle._monitor.reducer._exchange._squares) >= 2))

    model[0].weight.register_hook(before_the_last_gradient)
    ddp(inputs(rank)).sum().backward()
    return seen


def test_buckets_are_sent_and_measured_while_backward_runs():
    assert on_ranks(measured_during_backward, 3) == [[(1, True)]] * 3


def inbox_addresses(rank):
    handle, step = front_adapter(Given([100, 200]), 3, 3, exchange="sharded")
    addresses = []
    for _ in range(4):
        step(torch.randn(3, 300))
        addresses.append(
            [inbox.data_ptr() for inbox in handle._monitor.reducer._exchange._inboxes.values()]
        )
    return addresses


def test_buffers_are_reused():
    for addresses in on_ranks(inbox_addresses, 3):
        assert addresses[1] == addresses[2] == addresses[3] != []


@pytest.mark.parametrize("make", [torch.randn, torch.ones])
def test_the_sketch_estimates_lengths_and_varies_with_its_seed(make):
    sketch, values = CountSketch(torch.device("cpu")), make(300_001)
    lengths = torch.stack([sketch(values, str(seed)).norm() for seed in range(20)])
    assert (lengths / values.norm() - 1).abs().max() < 0.05
    assert not torch.equal(sketch(values, "0"), sketch(values, "1"))
    assert torch.equal(sketch(values, "0"), CountSketch(torch.device("cpu"))(values, "0"))


def test_the_sketchs_pick_has_zero_mean_under_symmetric_noise():
    sketch, size, trials = CountSketch(torch.device("cpu")), 9000, 1500
    truth, picks = torch.randn(size), []
    for trial in range(trials):
        # Heavy-tailed, and largely along the true gradient, where a bias would show.
        noise = (torch.randn(5, size) + torch.randn(5, 1) * truth) / torch.randn(5, 1)
        cells = torch.stack([sketch(gradient, str(trial)) for gradient in truth + noise])
        picks.append(noise[find_medoid(torch.cdist(cells, cells))])
    picks = torch.stack(picks)
    along = picks @ truth
    assert along.mean().abs() < 3 * along.std() / trials**0.5
    assert (picks.mean(0) / picks.std(0)).abs().max() < 5 / trials**0.5
