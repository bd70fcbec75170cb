import doctest
import math
import subprocess
import sys

import pytest
import torch

import dist_medoid
from dist_medoid import CoordinateRule, DistanceRule, aggregate, medoid_index, theory
from dist_medoid._adapters import functional
from dist_medoid._rules.coordinate import _order_statistics

import reference

ROBUST = [rule for rule in reference.RULES if rule != "mean"]


def heavy_tailed(chunks, columns):
    return torch.randn(columns) + torch.randn(chunks, columns) / torch.randn(chunks, 1)


@pytest.mark.parametrize("clip", [None, 0.5, 1e9])
@pytest.mark.parametrize("rule", reference.RULES)
def test_rules_match_their_definitions(rule, clip):
    for chunks, columns in [(4, 20), (5, 70_001), (8, 30), (13, 50)]:
        gradients = heavy_tailed(chunks, columns)
        untouched = gradients.clone()
        result = aggregate(gradients, rule, clip)
        expected = reference.aggregate(gradients, rule, clip).float()
        torch.testing.assert_close(result, expected, rtol=1e-5, atol=1e-5)
        result.zero_()
        assert torch.equal(gradients, untouched)


def test_medoid_index_matches_the_reference():
    for trial in range(200):
        gradients = heavy_tailed(3 + trial % 9, 2 + trial)
        assert medoid_index(gradients) == reference.medoid_index(gradients)


def test_the_medoid_sums_distances_and_not_their_squares():
    assert medoid_index(torch.tensor([[0.0], [1], [2], [3], [100]])) == 2


@pytest.mark.parametrize(
    ("points", "lowest"),
    [
        ([[5, 5], [5, 5], [5, 5]], 0),
        ([[9, 9], [1, 1], [1, 1]], 1),
        ([[0, 0], [3, 3], [1, 1], [7, 7]], 1),
        ([[1, 0], [0, 1], [-1, 0], [0, -1]], 0),
        ([[-5], [0], [1], [1]], 1),
    ],
)
def test_ties_go_to_the_lowest_index(points, lowest):
    assert medoid_index(torch.tensor(points, dtype=torch.float32)) == lowest


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("rule", ROBUST)
def test_a_non_finite_chunk_is_as_if_absent(rule, bad):
    gradients = heavy_tailed(6, 100_000)
    gradients[0, -1] = bad
    torch.testing.assert_close(aggregate(gradients, rule), aggregate(gradients[1:], rule))


@pytest.mark.parametrize("rule", [*ROBUST, "random"])
def test_one_finite_chunk_is_taken_and_none_gives_nan(rule):
    gradients = torch.full((4, 3), math.nan)
    assert aggregate(gradients, rule, clip=1).isnan().all()
    gradients[2] = torch.tensor([1.0, 2, 3])
    assert aggregate(gradients, rule).tolist() == [1, 2, 3]


def test_the_mean_keeps_nan_as_ddp_does():
    assert aggregate(torch.tensor([[1.0], [math.nan], [2]]), "mean").isnan().all()


@pytest.mark.parametrize("rule", ROBUST)
def test_a_huge_outlier_does_not_hide_a_lesser_one(rule):
    gradients = torch.randn(7, 100)
    gradients[0] *= 1e4
    gradients[6] *= 1e37
    assert aggregate(gradients, rule.replace("faulty=1", "faulty=2")).norm() < 20


def test_a_far_outlier_does_not_blur_the_choice_among_the_rest():
    for _ in range(10):
        gradients = torch.randn(4, 100_000)
        gradients[1] *= 1e7
        assert medoid_index(gradients) == reference.medoid_index(gradients)


@pytest.mark.parametrize("rule", reference.RULES)
@pytest.mark.parametrize(
    ("dtype", "scale"),
    [(torch.float32, 3e38), (torch.float32, 1e-30), (torch.float16, 6e4), (torch.bfloat16, 3e38)],
)
def test_values_at_the_edge_of_their_dtype(rule, dtype, scale):
    gradients = ((0.5 + torch.rand(5, 200, dtype=torch.float64) / 2) * scale).to(dtype)
    tolerance = 4 * torch.finfo(dtype).eps
    for clip in (None, min(scale, 0.01)):
        result = aggregate(gradients, rule, clip)
        expected = reference.aggregate(gradients, rule, clip)
        assert result.dtype == dtype
        torch.testing.assert_close(result.double(), expected, rtol=tolerance, atol=0)


