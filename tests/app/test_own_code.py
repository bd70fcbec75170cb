"""A user's own model, data and loss."""

import csv
import re
import shutil
import signal
import sys

import psutil
import pytest
import torch
from test_survival import threads_left
from torch import nn

from dist_medoid._app.trainer.models import build_model
from dist_medoid._app.trainer.settings import Settings
from dist_medoid._app.trainer.task import Task

from grids import slow_except
from helpers import (
    QUICK,
    ROOT,
    assert_ended_like,
    cli,
    cli_apart,
    metrics,
    summary,
    train,
    training,
    wait_for_step,
)
from ranks import exit_codes, on_ranks

CODE = """
import os, random
import numpy, torch
from torch import nn
from own_sibling import WIDTH

class Noisy(torch.utils.data.Dataset):
    def __init__(self, count):
        self.x = torch.randn(count, 6)
    def __len__(self):
        return len(self.x)
    def __getitem__(self, index):
        noise = torch.rand(()) + random.random() + numpy.random.rand()
        return {"x": self.x[index] + 0.01 * noise}, self.x[index, :2] * 2

def block():
    return nn.Sequential(nn.Tanh(), nn.Linear(WIDTH, WIDTH))

class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.last = nn.Linear(6, WIDTH), nn.Linear(WIDTH, 2)
        self.blocks = nn.ModuleList([block(), block()])
        self.drop = nn.Dropout(0.2)
    def forward(self, inputs):
        hidden = self.first(inputs["x"])[:, None]
        for layer in self.blocks:
            hidden = layer(self.drop(hidden)).add_(hidden)  # in place, on a view
        return self.last(hidden)[:, 0]

class Moody(Net):
    def __init__(self):
        super().__init__()
        self.sometimes = nn.Parameter(torch.ones(2))
    def forward(self, inputs):
        return super().forward(inputs) * (self.sometimes if random.random() < 0.5 else 1)

def data():
    return Noisy(200), Noisy(37)

def lines():
    x = torch.linspace(-1, 1, 32)[:, None]
    return [torch.utils.data.TensorDataset(x, 3 * x + 1)] * 2

def line():
    return nn.Linear(1, 1)

def flat():
    class Flat(nn.Module):
        def forward(self, images):
            return images.view(len(images), -1)
    return nn.Sequential(Flat(), nn.LazyLinear(10))

def pictures():
    return [[(numpy.full((3, 8, 8), i % 3, "f4"), i % 3) for i in range(40)]] * 2

class Damaged(Noisy):
    def __getitem__(self, index):
        if os.environ.get("RANK") == "1" and index == 5:
            raise OSError("sample five is damaged")
        return super().__getitem__(index)

def damaged():
    return Damaged(200), Noisy(37)

def broken():
    return 1 / 0

def three():
    return 3

def stream():
    return iter([]), iter([])

def unreduced(outputs, targets):
    return outputs - targets
"""


