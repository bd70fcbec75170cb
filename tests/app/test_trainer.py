import math

import pytest
import torch
from torch.nn.functional import cross_entropy

from dist_medoid._app.data import Dataset, load_data
from dist_medoid._app.trainer.batches import Batches
from dist_medoid._app.trainer.models import build_model
from dist_medoid._app.trainer.settings import Settings

from grids import slow_except
from helpers import cli, metrics, summary, train, training
from ranks import exit_codes

CPU = torch.device("cpu")
EVERYTHING = ["--momentum=0.9", "--weight-decay=1e-4", "--augment", "--schedule=cosine", "--clip=1"]
EVERYTHING += ["--exchange=sharded", "--fault=noise:chunk=1", "--fault=labels:rate=0.2"]


@pytest.mark.parametrize(
    "flags", slow_except([[], EVERYTHING], EVERYTHING), ids=["plain", "everything"]
)
def test_four_chunks_end_on_the_same_weights_on_any_number_of_ranks(tmp_path, flags):
    runs = [
        train(tmp_path / str(n), "--chunks=4", "--steps=25", *flags, ranks=n) for n in (1, 2, 4)
    ]
    assert len({run["weights_sha256"] for run in runs}) == 1
    assert runs[0]["test_loss"] == pytest.approx(runs[2]["test_loss"], rel=1e-12)
    assert len({row["selected"] for row in metrics(tmp_path / "4")}) >= 3


def test_one_chunk_under_the_mean_is_plain_sgd(tmp_path):
    ours = train(tmp_path, "--rule=mean", "--chunks=1", "--steps=5", "--eval-samples=360")
    batches = Batches(load_data("digits"), Settings(batch_size=32), CPU)
    torch.manual_seed(0)
    model = build_model("small-cnn", 1, 10)
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    for row in metrics(tmp_path):
        images, labels = batches.train(row["step"], torch.arange(32))
        optimizer.zero_grad()
        (loss := cross_entropy(model(images), labels)).backward()
        optimizer.step()
        assert row["loss"] == pytest.approx(loss.item(), rel=1e-4)
    images, labels = map(
        torch.cat, zip(*batches.read("test", batches.evaluation_batches("test")), strict=True)
    )
    assert ours["test_loss"] == pytest.approx(
        cross_entropy(model.eval()(images), labels).item(), rel=1e-4
    )


def numbered(count):
    """A data set whose labels tell which sample is which."""
    images = torch.randint(256, (count, 32, 32, 3), dtype=torch.uint8)
    return Dataset(images, torch.arange(count), images, torch.arange(count), 10, "")


def test_evaluation_counts_each_sample_once():
    batches = Batches(numbered(1001), Settings(), CPU)
    seen = [y for _, y in batches.read("test", batches.evaluation_batches("test"))]
    assert torch.cat(seen).sort().values.tolist() == list(range(1001))


def test_a_subset_is_spread_over_the_classes():
    batches = Batches(numbered(100), Settings(batch_size=10, train_samples=10), CPU)
    assert sorted(batches.train(7, torch.arange(10))[1].tolist()) == list(range(0, 100, 10))


def test_batches_depend_on_seed_and_step_alone_and_use_the_papers_normalization():
    data, everyone = numbered(40), torch.arange(10)
    first, second, other = (Batches(data, Settings(batch_size=10, seed=s), CPU) for s in (0, 0, 1))
    epochs = torch.cat([first.train(step, everyone)[1] for step in range(1, 9)]).view(2, 40)
    assert epochs.sort().values.tolist() == [list(range(40))] * 2
    assert not torch.equal(*epochs)
    images, labels = second.train(6, everyone[5:])
    assert torch.equal(labels, epochs[1, 15:20])
    assert not torch.equal(labels, other.train(6, everyone[5:])[1])
    mean, std = torch.tensor([[0.4914, 0.4822, 0.4465], [0.2023, 0.1994, 0.2010]])
    torch.testing.assert_close(
        images.permute(0, 2, 3, 1), (data.train_images[labels] / 255 - mean) / std
    )


