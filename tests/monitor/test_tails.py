"""The tail index, on known tails and on light-tailed jobs that converge, jump or warm up."""

import json

import numpy as np
import pytest
import torch

import dist_medoid
from dist_medoid._monitor.tails import TailIndex, Tails

from ranks import Given

STEPS = np.arange(1000)
TRENDS = {
    "level": np.ones(1000),
    "converges": np.exp(-STEPS / 15),
    "converges, then levels off": np.exp(-STEPS / 5) + 1e-3,
    "jumps": np.where(STEPS // 70 % 2, 100, 1),
    "warms up": np.minimum((STEPS + 1) / 200, 1) ** 2,
    "restarts": np.exp(-(STEPS % 100) / 20),
    "has bumps": np.where(STEPS % 90 < 3, 30, 1),
}


def estimate(norms):
    tails = Tails()
    for step in norms:
        tails.add(step)
    return tails.index()


def gaussian_norms(draw, chunks=4):
    """Of 50 coordinates of very uneven scales, which would look heavy-tailed if pooled."""
    return np.linalg.norm(draw.normal(size=(1000, chunks, 50)) * np.geomspace(1, 1e-4, 50), axis=2)


@pytest.mark.parametrize("index", [1, 1.5, 2, 3])
@pytest.mark.parametrize("trend", ["level", "converges", "jumps"])
def test_its_interval_holds_a_known_index(index, trend):
    draws = map(np.random.default_rng, range(20))
    found = [estimate((1 + d.pareto(index, (1000, 4))) * TRENDS[trend][:, None]) for d in draws]
    assert sum(tail.interval[0] < index < tail.interval[1] for tail in found) >= 16
    assert np.median([tail.estimate for tail in found]) == pytest.approx(index, rel=0.1)


@pytest.mark.parametrize("chunks", [2, 4, 256])
@pytest.mark.parametrize("trend", TRENDS)
def test_a_light_tail_is_not_called_heavy(trend, chunks):
    tail = estimate(gaussian_norms(np.random.default_rng(0), chunks) * TRENDS[trend][:, None])
    assert tail.interval[0] > 2
    assert "finite variance, so the mean" in tail.advice()


@pytest.mark.parametrize(
    "norms",
    [np.random.rand(269, 4), np.random.rand(119, 512), np.ones((999, 4)), np.zeros((999, 4))],
)
def test_it_says_nothing_on_too_little(norms):
    assert estimate(norms) is None


@pytest.mark.parametrize(
    ("interval", "text"), [((1.2, 1.9), "infinite variance"), ((1.8, 2.5), "may have no variance")]
)
def test_the_advice_goes_by_the_interval(interval, text):
    assert text in TailIndex(1.85, interval).advice()


@pytest.mark.filterwarnings("ignore:no gradient is seen")
@pytest.mark.parametrize("rule", ["medoid", "guard"])
def test_the_handle_has_it_and_keeps_it_over_a_restart(rule):
    gradients = torch.randn(300, 4, 20) / torch.randn(300, 4, 1).abs()
    gradients[100, 2] = torch.nan

    def run(steps, state=None):
        handle = dist_medoid.chunked(model := Given([20]), 4, rule, on_suspect="ignore")
        if state:
            handle.load_state_dict(json.loads(json.dumps(state)))
        for step in steps:
            for (row,) in handle.split(step):
                model(row[0]).backward()
        return handle

    early = run(gradients[:200])
    assert early.tail_index is None
    assert early.tail_index_interval is None
    assert "dist_medoid/tail_index" not in early.metrics()
    handle = run(gradients[200:], early.state_dict())
    expected = estimate(gradients.double().norm(dim=2).numpy())
    assert handle.tail_index == pytest.approx(expected.estimate)
    low, high = handle.tail_index_interval
    assert low < 1 < high < 2
    assert handle.metrics()["dist_medoid/tail_index_high"] == high