@pytest.fixture(scope="module")
def code(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own code")
    (folder / "own_sibling.py").write_text("WIDTH = 7")
    (folder / "own.py").write_text(CODE)
    return folder / "own.py"


def flags(code, model="Net", data="data"):
    own = [f"--model={code}:{model}", f"--data={code}:{data}"]
    return [*own, "--loss=torch.nn.functional:mse_loss", "--optimizer=adamw", "--chunks=3"]


def weights(out):
    return torch.load(max(out.glob("checkpoints/*.pt")), weights_only=True)["model"]


def test_adamw_on_ones_own_task_is_the_plain_loop_in_float64(tmp_path, code):
    options = ["--rule=mean", "--chunks=2", "--steps=5", "--weight-decay=0.1", "--lr=0.1"]
    result = train(tmp_path, *flags(code, "line", "lines"), "--loss=torch.nn:MSELoss", *options)
    torch.manual_seed(0)
    model, x = nn.Linear(1, 1).double(), torch.linspace(-1, 1, 32).double()[:, None]
    optimizer = torch.optim.AdamW(model.parameters(), 0.1, weight_decay=0.1)
    for _ in range(5):
        optimizer.zero_grad()
        (model(x) - 3 * x - 1).square().mean().backward()
        optimizer.step()
    assert result["test_loss"] == pytest.approx((model(x) - 3 * x - 1).square().mean().item())
    assert result["test_accuracy"] is None


def test_random_transforms_dropout_and_unused_parameters_follow_the_seed_alone(tmp_path, code):
    run = [*flags(code, "Moody"), "--steps=150", "--log-every=5", "--weight-decay=0.1", "--lr=0.02"]
    whole = train(tmp_path / "whole", *run)
    assert whole["test_loss"] < metrics(tmp_path / "whole")[0]["loss"] / 4
    with training(tmp_path / "parts", *run, "--workers=1", ranks=3) as processes:
        wait_for_step(tmp_path / "parts", 10)
        ranks = [psutil.Process(process.pid) for process in processes]
        for process in [worker for rank in ranks for worker in rank.children()] + ranks:
            process.terminate()  # all of them, as SLURM does
        assert exit_codes(processes) == [128 + signal.SIGTERM] * 3
    assert train(tmp_path / "parts", *run, "--workers=2")["test_loss"] == whole["test_loss"]
    assert_ended_like(tmp_path / "parts", whole)


@pytest.mark.parametrize("rule", slow_except(["medoid", "mean", "centered-clipping"], "medoid"))
def test_fsdp_trains_as_ddp_does_and_resumes(tmp_path, code, rule):
    fault = "--clip=0.5" if rule == "mean" else "--fault=noise:chunk=1,scale=9"
    run = [*flags(code), f"--rule={rule}", fault, "--steps=8"]
    ddp = train(tmp_path / "ddp", *run)
    whole = train(tmp_path / "whole", *run, "--fsdp", ranks=3)
    torch.testing.assert_close(weights(tmp_path / "whole"), weights(tmp_path / "ddp"))
    assert whole["test_loss"] == pytest.approx(ddp["test_loss"], rel=1e-5)
    norms = [metrics(tmp_path / name)[-1]["norms"] for name in ("whole", "ddp")]
    assert norms[0] == pytest.approx(norms[1], rel=1e-4)
    train(tmp_path / "halves", *run, "--fsdp", "--steps=3", ranks=3)
    train(tmp_path / "halves", *run, "--fsdp", ranks=3)
    assert_ended_like(tmp_path / "halves", whole)


def test_fsdp_on_a_built_in_model_leaves_no_thread_to_abort_the_exit(tmp_path):
    arguments = ["train", *QUICK, "--fsdp", "--steps=40", "--rule=guard", "--out", tmp_path]
    assert on_ranks(threads_left, 2, arguments, backend=None) == [[]] * 2
    assert summary(tmp_path)["test_accuracy"] > 0.5


def test_own_parts_mix_with_built_in_ones(tmp_path, code, monkeypatch):
    monkeypatch.chdir(code.parent)
    monkeypatch.setattr(sys, "path", list(sys.path))
    mixes = {
        "model": ["--model=own:flat"],
        "data": ["--data=own.py:pictures", "--fault=labels:chunk=0"],
    }
    for name, mix in mixes.items():
        assert cli("train", *QUICK, "--steps=40", *mix, "--out", tmp_path / name) == 0
        assert summary(tmp_path / name)["test_accuracy"] > 0.6


def test_the_seed_decides_a_lazy_layers_weights_on_ones_own_data(code):
    settings = Settings(model=f"{code}:flat", data=f"{code}:pictures", batch_size=8)
    first, again, other = (Task.of(settings.but(seed=s)).model[1].weight for s in (0, 0, 1))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_torchvisions_classifiers_by_name(tmp_path, capsys):
    model = build_model("shufflenet_v2_x0_5", 1, 7, (8, 8))
    assert model(torch.zeros(2, 1, 8, 8)).shape == (2, 7)
    run = ["train", *QUICK, "--model=squeezenet1_1", "--steps=1", "--out", tmp_path]
    assert cli(*run) == 2
    assert "can't take images of 1x8x8; try a larger --image-size" in capsys.readouterr().err
    assert cli(*run, "--image-size=24") == 0


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--model={}:broken", r'own.py:broken failed:\n.*\n +File ".*own.py".*\n.*1 / 0[^F]*Zero'),
        ("--model={}:Nett", "did you mean 'Net'"),
        ("--model={}:three", "must return an nn.Module, not int"),
        ("--model={}", "name the function too"),
        ("--model=nowhere.py:f", "there is no file .*nowhere.py"),
        ("--model=no_such.module:f", "there is no module no_such.module"),
        ("--model=small-cnn", "takes images"),
        ("--data={}:three", r"must return \(train, test\)"),
        ("--data={}:stream", "must have a length"),
        ("--loss=mse", "loss: must be FILE.py:FUNCTION"),
        ("--loss={}:unreduced", r"one value, not shape \(10, 2\)"),
        ("--fault=labels", "has no classes"),
        ("--augment", "transform the data there"),
        ("--momentum=0.9", "momentum is for sgd"),
        ("--fsdp", "needs 2 ranks or more"),
    ],
)
def test_a_mistake_is_named(tmp_path, code, capsys, flag, message):
    assert cli("train", *QUICK, *flags(code), flag.format(code), "--out", tmp_path) == 2
    errors = capsys.readouterr().err
    assert re.search(message, errors)
    assert "dist_medoid/_" not in errors


