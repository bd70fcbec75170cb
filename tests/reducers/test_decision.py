"""The decision among many chunks, against float64."""

import math

import pytest
import torch

from dist_medoid import DistanceRule
from dist_medoid._kernels.distances import squared_distances
from dist_medoid._monitor.health import Suspicions
from dist_medoid._monitor.step import ChunkStats
from dist_medoid._reducers.decision import decide, decode, encode
from dist_medoid._rules.names import resolve_rule

CHUNKS = 1024


def decided(rows, rule, excluded=()):
    squares, findings = squared_distances(rows), ChunkStats.blank(len(rows))
    return decode(encode(decide(squares, rule, findings, Suspicions(excluded), ())))


@pytest.mark.parametrize("copies", [1, 2, CHUNKS])
@pytest.mark.parametrize("troubled", [False, True])
def test_the_medoid_is_the_first_with_the_least_sum_of_distances(copies, troubled):
    rows = torch.randn(CHUNKS // copies, 8).repeat(copies, 1)
    judged, excluded = list(range(CHUNKS)), ()
    if troubled:
        rows[0], rows[5], rows[700], excluded = math.nan, 0, 1e4, (1, 900)
        judged = sorted({*judged} - {0, 5, *excluded})
    points = rows[judged].double()
    scores = torch.stack([(points - point).norm(dim=1).sum() for point in points])

    step = decided(rows, resolve_rule("medoid", CHUNKS), excluded)
    assert step.selected == judged[scores.argmin()]
    assert step.weights.nonzero().tolist() == [[step.selected]]
    torch.testing.assert_close(step.scores[judged], scores, rtol=1e-12, atol=0)
    assert step.non_finite == ((0,) if troubled else ())
    assert step.excluded == excluded
    assert (700 in step.outliers) == troubled


def test_a_users_rule_may_write_to_its_distances():
    rows = torch.randn(5, 8)
    careless = decided(rows, DistanceRule(lambda distances: distances.fill_(1)[0]))
    assert torch.equal(careless.scores, decided(rows, resolve_rule("medoid", 5)).scores)
