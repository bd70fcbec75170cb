"""The host's passes, with and without C, against their definitions."""

import numpy as np
import pytest

from dist_medoid._kernels import native
from dist_medoid._kernels.votes import tally
from dist_medoid._kernels.windows import Window


@pytest.fixture(params=[native.level, None], ids=["as built", "without C"], autouse=True)
def _level(request, monkeypatch):
    monkeypatch.setattr(native, "level", request.param)


def lower_quantile(values, level):
    seen = sorted(value for value in np.ravel(values) if not np.isnan(value))
    return seen[int(level * (len(seen) - 1))] if seen else np.nan


@pytest.mark.parametrize(("columns", "gaps"), [(1, 0.5), (5, 0), (5, 0.1), (2, 0.95)])
def test_a_window_has_the_quantiles_of_its_last_steps(columns, gaps):
    draw, levels = np.random.default_rng(0), (0.25, 0.5, 0.95, 1)
    past = np.full((3, 7, columns), np.nan)
    window = Window(past)
    for _ in range(60):
        rows = draw.permutation(3)[: draw.integers(1, 4)]
        values = draw.choice([0, 1, 1, 2, np.inf, *draw.random(5)], (len(rows), columns))
        values[draw.random(values.shape) < gaps] = np.nan
        window.add(rows, values)
        past[rows] = np.concatenate([past[rows, 1:], values[:, None]], axis=1)

        np.testing.assert_array_equal(window.past(), past)
        by_column = [np.apply_along_axis(lower_quantile, 1, past, level) for level in levels]
        np.testing.assert_array_equal(window.quantiles(*levels), by_column)
        for among in (np.ones(columns, bool), draw.random(columns) < 0.5):
            medians = [lower_quantile(row[:, among], 0.5) for row in past]
            np.testing.assert_array_equal(window.median(among), medians)


@pytest.mark.parametrize("shape", [(1, 0), (1, 1), (5, 37), (2**15 - 1, 3), (2**15, 3)])
def test_votes_are_counted_exactly_even_when_all_agree(shape):
    votes = np.random.default_rng(0).integers(-1, 2, (shape[0], shape[1] + 16), np.int8)[:, 16:]
    votes[:, :1] = 1
    wide = votes.astype(np.int64)
    assert np.array_equal(tally(votes), [wide @ wide.sum(0), abs(wide).sum(1)])