def test_a_comparison_meets_a_slip_once_before_any_run(tmp_path, code, capsys):
    assert (
        cli("compare", "demo", *QUICK, *flags(code, "line", "data"), "--out", tmp_path / "out") == 2
    )
    errors = capsys.readouterr().err
    assert errors.count("Traceback") == 1
    assert errors.count("own.py:line failed") == 1
    assert not (tmp_path / "out").exists()


def test_an_error_on_one_rank_is_shown_once_and_ends_them_all(tmp_path, code, capfd):
    run = [*flags(code, data="damaged"), "--chunks=2", "--workers=1", "--out", tmp_path]
    assert cli("train", *QUICK, *run, "--ranks=2") == 2
    errors = capfd.readouterr().err
    assert errors.count("Traceback") == 1
    assert errors.count("OSError: sample five") == 1
    assert "lost contact" not in errors
    assert summary(tmp_path)["error"] == (
        "rank 1: own.py:damaged failed: OSError: sample five is damaged"
    )


def test_changed_code_is_refused_and_moved_code_is_not(tmp_path, code, capsys):
    first = shutil.copytree(code.parent, tmp_path / "first") / "own.py"
    run = ["train", *QUICK, "--out", tmp_path / "run"]
    assert cli(*run, *flags(first), "--steps=1") == 0
    assert cli(*run, *flags(code), "--steps=2") == 2
    assert f"model was '{first}:Net'" in capsys.readouterr().err
    first.unlink()
    assert cli(*run, *flags(code), "--steps=2") == 0
    wider = code.read_text().replace("self.drop =", "self.more = block(); self.drop =")
    (first.parent / "elsewhere").mkdir()
    (changed := first.parent / "elsewhere/own.py").write_text(wider)
    (record := tmp_path / "run/settings.json").write_text(
        record.read_text().replace(str(code), str(changed))
    )
    assert cli(*run, *flags(changed), "--steps=3") == 2
    assert "no longer fits the checkpoint" in capsys.readouterr().err


@pytest.mark.slow
def test_the_language_models_comparison_goes_by_loss_and_is_read_without_its_code(tmp_path):
    for name in ("language_model.py", "language_model.toml"):
        shutil.copy(ROOT / "train" / name, tmp_path)
    chosen = ["--seeds=0", "--methods=guard", "--steps=8", "--ranks=1", "--out", tmp_path / "out"]
    assert cli("compare", tmp_path / "language_model.toml", *QUICK, *chosen) == 0
    with (tmp_path / "out/report.csv").open() as file:
        row = next(csv.DictReader(file))
    assert row["rule"] == "guard"
    assert row["test_accuracy_mean"] == ""
    assert float(row["test_loss_mean"]) < 5  # from 5.5

    (tmp_path / "language_model.py").write_text("import os; os._exit(9)")
    for command in ("status", "report"):
        printed = cli_apart(command, tmp_path / "out")
        assert "Test loss" in printed
        assert "Accuracy" not in printed


def test_adamws_default_rate_yields_to_any_that_is_given():
    assert Settings.parse({"optimizer": "adamw"}).lr == 1e-3
    assert Settings.parse({"lr": 0.1} | Settings.partial({"optimizer": "adamw"})).lr == 0.1


@pytest.mark.parametrize("more", slow_except([[], ["--fsdp"]], []), ids=["ddp", "fsdp"])
def test_accumulation_changes_neither_the_chunks_nor_the_steps(tmp_path, code, more):
    options = [*flags(code, "line", "lines"), "--rule=guard", "--steps=4", "--chunks=2", *more]
    options += ["--fault=scale:chunk=1,factor=1.5", "--fault=noise:scale=0.1,tail=9"]
    train(tmp_path / "whole", *options, ranks=2)
    train(tmp_path / "parts", *options, "--accumulate=3", ranks=2)
    for whole, parts in zip(metrics(tmp_path / "whole"), metrics(tmp_path / "parts"), strict=True):
        expected = pytest.approx([whole["loss"], *whole["norms"]], rel=1e-4)
        assert [parts["loss"], *parts["norms"]] == expected
