"""A GradScaler hears of the overflows that a lower scale can cure, and of no others for long."""

import json
import math

import pytest
import torch

import dist_medoid

from ranks import Given

START = 2.0**16


def run(rule, fault, steps, chunks=4, growth_interval=2000, resume_at=None):
    """`fault(chunk, step, scale)` multiplies a gradient. Returns the scales, and who was named."""
    model = Given([20])
    scaler = torch.amp.GradScaler("cpu", START, growth_interval=growth_interval)
    optimizer, scales, named = torch.optim.SGD(model.parameters(), 0.1), [], set()
    handle = dist_medoid.chunked(model, chunks, rule, scaler=scaler, on_suspect="ignore")
    for step in range(steps):
        if step == resume_at:
            state = json.dumps(handle.state_dict())
            handle = dist_medoid.chunked(model, chunks, rule, scaler=scaler, on_suspect="ignore")
            handle.load_state_dict(json.loads(state))
        for (chunk,) in handle.split(torch.arange(chunks)):
            factor = fault(int(chunk), step, scaler.get_scale())
            scaler.scale(model(torch.randn(20) * factor)).backward()
        scaler.step(optimizer)
        scaler.update()
        scales.append(scaler.get_scale())
        named |= {index for index, chunk in enumerate(handle.health) if chunk.suspect}
    assert model.parts[0].isfinite().all()
    return scales, named


pytestmark = [
    pytest.mark.parametrize("rule", ["medoid", "guard"]),
    pytest.mark.filterwarnings("ignore:fewer than 3"),
]


def test_one_overflow_is_masked(rule):
    scales, _ = run(rule, lambda chunk, step, _: math.inf if (chunk, step) == (1, 3) else 1, 10)
    assert set(scales) == {START}


@pytest.mark.parametrize("growth_interval", [2000, 4])
def test_a_rank_that_keeps_overflowing_lowers_the_scale_and_is_not_blamed(rule, growth_interval):
    def fault(chunk, _, scale):
        return math.inf if chunk == 3 and scale > START / 16 else 1

    scales, named = run(rule, fault, 150, growth_interval=growth_interval)
    assert scales[:6] == [START / 2**n for n in (0, 0, 1, 2, 3, 4)]
    assert min(scales) == START / 16
    assert named == set()


@pytest.mark.parametrize(
    ("chunks", "bad", "every"), [(4, {1}, 1), (4, {1}, 4), (4, {0, 1}, 1), (2, {1}, 1)]
)
def test_a_rank_that_is_nan_at_any_scale_is_blamed_and_the_scale_holds(rule, chunks, bad, every):
    def fault(chunk, step, _):
        return math.nan if chunk in bad and step % every == 0 else 1

    scales, named = run(rule, fault, 40 * every, chunks, resume_at=5)
    assert scales[-1] == START / 512
    assert named == bad


def test_the_scale_grows_back_once_the_broken_rank_is_known(rule):
    scales, _ = run(rule, lambda chunk, *_: math.nan if chunk == 1 else 1, 60, growth_interval=5)
    assert min(scales) == START / 512
    assert scales[-1] >= START


@pytest.mark.parametrize("moving", [{0}, {0, 1, 2}, {0, 1, 2, 3}])
def test_a_scale_that_is_far_too_high_falls_all_the_way_though_zeros_stay_finite(rule, moving):
    def fault(chunk, _, scale):
        return 0 if chunk not in moving else math.inf if scale > 1 else 1

    scales, _ = run(rule, fault, 25)
    assert scales[-1] == 1
