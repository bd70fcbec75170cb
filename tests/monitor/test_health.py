"""Naming the bad rank."""

import io
import math
import socket
import warnings

import numpy as np
import pytest
import torch
from torch.nn.parallel import DistributedDataParallel

import dist_medoid
from dist_medoid import SuspectRankError, SuspectRankWarning
from dist_medoid._monitor.health import ChunkHealth, Health

import reference
from ranks import Given, flat_gradient, front_adapter, on_ranks
from warning_filters import filtered


def watched(rank, factor, options):
    torch.manual_seed(rank)
    ddp = DistributedDataParallel(Given([200]))
    handle, named = dist_medoid.attach(ddp, **options), []
    for step in range(1, 41):
        ddp.zero_grad()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                ddp(torch.randn(200) * (factor if rank == 2 else 1)).backward()
            except SuspectRankError as error:
                assert flat_gradient(ddp).norm() < 20  # the step was completed
                named.append((step, str(error)))
        named += [(step, str(w.message)) for w in caught if w.category is SuspectRankWarning]
    return named, [(c.chosen > 0, c.non_finite, c.outlier, c.suspect) for c in handle.health]


@pytest.mark.parametrize("options", [{}, {"watch_only": True}, {"exchange": "sketch"}])
@pytest.mark.parametrize(("factor", "counts"), [(-10, (0, 40)), (math.nan, (40, 0))])
def test_a_persistent_fault_is_named_once_with_rank_and_host(factor, counts, options):
    results = on_ranks(watched, 4, factor, options)
    ((step, message),) = [warning for named, _ in results for warning in named]
    assert step == 15
    assert message.startswith(f"rank 2 on {socket.gethostname()}")
    good = (True, 0, 0, False)
    assert all(health == [good, good, (False, *counts, True), good] for _, health in results)


def test_raising_happens_on_all_ranks_at_once_and_leaves_ddp_usable():
    for named, _ in on_ranks(watched, 3, 100, {"on_suspect": "raise"}):
        assert [step for step, _ in named] == list(range(15, 41))


def steps(handle, model, gradients):
    for gradient in gradients:
        for (chunk,) in handle.split(gradient):
            model(chunk[0]).backward()


@pytest.mark.slow
def test_heavy_tails_on_every_rank_blame_none():
    model = Given([50])
    handle = dist_medoid.chunked(model, 4, on_suspect="raise")
    steps(handle, model, torch.randn(2000, 4, 50) / torch.randn(2000, 4, 1))
    assert min(chunk.outlier for chunk in handle.health) > 100


@pytest.mark.parametrize("rule", ["medoid", "guard"])
def test_a_loaded_suspect_clears_its_name_after_a_repair(rule):
    model, gradients = Given([50]), torch.randn(130, 4, 50)
    gradients[:100, 1] *= -10
    first, second = (dist_medoid.chunked(model, 4, rule, on_suspect="ignore") for _ in range(2))
    steps(first, model, gradients[:100])
    second.load_state_dict(first.state_dict())
    steps(second, model, gradients[100:110])
    assert [chunk.suspect for chunk in second.health] == [False, True, False, False]
    steps(second, model, gradients[110:])
    assert not any(chunk.suspect for chunk in second.health)


def test_state_dict_carries_a_growing_suspicion_over():
    model, gradients = Given([50]), torch.randn(15, 4, 50)
    gradients[:, 1] *= 100
    first, file = dist_medoid.chunked(model, 4), io.BytesIO()
    steps(first, model, gradients[:14])
    torch.save(first.state_dict(), file)
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    second = dist_medoid.chunked(model, 4)
    second.load_state_dict(state)
    with pytest.warns(SuspectRankWarning, match="chunk 1.*in 15 steps"):
        steps(second, model, gradients[14:])
    with pytest.raises(ValueError, match="format 4"):
        second.load_state_dict(state | {"format": 4})


def signal_and_noise(count, chunks=4):
    return torch.randn(count, 1, 400) / 2 + torch.randn(count, chunks, 400)


def first_warnings(rule, gradients, **options):
    """The step and the text of each warning."""
    model, named = Given([gradients.shape[-1]]), []
    handle = dist_medoid.chunked(model, gradients.shape[1], rule, **options)
    for step, gradient in enumerate(gradients, 1):
        with filtered("always") as caught:
            steps(handle, model, [gradient])
        named += [(step, str(w.message)) for w in caught if w.category is SuspectRankWarning]
    return named


@pytest.mark.parametrize("rule", ["medoid", "median", "guard", "guard-strict"])
@pytest.mark.parametrize(
    ("factor", "every", "within", "words"),
    [
        (2, 1, 20, {"larger"}),
        (0.5, 1, 20, {"smaller"}),
        (0, 1, 20, {"smaller"}),
        (-1, 1, 20, {"opposed"}),
        (-10, 1, 20, {"larger", "opposed"}),
        (math.nan, 1, 20, {"non-finite"}),
        (math.nan, 5, 90, {"non-finite", "intermittent"}),
        (1000, 5, 90, {"larger", "intermittent"}),
    ],
)
def test_the_warning_says_what_was_seen_and_what_may_be_harmless(
    rule, factor, every, within, words
):
    gradients = signal_and_noise(within)
    gradients[::every, 2] *= factor
    ((step, message),) = first_warnings(rule, gradients)
    assert step >= 15
    assert "(chunk 2)" in message
    assert {
        w for w in ("larger", "smaller", "opposed", "non-finite", "intermittent") if w in message
    } == words
    assert all(cause in message for cause in ("device", "data", "tokens", "classes"))


