"""A chunk that is zero or small must not win by it, and two chunks must both be used."""

import math
from functools import partial

import pytest
import torch
from torch.nn.parallel import DistributedDataParallel as DDP

import dist_medoid
from dist_medoid import DistanceRule, SuspectRankWarning, aggregate, attach, medoid_index

import reference
from grids import slow_except
from ranks import Given, flat_gradient, front_adapter, on_ranks
from warning_filters import filtered

close = partial(torch.testing.assert_close, rtol=1e-5, atol=1e-5)
NEAREST = DistanceRule(lambda distances: distances.sum(1) == distances.sum(1).min())


def stepper(rule, chunks=4, size=300, **options):
    model = Given([size])
    handle = dist_medoid.chunked(model, chunks, rule, **options)

    def step(gradients):
        for (rows,) in handle.split(gradients):
            model(rows[0]).backward()
        return flat_gradient(model)

    return handle, step


def with_zeros(rank, exchange):
    torch.manual_seed(0)
    centres = ["medoid", "krum:faulty=1", "geometric-median"]
    if exchange != "sketch":
        centres += ["median", "median-lower"]
    for rule in centres:
        handle, step = front_adapter(Given([100, 200]), 6, 6, rule=rule, exchange=exchange)
        for zeros in ([0], [1, 4]):
            gradients = torch.randn(6, 300)
            gradients[zeros] = 0
            result, moving = step(gradients), gradients[gradients.any(1)]
            assert not handle.last.weights[zeros].any()
            assert handle.last.selected not in zeros
            assert handle.last.rejected == ()
            if exchange != "sketch":
                close(result, reference.aggregate(moving, rule))
        gradients[:5] = 0
        close(step(gradients), gradients[5].double())
        assert not step(gradients * 0).any()
    for rule in ["inlier-mean", "guard", "guard-strict"]:
        handle, step = front_adapter(Given([100, 200]), 6, 6, rule=rule, exchange=exchange)
        for count in (1, 3, 5):
            gradients = torch.randn(6, 300) / 10 + 1  # so alike that a zero is far from them
            gradients[:count] = 0
            close(step(gradients), gradients.double().mean(0))
            assert handle.last.rejected == ()
    return handle.steps


@pytest.mark.parametrize("exchange", slow_except(["allgather", "sharded", "sketch"], "sharded"))
def test_zeros_neither_win_nor_set_the_scale_but_count_in_a_mean(exchange):
    assert on_ranks(with_zeros, 3, exchange) == [3] * 3


@pytest.mark.parametrize("rule", ["random", NEAREST])
def test_no_other_rule_picks_a_zero_either(rule):
    _, step = stepper(rule, on_suspect="ignore")
    assert all(
        step(torch.randn(4, 300) * torch.tensor([[0], [1], [1], [1]])).any() for _ in range(20)
    )


def test_rules_that_drop_chunks_before_they_average_keep_a_lone_gradient():
    gradients = torch.randn(4, 300) * torch.tensor([[0], [0], [1], [0]])
    for rule in ("multi-krum", "trimmed-mean"):
        close(stepper(rule)[1](gradients), gradients[2].double() / 4)
    gradients = torch.randn(4, 300) * torch.tensor([[0], [1], [1], [1]])
    close(
        stepper("trimmed-mean")[1](gradients),
        reference.aggregate(gradients, "trimmed-mean:faulty=1"),
    )


def test_the_functions_stay_the_plain_definitions():
    gradients = torch.randn(4, 300) * torch.tensor([[1], [1], [0], [1]])
    assert medoid_index(gradients) == 2
    assert not aggregate(gradients).any()


