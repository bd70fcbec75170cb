"""The one notice that `guard` changes many steps on all ranks alike, and the lines after it."""

import logging
import random

import pytest
import torch

import dist_medoid
from dist_medoid._monitor.health import ChunkHealth
from dist_medoid._monitor.health.notices import Widespread

from ranks import Given
from warning_filters import filtered

NOTICE = "on all ranks alike"


class Job:
    def __init__(self, rule="guard", **options):
        self.model, self.notices = Given([200]), []
        self.handle = dist_medoid.chunked(self.model, 4, rule, **options)

    def run(self, steps, struck, size=8):
        """`struck` gives a step's large chunk, if it has one."""
        with filtered("always") as caught:
            for step in range(steps):
                gradients = 1 + torch.randn(4, 200)
                if (chunk := struck(step)) is not None:
                    gradients[chunk] *= size
                for (rows,) in self.handle.split(gradients):
                    self.model(rows[0]).backward()
        self.notices += [str(each.message) for each in caught if NOTICE in str(each.message)]
        return self


def in_turn(step):
    return step // 6 % 4 if step % 6 == 5 else None


@pytest.mark.parametrize(
    ("watch_only", "said", "advice"),
    [(False, "has changed", "set watch_only=True"), (True, "would have changed", "keep to watch")],
)
def test_it_is_said_once_with_its_figures_and_what_to_do(watch_only, said, advice):
    (notice,) = Job(watch_only=watch_only).run(260, in_turn).notices
    assert f"{said} 20 of the last 115 steps" in notice
    assert "4 of 4 chunks were over the limit, and none more than 5 time(s)" in notice
    assert advice in notice


@pytest.mark.parametrize(
    ("options", "struck"),
    [
        ({}, lambda step: 2 if step % 6 == 5 else None),
        ({"on_suspect": "ignore"}, in_turn),
        ({"rule": "guard-strict"}, in_turn),
    ],
    ids=["one faulty rank", "ignored", "strict"],
)
def test_it_is_not_said(options, struck):
    job = Job(**options).run(150, struck, size=50)
    assert sum(chunk.limited for chunk in job.handle.health) >= 20
    assert not job.notices


def test_later_steps_get_a_line_only_if_far_worse_or_on_a_suspect(caplog):
    job = Job().run(120, in_turn)
    caplog.set_level(logging.WARNING, "dist_medoid.incidents")
    caplog.clear()
    job.run(240, in_turn)
    assert len(job.notices) == 1
    assert len(job.handle.incidents) == 60
    assert caplog.messages == []
    job.run(1, lambda _: 3, size=100)
    (line,) = caplog.messages
    assert "(chunk 3)" in line
    assert "like it were not logged" in line
    job.run(10, lambda _: 1)
    assert caplog.messages == [line]
    job.run(15, lambda _: 1)
    assert job.handle.health[1].suspect
    assert any("(chunk 1)" in line and "too large" in line for line in caplog.messages)


@pytest.mark.parametrize(
    ("chunks", "faulty", "background", "is_said"),
    [
        *((chunks, 0, 0.1, True) for chunks in (2, 4, 8, 512)),
        *((chunks, 1, 0.01, False) for chunks in (2, 4, 8, 512)),
        (4, 0, 0.03, True),
        (4, 2, 0, False),
        (512, 8, 0, False),
        (4, 0, 0.005, False),
    ],
)
def test_a_few_faulty_ranks_are_not_all_ranks_and_a_few_steps_are_not_many(
    chunks, faulty, background, is_said
):
    draw, widespread = random.Random(0), Widespread(acts=True)
    healths, notices = [ChunkHealth((index,), ("",)) for index in range(chunks)], []
    for number in range(1, 3000):
        limited = {index: 0.1 for index in range(faulty) if draw.random() < 0.2 / faulty}
        limited |= {draw.randrange(chunks): 0.1} if draw.random() < background else {}
        if limited:
            notices.append(widespread.record(number, limited, healths))
    assert sum(map(bool, notices)) == is_said