@pytest.mark.parametrize(("factor", "every"), [(2, 1), (0, 1), (-1, 1), (math.nan, 3)])
def test_two_bad_chunks_of_eight_are_both_named(factor, every):
    gradients = signal_and_noise(150 if every > 1 else 20, chunks=8)
    gradients[::every, 1] *= factor
    gradients[every - 1 :: every, 6] *= factor
    text = " ".join(message for _, message in first_warnings("guard", gradients))
    assert [chunk for chunk in range(8) if f"(chunk {chunk})" in text] == [1, 6]


@pytest.mark.parametrize("rule", ["medoid", "guard", "guard-strict"])
def test_what_strikes_all_chunks_alike_or_is_slight_blames_none(rule):
    gradients = signal_and_noise(500) * torch.tensor([[1.1], [1], [0.9], [1]])
    gradients[100:200] *= torch.rand(100, 4, 1) < 0.4
    gradients[200:300] *= 1 + 999 * (torch.rand(100, 4, 1) < 0.1)
    gradients[300:400] /= torch.randn(100, 4, 1).abs()
    gradients[400:] *= 1e4
    assert first_warnings(rule, gradients) == []


@pytest.mark.parametrize("chunks", [3, 64, 1024])
def test_many_chunks_raise_no_false_alarm_and_a_true_one_as_quickly(chunks):
    random, everyone = np.random.default_rng(0), np.ones(chunks, bool)
    health = Health([ChunkHealth((i,), ("",)) for i in range(chunks)], excludes=False)
    for step in range(2020):
        norms, agreement = np.exp(random.normal(size=(2, chunks)))
        flagged = norms > 3 * np.median(norms)
        norms[1] *= 1e-3 if step >= 2000 else 1
        assert step >= 2000 or not health.suspects
        health.observe(norms, agreement, finite=everyone, flagged=flagged & (norms > 1))
    assert health.suspects == [1]


def excludes(rank):
    torch.manual_seed(0)
    for rule, exchange, options in [
        ("inlier-mean", "sharded", {"on_suspect": "exclude"}),
        ("median", "allgather", {"on_suspect": "exclude"}),
        ("medoid", "sketch", {"on_suspect": "exclude"}),
        ("guard", "auto", {"on_suspect": "exclude"}),
        ("guard-strict", "auto", {}),
    ]:
        handle, step = front_adapter(Given([400]), 4, 4, rule=rule, exchange=exchange, **options)
        gradients, out = signal_and_noise(90), []
        gradients[:25, 0] *= -1
        with filtered("always") as caught:
            for gradient in gradients:
                result = step(gradient)
                out.append(handle.last.excluded == handle.last.rejected == (0,))
                assert handle.last.norms[0] == pytest.approx(gradient[0].norm().item(), rel=0.1)
                if out[-1] and rule != "medoid":
                    expected = reference.aggregate(
                        gradient[1:], rule if rule == "median" else "mean"
                    )
                    torch.testing.assert_close(result, expected, rtol=1e-5, atol=1e-6)
                assert not out[-1] or (handle.last.weights[0] == 0 and handle.last.selected > 0)
        assert [any(out[:15]), all(out[18:30]), any(out[80:])] == [False, True, False], rule
        named = [str(w.message) for w in caught if w.category is dist_medoid.SuspectRankWarning]
        assert ["left out until" in message for message in named] == [True] * (rank == 0)
    return handle.health[0].suspect, handle.health[0].excluded


def test_a_suspect_is_left_out_still_measured_and_let_back_in():
    assert on_ranks(excludes, 4) == [(False, False)] * 4


@pytest.mark.parametrize("rule", ["inlier-mean", "guard-strict"])
def test_half_or_more_are_never_left_out(rule):
    model, gradients = Given([400]), signal_and_noise(40)
    handle = dist_medoid.chunked(model, 4, rule, on_suspect="exclude")
    gradients *= torch.tensor([[2], [1], [0.5], [1]])
    with pytest.warns(SuspectRankWarning):
        steps(handle, model, gradients)
    assert [chunk.suspect for chunk in handle.health] == [True, False, True, False]
    (out,) = handle.last.excluded
    gradients[0, [1, 3]] = math.nan  # which leaves two, and one is half of those
    steps(handle, model, gradients[:1])
    assert handle.last.excluded == ()
    assert handle.last.weights[out] > 0


@pytest.mark.parametrize("options", [{"rule": "mean"}, {"watch_only": True}])
def test_excluding_is_refused_where_the_step_is_stock_ddps(options):
    with pytest.raises(ValueError, match="changes the step"):
        dist_medoid.chunked(Given([1]), 3, on_suspect="exclude", **options)


@pytest.mark.parametrize("rule", ["inlier-mean", "guard-strict"])
def test_twice_the_samples_is_not_taken_for_a_factor_of_2_but_excuses_no_spike(rule):
    samples = 1 + torch.randn(120, 5, 2000)
    gradients = torch.cat([samples[:, :3], samples[:, 3:].sum(1, keepdim=True)], dim=1)
    assert first_warnings(rule, gradients[:60]) == []
    gradients[20::5, 3] *= 1000
    assert ["(chunk 3)" in message for _, message in first_warnings(rule, gradients)] == [True]