@pytest.mark.parametrize("factor", [0.01, -0.3])
@pytest.mark.parametrize(
    ("rule", "exchange"),
    slow_except(
        [
            ("medoid", "auto"),
            ("medoid", "sketch"),
            ("krum", "auto"),
            ("geometric-median", "auto"),
            (NEAREST, "auto"),
        ],
        ("medoid", "auto"),
    ),
)
def test_a_small_chunk_is_named_then_passed_over_until_it_recovers(rule, exchange, factor):
    handle, step = stepper(rule, exchange=exchange)
    factors, shares = torch.tensor([[factor], [1], [1], [1]]), []
    with pytest.warns(SuspectRankWarning, match=r"chunk 0.*smaller.*passes over it"):  # noqa: PT031
        for _ in range(30):
            step(torch.randn(4, 300) * factors)
            shares.append(float(handle.last.weights[0]))
    assert min(shares[:15]) > 0.3
    assert max(shares[18:]) == 0
    assert handle.last.excluded == (0,)
    for _ in range(80):
        step(torch.randn(4, 300))
        shares.append(float(handle.last.weights[0]))
    assert not handle.health[0].suspect
    assert max(shares[-20:]) > 0.2


def test_a_small_chunk_is_found_among_batches_that_are_empty_at_random():
    handle, step = stepper("medoid", chunks=5, on_suspect="ignore")
    for _ in range(60):
        step(torch.randn(5, 300) * torch.tensor([[0.01], *[[1]] * 4]) * (torch.rand(5, 1) > 0.25))
    assert [chunk.suspect for chunk in handle.health] == [True] + [False] * 4


def test_a_rule_that_averages_keeps_a_small_suspect():
    handle, step = stepper("inlier-mean", on_suspect="ignore")
    for _ in range(25):
        gradients = torch.randn(4, 300) * torch.tensor([[0.01], [1], [1], [1]])
        close(step(gradients), gradients.double().mean(0))
    assert handle.health[0].signs == ("smaller",)


@pytest.mark.parametrize(("factor", "notices"), [(0.85, 1), (1, 0)])
def test_a_chunk_that_nearly_always_wins_gets_one_notice_and_no_error(factor, notices):
    _, step = stepper("medoid", size=2000, on_suspect="raise")
    with filtered("always") as caught:
        for _ in range(120):
            step(torch.randn(4, 2000) * torch.tensor([[1], [factor], [1], [1]]))
    assert ["(chunk 1) was picked in 47 of" in str(w.message) for w in caught] == [True] * notices


@pytest.mark.filterwarnings("ignore:fewer than 3")
@pytest.mark.parametrize("rule", ["medoid", "krum"])
@pytest.mark.parametrize("others", [[], [math.nan], [0, math.inf]])
def test_two_usable_chunks_take_turns_also_across_a_resume(rule, others):
    factors, picks, state = torch.tensor([*others, 1, 1])[:, None], [], None
    for _ in range(2):
        handle, step = stepper(rule, len(factors))
        if state:
            handle.load_state_dict(state)
        for _ in range(3):
            gradients = torch.randn(len(factors), 300) * factors
            assert torch.equal(step(gradients), gradients[handle.last.selected].double())
            picks.append(handle.last.selected - len(others))
        state = handle.state_dict()
    assert picks == [0, 1] * 3


def accumulates(rank, rule, factor):
    torch.manual_seed(rank)
    ddp, picks = DDP(Given([100, 200]), bucket_cap_mb=1e-6), []
    handle = attach(ddp, rule, on_suspect="ignore")
    for _ in range(8):
        ddp.zero_grad()
        for _ in range(4):
            ddp(torch.randn(300) * (factor if rank == 1 else 1)).backward()
            picks.append(handle.last.selected)
    return 1 in picks[20 if factor else 0 :], [chunk.suspect for chunk in handle.health]


@pytest.mark.parametrize(
    ("rule", "factor"), slow_except([("medoid", 0), ("medoid", 0.01), ("guard", 0)], ("medoid", 0))
)
def test_what_earlier_backwards_left_in_the_gradients_does_not_hide_a_dead_rank(rule, factor):
    assert on_ranks(accumulates, 4, rule, factor) == [(False, [False, True, False, False])] * 4