def test_a_zero_gradient_survives_clipping():
    assert aggregate(torch.zeros(3, 4), clip=1).tolist() == [0] * 4


def test_the_sorting_network_sorts_every_size():
    for size in range(1, 34):
        values = torch.randint(size, (size, 500)).float()
        for start, stop in [(0, size), (size // 2, size // 2 + 1)]:
            ours = torch.stack(_order_statistics(values, start, stop))
            assert torch.equal(ours, values.sort(0).values[start:stop])


def test_inlier_mean_is_the_mean_of_the_good_chunks():
    gradients = torch.randn(8, 1000)
    assert torch.equal(aggregate(gradients, "inlier-mean"), aggregate(gradients, "mean"))
    gradients[:3] *= -10
    torch.testing.assert_close(aggregate(gradients, "inlier-mean"), gradients[3:].mean(0))
    torch.testing.assert_close(aggregate(gradients, "inlier-mean:multiple=50"), gradients.mean(0))


@pytest.mark.parametrize("rule", ["krum", "multi-krum", "trimmed-mean"])
@pytest.mark.parametrize("chunks", [3, 4, 8])
def test_default_options_withstand_one_bad_chunk(rule, chunks):
    gradients = torch.randn(chunks, 100)
    gradients[0] *= 1e6
    assert aggregate(gradients, rule).norm() < 20


def test_random_picks_every_chunk_in_time():
    gradients = torch.arange(4.0)[:, None]
    assert {aggregate(gradients, "random").item() for _ in range(60)} == {0, 1, 2, 3}


def test_rules_of_ones_own():
    gradients = torch.tensor([[math.nan, 0], [0, 8], [1, 2], [50, 4]])
    furthest = DistanceRule(lambda distances: distances.sum(1) == distances.sum(1).max())
    assert aggregate(gradients, furthest).tolist() == [50, 4]
    assert aggregate(gradients, CoordinateRule(lambda values: values.amax(0))).tolist() == [50, 8]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"gradients": torch.ones(3)}, r"shape \(M, d\)"),
        ({"gradients": torch.ones(0, 3)}, "M >= 1"),
        ({"gradients": torch.ones(3, 3, dtype=torch.int64)}, "floating-point"),
        ({"gradients": [torch.ones(3)] * 3}, "torch.stack"),
        ({"rule": "mediod"}, "did you mean 'medoid'"),
        ({"rule": "krum:faulty=2"}, "under half of 4"),
        ({"rule": "krum:faulty=x"}, "whole number"),
        ({"rule": "medoid:faulty=1"}, "takes none"),
        ({"rule": "inlier-mean:multiple=0.5"}, "at least 1"),
        ({"rule": torch.mean}, "DistanceRule or a CoordinateRule"),
        ({"rule": DistanceRule(lambda d: -d[0])}, "non-negative weights"),
        ({"rule": CoordinateRule(torch.sum)}, "one value a column"),
        *(({"clip": clip}, "positive number") for clip in (0, -1, math.nan, True, "1")),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        aggregate(**{"gradients": torch.randn(4, 3)} | arguments)


def test_two_chunks_tie_and_warn():
    with pytest.warns(UserWarning, match="no protection"):
        assert medoid_index(torch.tensor([[1e9], [0.0]])) == 0


@pytest.mark.parametrize("module", [functional, theory])
def test_examples_in_docstrings(module):
    result = doctest.testmod(module)
    assert result.attempted > 0
    assert result.failed == 0


def test_the_library_imports_nothing_heavy_but_torch():
    code = "import sys; from dist_medoid import *; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    heavy = {"torchvision", "wandb", "submitit", "matplotlib", "sklearn", "pydantic"}
    assert not heavy.intersection(loaded)
    assert set(dist_medoid._HOMES) == set(dist_medoid.__all__)
