"""The paper's noise: on each sample, and so alike however a batch is cut."""

import numpy as np
import pytest
import torch
from scipy import stats

from dist_medoid._app.trainer.faults import parse_fault
from dist_medoid._app.trainer.sample_faults import SampleFaults
from dist_medoid._app.trainer.sampling import Order
from dist_medoid._app.trainer.settings import Settings
from dist_medoid._app.trainer.stable_noise import draw_variances

from helpers import QUICK, cli, metrics, train


def faults_for(spec, batch_size, size=5):
    settings, parameters = Settings(batch_size=batch_size), [torch.zeros(size)]
    order = Order(10 * batch_size, settings)
    return SampleFaults([parse_fault(spec, 4)], parameters, settings, order, 10, lambda x: x)


def noise_of(faults, step, positions, chunk=0):
    added = [add(zeros) for zeros, add in faults.noise(step, chunk, positions)]
    return added[0].double() if added else None


@pytest.mark.parametrize("alpha", [0.5, 1, 1.5, 2])
def test_a_gaussian_with_such_a_variance_is_standard_stable(alpha):
    source = torch.Generator().manual_seed(0)
    values = draw_variances(alpha, [200_000], source).sqrt() * torch.randn(
        200_000, generator=source
    )
    for t in (0.3, 1, 2):
        assert float((t * values).cos().mean()) == pytest.approx(np.exp(-(t**alpha)), abs=0.006)


@pytest.mark.parametrize("alpha", [1, 1.5, 2])
@pytest.mark.parametrize("samples", [range(24), range(5, 6), range(8, 16)])
def test_a_chunk_of_r_samples_gets_r_to_the_1_over_alpha_less_1(alpha, samples):
    faults = faults_for(f"sample-noise:alpha={alpha},scale=3", 24, size=1)
    values = [float(noise_of(faults, step, torch.tensor(samples))) for step in range(1, 601)]
    law = stats.levy_stable(alpha, 0, scale=3 * len(samples) ** (1 / alpha - 1))
    reference = law.rvs(20_000, random_state=0)
    assert stats.ks_2samp(values, reference).pvalue > 0.001


@pytest.mark.parametrize("spec", ["alpha=1", "alpha=0.5", "alpha=2,rate=0.2"])
def test_the_chunks_noises_average_to_the_whole_batchs(spec):
    faults, batch = faults_for(f"sample-noise:{spec}", 60), torch.arange(60)
    for step in range(1, 11):
        whole = noise_of(faults, step, batch)
        for chunks in (2, 3, 4, 15, 60):
            parts = torch.stack([noise_of(faults, step, own) for own in batch.chunk(chunks)])
            assert (parts.mean(0) - whole).norm() <= 1e-5 * parts.norm(dim=1).mean()


def test_it_keeps_to_its_chunk_and_its_start():
    faults, batch = faults_for("sample-noise:chunk=1,start=3", 8), torch.arange(8)
    struck = [noise_of(faults, step, batch, c) is not None for step, c in [(3, 1), (2, 1), (3, 0)]]
    assert struck == [True, False, False]


def test_a_share_of_the_samples_has_one_wrong_label_for_good():
    faults, batch = faults_for("sample-labels:rate=0.3", 20), torch.arange(20)

    def epoch(number, chunks):
        found = {}
        for step in range(10 * number + 1, 10 * number + 11):
            for own in batch.chunk(chunks):
                samples = faults._order.at(step, own)
                labels = faults.labels(step, 0, own, samples % 10)
                found.update(zip(samples.tolist(), labels.tolist(), strict=True))
        return found

    assert (first := epoch(0, 1)) == epoch(1, 4)
    assert sum(label != sample % 10 for sample, label in first.items()) == 60
    assert set(first.values()) == set(range(10))
    masked = faults.labels(1, 0, batch, torch.full((20, 3), -100))
    assert (masked == -100).all()


def linear():
    return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(64, 10))


def test_the_mean_takes_the_same_steps_however_the_batch_is_cut(tmp_path):
    flags = ["--rule=mean", "--steps=6", f"--model={__file__}:linear", "--batch-size=48"]
    faults = ["--fault=sample-noise:alpha=1.2,scale=5", "--fault=sample-labels:rate=0.5"]
    losses = {}
    for name, (ranks, *more) in {
        "whole": (1, *faults, "--chunks=1"),
        "in turns": (1, *faults, "--chunks=3", "--accumulate=2"),
        "pooled": (2, *faults, "--chunks=1"),
        "labels alone": (1, faults[1], "--chunks=1"),
        "clean": (1, "--chunks=1"),
    }.items():
        train(tmp_path / name, *flags, *more, ranks=ranks)
        losses[name] = [row["loss"] for row in metrics(tmp_path / name)]
    assert losses["in turns"] == pytest.approx(losses["whole"], rel=1e-4)
    assert losses["pooled"] == pytest.approx(losses["whole"], rel=1e-4)
    assert losses["whole"][-1] != pytest.approx(losses["labels alone"][-1], rel=1e-3)
    assert losses["clean"][0] != pytest.approx(losses["labels alone"][0], rel=1e-3)


@pytest.mark.parametrize(
    ("spec", "message"),
    [("sample-noise:alpha=2.5", "from 0.1 to 2"), ("sample-noise:tail=1", "choose from alpha")],
)
def test_a_bad_one_is_refused(spec, message, tmp_path, capsys):
    assert cli("train", *QUICK, f"--fault={spec}", "--out", tmp_path) == 2
    assert message in capsys.readouterr().err
