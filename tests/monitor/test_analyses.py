"""The analyses and the merge, on made-up figures, with no model and no ranks."""

import math

import numpy as np
import pytest
import torch

from dist_medoid._config import Config
from dist_medoid._incident import Incident
from dist_medoid._monitor.checks import Checks
from dist_medoid._monitor.context import JobContext, Progress
from dist_medoid._monitor.detectors import DETECTORS
from dist_medoid._monitor.detectors.base import StepReport
from dist_medoid._monitor.findings import DetailsWanted, Lead, Publication
from dist_medoid._monitor.pipeline import Pipeline
from dist_medoid._monitor.step import ChunkStats, ChunkStatus, OutlierBucket, Step

RANKS = 4
BY_NAME = {each.name: each for each in DETECTORS}


def job_of(rule="guard", ranks=RANKS):
    return JobContext(Config(ranks, rule), [[(r, f"host{r}")] for r in range(ranks)], ["a.weight"])


def incidents_in(findings):
    for finding in findings:
        if isinstance(finding, Lead):
            yield from incidents_in(finding.unconfirmed())
        elif isinstance(finding, Publication | Incident):
            yield getattr(finding, "incident", finding)


def analyse(name, steps, ranks=RANKS):
    """`steps` has each step's figures, a row for each rank."""
    analysis = BY_NAME[name].analysis(job_of(ranks=ranks))
    reports = (StepReport(n, np.array([rows], float)) for n, rows in enumerate(steps, 1))
    return [i for report in reports for i in incidents_in(analysis.update(report))]


def step_of(norms):
    """As a rule gives it, which calls a norm of over 3 times the least an outlier."""
    norms = torch.tensor(norms, dtype=torch.float64)
    odd = (norms > 3 * norms.min()).nonzero().flatten().tolist()
    return Step(
        selected=int(norms.argmin()),
        scores=norms,
        norms=norms,
        weights=torch.full_like(norms, 1 / len(norms)),
        _verdicts=tuple(ChunkStatus(i in odd) for i in range(len(norms))),
        _findings=ChunkStats.blank(len(norms)),
        _spots={i: OutlierBucket((0,), float(norms[i]), float(norms.min())) for i in odd},
    )


def through_the_pipeline(steps, rule="guard"):
    job = job_of(rule)
    pipeline = Pipeline(job, checks := Checks(job, Progress()))
    figures = np.full((1, RANKS, sum(each.width for each in checks.on)), math.nan)
    figures[..., :11] = 1  # the divergence's
    found = (pipeline.update(n, step_of(norms), figures) for n, norms in enumerate(steps, 1))
    return [(i.step, i.kind, i.rank) for some in found for i in incidents_in(some)]


CALM = [[1, 1.1, 0.9, 1]] * 30


def test_one_rank_that_is_out_of_line_is_named():
    assert through_the_pipeline([*CALM, [1, 50, 1, 1], *CALM]) == [(31, "limited", 1)]


def test_a_spike_on_most_ranks_is_one_incident_and_blames_none():
    assert through_the_pipeline([*CALM, *[[1, 50, 60, 70]] * 3, *CALM]) == [(31, "spike", None)]


def test_a_rank_that_becomes_a_suspect_during_a_spike_is_still_named():
    found = through_the_pipeline([*CALM, *[[1, 50, 1, 1]] * 10, *[[1000, 50000, 1000, 1000]] * 20])
    (spike,), (suspect,) = ([i for i in found if i[1] == kind] for kind in ("spike", "suspect"))
    assert suspect[0] > spike[0]
    assert suspect[2] == 1


def test_the_medoid_passing_over_a_hard_batch_is_no_incident():
    learnt = [[0.01, 0.012, 0.01, 0.011]] * 30
    steps = [*CALM, *learnt, [0.01, 0.01, 0.8, 0.01], *learnt, [0.01, 0.01, 0.01, 9], *learnt]
    assert through_the_pipeline(steps, "medoid") == [(92, "limited", 3)]


def hashes(of):
    return [[[of(step, rank)] for rank in range(RANKS)] for step in range(60)]


@pytest.mark.parametrize(
    ("of", "texts"),
    [
        (lambda step, rank: step * RANKS + rank, []),
        (lambda step, rank: 7, []),
        (lambda step, rank: step, ["all ranks get the same batches"]),
        (lambda step, rank: step * RANKS + min(rank, 2), ["ranks 2, 3 get the same batches"]),
        (lambda step, rank: step % 25 * RANKS + rank, ["every 25 steps"]),
    ],
)
def test_repeats(of, texts):
    found = analyse("repeats", hashes(of))
    assert len(found) == len(texts)
    assert all(text in str(incident) for text, incident in zip(texts, found, strict=True))


@pytest.mark.parametrize(
    ("rows", "ranks"),
    [
        ([[0, 5, 5]] * 4, []),
        ([[0, 5, 5], [0, 5, 5], [0, 6, 6], [0, 5, 5]], [2]),
        ([[0, 5, 5], [0, 5, 5], [0, 6, 5], [0, 5, 5]], []),  # for a moment, as under SAM
        ([[0, 5, 5], [1, 6, 6], [0, 5, 5], [1, 6, 6]], []),  # two shards
        ([[0, 5, 5], [0, 5, 5], [0, 6, 6], [0, 6, 6]], [None]),
    ],
)
def test_drift(rows, ranks):
    assert [incident.rank for incident in analyse("drift", [rows])] == ranks


@pytest.mark.parametrize("ranks", [2, 4, 64])
def test_a_slow_rank_is_named_once_and_noise_names_none(ranks):
    forward = np.random.default_rng(0).uniform(0.07, 0.13, (2000, ranks))

    def figures(seconds):
        return [[[0, 0.01, own, 0.2, 0.21 + own, 10] for own in step] for step in seconds]

    assert analyse("stragglers", figures(forward), ranks) == []
    forward[:, 1] += 0.1
    (incident,) = analyse("stragglers", figures(forward[:200]), ranks)
    assert incident.rank == 1
    assert incident.step < 50


def test_weights_are_untrained_only_if_they_are_so_on_all_ranks():
    analysis = BY_NAME["untrained"].analysis(job_of(ranks=2))
    assert list(analysis.update(StepReport(26, np.array([[[0], [1]]])))) == [
        DetailsWanted("untrained")
    ]
    one, both = {"a.weight": "cut off"}, {"a.weight": "cut off", "b.weight": "stuck"}
    assert list(analysis.examine(26, [[25, both], None])) == []
    (incident,) = analysis.examine(51, [[50, both], [50, one]])
    assert "no gradient reaches the weights a.weight," in str(incident)
    assert list(analysis.examine(76, [[75, both], [75, one]])) == []


def test_a_check_that_has_had_nothing_to_check_does_not_call_itself_on():
    analysis = BY_NAME["stragglers"].analysis(job_of())
    assert analysis.coverage(0) == "on, but has had nothing to check yet."
    assert analysis.coverage(50).startswith("off: ")
