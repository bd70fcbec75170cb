"""A guard's history, which is kept in order step by step, against one that is loaded whole."""

import json

import numpy as np
import pytest

from dist_medoid._reducers.history import History
from dist_medoid._rules.guard import Guard

BUCKETS = [(3, 2), (1,), (0,)]


def random_squares(draw, buckets, chunks, *, errors_alike):
    squares = draw.lognormal(draw.normal(), 1, (buckets, 2, chunks))
    squares[draw.random(squares.shape) < 0.03] = draw.choice([0, -1, np.nan, np.inf])
    if errors_alike:
        squares[:, 1] = squares[0, 1]
    return squares


def reloaded(history, chunks, buckets=slice(None)):
    saved, copy = json.loads(json.dumps(history.save())), History(chunks)
    copy.load(saved | {kind: saved[kind][buckets] for kind in ("norms", "errors")})
    return copy


@pytest.mark.parametrize("rule", [Guard(), Guard(strict=True)])
@pytest.mark.parametrize("chunks", [3, 200])
def test_each_buckets_limits_are_those_of_its_own_stored_past(rule, chunks):
    draw, history = np.random.default_rng(0), History(chunks)
    for step in range(130):
        buckets = BUCKETS[step % 2 :] if 60 < step < 70 else BUCKETS  # the first is idle at times
        history.add(buckets, random_squares(draw, len(buckets), chunks, errors_alike=step < 40))
        known, limits = history.limits(rule, without := [0] * (20 < step % 50 < 45))
        assert known == history.buckets
        if step % 7 == 0:
            for row in range(len(known)):
                alone = reloaded(history, chunks, slice(row, row + 1))
                np.testing.assert_array_equal(alone.limits(rule, without)[1][0], limits[row])


def test_a_chunk_that_is_left_out_has_no_say_until_it_is_back():
    draw, sound, wild = np.random.default_rng(0), History(3), History(3)
    for _ in range(30):
        squares = random_squares(draw, 3, 3, errors_alike=True)
        sound.add(BUCKETS, squares)
        wild.add(BUCKETS, squares * [[1e6, 1, 1], [1, 1, 1]])
        np.testing.assert_array_equal(*(h.limits(Guard(), [0])[1] for h in (sound, wild)))
    assert (wild.limits(Guard(), [])[1][:, -1] > sound.limits(Guard(), [])[1][:, -1]).all()
