import math

import numpy as np
import pytest
import torch

from dist_medoid import theory
from dist_medoid._rules.distance import find_medoid

PROOF = {"p": 1.4, "gamma": 0.4, "theta": 0.5}
TAIL = 1.5  # so the moment of order p exists, and the variance does not
SIGMA = (TAIL / (TAIL - PROOF["p"])) ** (1 / PROOF["p"])  # of a Pareto radius from 1


def chunk_noise(trials, chunk_size):
    random = np.random.default_rng(chunk_size)
    shape = (trials, theory.min_chunks(**PROOF), chunk_size)
    radius, angle = 1 + random.pareto(TAIL, shape), random.uniform(0, 2 * math.pi, shape)
    return torch.from_numpy(np.stack([radius * np.cos(angle), radius * np.sin(angle)], -1).mean(2))


def medoid_noise(noise):
    return noise[range(len(noise)), [find_medoid(table) for table in torch.cdist(noise, noise)]]


def second_moment(noise):
    return noise.square().sum(1).mean().item()


def test_medoid_noise_has_zero_mean():
    noise = medoid_noise(chunk_noise(5000, 1))
    assert (noise.mean(0).abs() < 3 * noise.std(0) / len(noise) ** 0.5).all()


def test_its_second_moment_settles_under_the_bound_while_the_means_keeps_growing():
    noise = chunk_noise(200_000, 1)
    few, many = (second_moment(medoid_noise(noise[:count])) for count in (1000, 10_000))
    assert many == pytest.approx(few, rel=0.1)
    assert many < theory.second_moment_bound(**PROOF, sigma=SIGMA, chunk_size=1)
    in_hundreds = np.median([second_moment(part) for part in noise.mean(1).split(100)])
    assert second_moment(noise.mean(1)) > 5 * in_hundreds


def test_it_shrinks_with_the_chunk_size():
    sizes = (4, 16, 64)
    moments = [second_moment(medoid_noise(chunk_noise(2000, size))) for size in sizes]
    assert moments[0] > 1.5 * moments[1] > 1.5**2 * moments[2]
    for size, moment in zip(sizes, moments, strict=True):
        assert moment < theory.second_moment_bound(**PROOF, sigma=SIGMA, chunk_size=size)


def test_values_worked_out_on_paper():
    assert theory.min_chunks(p=2, gamma=0.25, theta=0.5) == 9  # strictly above 8
    assert theory.min_chunks(p=2, gamma=0.1, theta=0.1) == 101
    # C = 28/5, the base is 0.75^0.75 0.25^0.25 to the power 4, which is 27/256, and R^(1/2) = 2.
    bound = theory.second_moment_bound(p=2, gamma=0.25, theta=0.5, sigma=3, chunk_size=4, chunks=10)
    assert bound == pytest.approx((3 * 5.6 / 2 * 256 / 27) ** 2 * 5)
    assert theory.known_horizon_step(2, 400) == 0.1


@pytest.mark.parametrize(
    ("sigma", "clip"),
    [(10, 8 * 2 * 100 / 6 * 10), (0.1, 2 * math.sqrt(90 * 36)), (2.1, 21 * 32**0.5)],
)
def test_each_branch_of_the_clipped_schedule(sigma, clip):
    ours = theory.clipped_schedule(
        steps=10_000, delta=math.exp(-2), smoothness=4, gap=9, sigma=sigma
    )
    assert ours == pytest.approx((clip, 3 / 10 / (8 * clip * 2 * 2)))


@pytest.mark.parametrize(
    "change", [{"p": 1}, {"gamma": 0.5}, {"theta": 0}, {"sigma": math.nan}, {"chunks": 7}]
)
def test_values_outside_the_theorem_are_refused(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        theory.second_moment_bound(**PROOF | {"sigma": 1, "chunk_size": 1} | change)
