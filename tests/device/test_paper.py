"""The paper's comparison under torchrun, on ranks that share one device."""

import re
from importlib.util import find_spec

import pytest

from device.devices import each_kind, environment_with, requires
from helpers import metrics, shell, summary

pytestmark = requires("pydantic", "filelock", "sklearn", "matplotlib", "jinja2", "submitit")
MEDOID = "R-SGD-Mini (M=4)"


def compare_paper(kind, out, *flags):
    """With offline W&B, if it is there. Returns the runs' folders, the report and the log."""
    tracking = "offline" if find_spec("wandb") else "off"
    arguments = ["compare", "paper", "--seeds=0", f"--wandb={tracking}", f"--out={out}", *flags]
    environment = environment_with(kind, devices=1)
    result = shell("dist-medoid", *arguments, "--share-gpus", env=environment, timeout=3000)
    folders = [path.parent for path in out.rglob("summary.json")]
    assert len(re.findall(rf"\d {kind} rank", result.stderr)) == len(folders)
    assert [summary(folder)["status"] for folder in folders] == ["finished"] * len(folders)
    if tracking != "off":
        from wandb_files import of_kind, read_records

        assert all(of_kind(read_records(folder), "history") for folder in folders)
    return folders, (out / "report.html").read_text(), result.stderr


@each_kind
@pytest.mark.slow
def test_a_row_runs_under_torchrun_and_is_reported(kind, tmp_path):
    small = ["--data=digits", "--model=small-cnn", "--steps=2", "--ranks=2"]
    (folder,), report, log = compare_paper(kind, tmp_path, *small, f"--methods={MEDOID}")
    assert summary(folder)["ranks"] == 2
    assert "2 ranks share 1 GPU(s), over " in log
    assert MEDOID in report


@each_kind
@pytest.mark.slow
@pytest.mark.timeout(3000)
def test_resnet18_takes_the_same_steps_on_cifar10_compiled_or_not(kind, cifar10, tmp_path):
    pytest.importorskip("torchvision")
    short = [f"--data={cifar10}", "--steps=3", "--eval-samples=100", "--ranks=4"]
    losses = []
    for flag in ("--no-compile", "--compile"):
        (folder,), _, log = compare_paper(kind, tmp_path / flag, *short, flag, "--methods", MEDOID)
        assert "4 ranks share 1 GPU(s), over " in log
        losses.append([row["loss"] for row in metrics(folder)])
    assert len(losses[0]) == 3
    assert losses[1] == pytest.approx(losses[0], rel=0.05)


@pytest.mark.slow
@pytest.mark.timeout(3000)
def test_every_row_trains_resnet18_on_cifar10(cifar10, tmp_path):
    from dist_medoid._app.experiments.comparison import load_comparison

    short = [f"--data={cifar10}", "--steps=3", "--eval-samples=100", "--ranks=4"]
    folders, report, _ = compare_paper("sim", tmp_path, *short)
    methods = load_comparison("paper").methods
    assert [len(metrics(folder)) for folder in folders] == [3] * len(methods)
    assert all(method.name in report for method in methods)


WAITS_FOR_THE_OTHER = """
import pathlib, time, torch

def meet(_, inputs):
    pathlib.Path(f"on-{inputs[0].device}").touch()
    deadline = time.monotonic() + 60 * (inputs[0].device.type == "sim")
    while len(list(pathlib.Path().glob("on-sim*"))) < 2 and time.monotonic() < deadline:
        time.sleep(0.1)

def make():
    model = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(64, 10))
    model.register_forward_pre_hook(meet)
    return model
"""


def test_by_default_runs_fill_the_devices(tmp_path):
    (tmp_path / "model.py").write_text(WAITS_FOR_THE_OTHER)
    arguments = ["compare", "cpu", "--data=digits", "--model=model.py:make", "--steps=2"]
    arguments += ["--methods=SGD", "--seeds", "0", "1", "--eval-samples=20"]
    log = shell("dist-medoid", *arguments, env=environment_with("sim", 2), cwd=tmp_path).stderr
    assert re.findall(r"\[\d/2\] starting .* (\d) sim rank", log) == ["1", "1"]
    assert {path.name for path in tmp_path.glob("on-sim*")} == {"on-sim:0", "on-sim:1"}
