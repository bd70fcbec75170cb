"""The judge convicts only on a proof. Results are given as numbers, with no device and no ranks."""

import numpy as np
import pytest

from dist_medoid._kernels.cells import CELLS
from dist_medoid._replay.judge import Judgement, OpResults, judge
from dist_medoid._replay.op_check import OpReading

TRUTH = np.random.default_rng(0).normal(size=CELLS)
ROUNDING = 1e-5 * np.linalg.norm(TRUTH)


def ran(error=0.0, *, earlier=None, inputs=0, has_float64=True, is_smooth=True):
    """One rank's two runs, each off by a share of the truth."""
    exact = TRUTH if has_float64 else None
    reading = OpReading(inputs, TRUTH * (1 + error), exact, ROUNDING, ROUNDING / 10, is_smooth)
    first = TRUTH * (1 + (error if earlier is None else earlier))
    return OpResults(reading, inputs, (inputs, first))


def judged(*results):
    return judge(dict(enumerate(results)))


@pytest.mark.parametrize("has_float64", [True, False])
@pytest.mark.parametrize("size", [3, 4, 64])
def test_the_rank_that_differs_from_the_majority_is_convicted(size, has_float64):
    results = [ran(1e-3 * (rank == 1), has_float64=has_float64) for rank in range(size)]
    assert judged(*results).faults == {1: pytest.approx(1e-3)}


def test_rounding_is_no_fault():
    assert judged(ran(), ran(4e-6), ran(-4e-6)) == Judgement()


def test_a_fault_of_the_first_run_alone_convicts():
    assert judged(ran(), ran(), ran(earlier=0.01)).faults == {2: pytest.approx(0.01)}


@pytest.mark.parametrize("errors", [(0, 0.01), (0.01, 0), (0, 0, 0.01, 0.01), (0.01, 0.01, 0, 0)])
def test_float64_settles_a_tie(errors):
    assert set(judged(*map(ran, errors)).faults) == {r for r, error in enumerate(errors) if error}


def test_a_tie_without_float64_is_a_dispute():
    judgement = judged(ran(has_float64=False), ran(0.01, has_float64=False))
    assert judgement.faults == {}
    assert judgement.dispute[0] == (0, 1)


def test_a_majority_that_float64_contradicts_convicts_nobody():
    judgement = judged(ran(0.01), ran(0.01), ran(0.01), ran())
    assert judgement.faults == {}
    assert 3 in judgement.dispute[0]


def test_an_operator_that_no_rank_repeats_is_noise():
    results = [ran(0.01 * r, earlier=-0.01 * r - 0.01, has_float64=False) for r in range(3)]
    assert judged(*results) == Judgement()


@pytest.mark.parametrize(("is_smooth", "convicted"), [(True, {2}), (False, set())])
def test_alone_with_its_inputs_a_rank_is_convicted_only_on_a_smooth_operator(is_smooth, convicted):
    assert set(judged(ran(), ran(), ran(0.01, inputs=1, is_smooth=is_smooth)).faults) == convicted
