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