def test_augmentation_is_a_padded_crop_and_a_flip():
    data, everyone, found = numbered(40), torch.arange(40), set()
    plain, augmented = (
        Batches(data, Settings(batch_size=40, augment=on), CPU).train(1, everyone)[0][:, 0]
        for on in (False, True)
    )
    for original, ours in zip(plain, augmented, strict=True):
        padded = torch.nn.functional.pad(original, [4] * 4, value=-0.4914 / 0.2023)
        (match,) = [
            (top, left, flip)
            for top in range(9)
            for left in range(9)
            for flip in ((), (1,))
            if torch.allclose(padded[top : top + 32, left : left + 32].flip(flip), ours)
        ]
        found.add(match)
    assert len(found) > 25
    assert {flip for *_, flip in found} == {(), (1,)}


def test_resnet18_is_the_papers():
    model = build_model("resnet18", 3, 10)
    assert sum(parameter.numel() for parameter in model.parameters()) == 11_173_962
    assert model.maxpool(model.conv1(torch.zeros(1, 3, 32, 32))).shape == (1, 64, 32, 32)


def test_the_schedule_and_bf16(tmp_path):
    result = train(tmp_path, "--steps=6", "--warmup-steps=2", "--schedule=cosine", "--bf16")
    expected = [0.05, 0.1] + [0.05 * (1 + math.cos(math.pi * i / 4)) for i in range(4)]
    assert [row["lr"] for row in metrics(tmp_path)] == pytest.approx(expected)
    assert result["status"] == "finished"


@pytest.mark.parametrize(("ranks", "chunks"), slow_except([(3, 3), (4, 1), (6, 3)], (4, 1)))
def test_other_layouts_learn(tmp_path, ranks, chunks):
    result = train(tmp_path, f"--chunks={chunks}", "--batch-size=64", "--steps=60", ranks=ranks)
    assert result["test_accuracy"] > 0.7


@pytest.mark.parametrize("ranks", slow_except([1, 4], 1))
def test_a_step_with_no_finite_chunk_is_skipped_and_counted(tmp_path, ranks):
    before = train(tmp_path / "before", "--steps=5", "--momentum=0.9", ranks=ranks)
    after = train(
        tmp_path / "after", "--steps=8", "--momentum=0.9", "--fault=nan:start=6", ranks=ranks
    )
    assert after["skipped_steps"] == 3
    assert after["weights_sha256"] == before["weights_sha256"]


@pytest.mark.parametrize(("flags", "steps"), [(["--rule=mean"], 20), ([], 100)])
def test_a_run_that_cannot_go_on_ends_as_diverged(tmp_path, flags, steps):
    result = train(tmp_path, "--fault=nan", "--steps=1000", *flags)
    assert result["status"] == "diverged"
    assert result["steps"] == steps


def test_the_bad_rank_shows_in_metrics_and_summary(tmp_path):
    result = train(tmp_path, "--steps=20", "--fault=scale:chunk=2,factor=-100", ranks=4)
    assert [chunk["ranks"] for chunk in result["health"] if chunk["suspect"]] == [[2]]
    assert [row["suspects"] for row in metrics(tmp_path)] == [[]] * 14 + [[2]] * 6


def test_raising_on_a_suspect_fails_every_rank(tmp_path):
    with training(tmp_path, "--fault=nan:chunk=1", "--on-suspect=raise", ranks=3) as processes:
        assert exit_codes(processes) == [2] * 3
    assert summary(tmp_path)["error"].startswith("rank 1 on")


def test_watching_trains_as_the_mean_does(tmp_path):
    flags = ["--steps=10", "--fault=scale:chunk=0"]
    watched = train(tmp_path / "watched", "--watch-only", *flags, ranks=4)
    mean = train(tmp_path / "mean", "--rule=mean", *flags, ranks=4)
    assert watched["weights_sha256"] == mean["weights_sha256"]
    assert watched["health"][0]["outlier"] > 5


@pytest.mark.slow
def test_small_cnn_passes_35_percent_on_cifar10(tmp_path, cifar10):
    assert cli("train", "--data", cifar10, "--steps=400", "--threads=1", "--out", tmp_path) == 0
    assert summary(tmp_path)["test_accuracy"] > 0.35
