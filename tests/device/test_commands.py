"""The trainer, the doctor and the launchers, unpatched, on the simulated device."""

import json
import re
from unittest import mock

import pytest
import torch

from dist_medoid._app.doctor.set_ups import STOCK, SetUp
from dist_medoid._app.experiments.comparison import load_comparison
from dist_medoid._app.launch.cluster import Cluster
from dist_medoid._app.trainer.ranks import choose_device

from device.devices import environment_with, on_devices
from helpers import assert_ended_like, cli, metrics, shell, summary
from wandb_files import of_kind, read_records

SHORT = ["--batch-size=24", "--threads=1", "--eval-samples=20", "--device=gpu"]


def command(_device, *arguments):
    return cli(*arguments)


def train(out, *flags, ranks=3, code=0):
    arguments = ["train", *SHORT, f"--out={out}", *flags]
    assert on_devices(command, ranks, *arguments, backend=None) == [code] * ranks


def incidents(out):
    return list(map(json.loads, (out / "incidents/incidents.jsonl").read_text().splitlines()))


@pytest.mark.parametrize(
    "fault", ["scale", "spike:rate=1", "nan", "bitflip:bit=30,count=20", "noise:scale=1e3,tail=9"]
)
def test_a_faulty_chunk_is_rejected(fault, tmp_path):
    spec = f"--fault={fault}{',' if ':' in fault else ':'}chunk=1,start=2"
    train(tmp_path, spec, "--rule=guard", "--chunks=3", "--steps=3", ranks=1)
    assert [row["rejected"] for row in metrics(tmp_path)] == [[], [1], [1]]
    assert summary(tmp_path)["status"] == "finished"


def test_wrong_labels_give_the_losses_that_they_do_on_a_cpu(tmp_path):
    flags, losses = ["--fault=labels:chunk=1", "--chunks=3", "--steps=3", "--augment"], {}
    for device in ("gpu", "cpu"):
        train(tmp_path / device, *flags, f"--device={device}", ranks=1)
        losses[device] = [row["loss"] for row in metrics(tmp_path / device)]
    assert losses["gpu"] == pytest.approx(losses["cpu"], rel=1e-4)


def test_an_audit_convicts_the_faulty_device(tmp_path):
    flags = ["--rule=guard", "--steps=12", "--audit-every=2", "--on-suspect=raise"]
    train(tmp_path, *flags, "--fault=device:rank=2,start=4,error=0.01", code=3)
    assert [(i["rank"], i["cause"]) for i in incidents(tmp_path) if i["cause"]] == [(2, "device")]


@pytest.mark.parametrize(
    "flags",
    [["--rule=medoid", "--bf16", "--augment"], ["--rule=guard", "--fsdp", "--optimizer=adamw"]],
    ids=["DDP", "FSDP"],
)
def test_a_resumed_run_ends_on_the_same_bits(flags, tmp_path):
    flags = [*flags, "--fault=noise:scale=0.1"]  # which draws from the device's generator
    train(tmp_path / "whole", *flags, "--steps=4")
    for steps in (2, 4):
        train(tmp_path / "resumed", *flags, f"--steps={steps}")
    assert_ended_like(tmp_path / "resumed", summary(tmp_path / "whole"))


def choices(_device):
    with mock.patch.dict("os.environ", LOCAL_RANK="11"):
        chosen = [str(choose_device(wanted)) for wanted in ("auto", "gpu", "cpu")]
    return chosen, torch.accelerator.current_device_index()


def test_auto_and_gpu_take_any_accelerator_and_a_slurm_job_with_gpus_insists_on_one():
    assert on_devices(choices, 1, backend=None) == [(["sim:3", "sim:3", "cpu"], 3)]
    assert Cluster(gpus_per_node=1).device_for("auto") == "gpu"


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without CUDA")
def test_cuda_is_not_any_accelerator(tmp_path):
    train(tmp_path, "--device=cuda", ranks=1, code=2)


def test_apples_gpu_is_left_alone():
    with mock.patch.object(torch.accelerator, "current_accelerator") as accelerator:
        accelerator.return_value = torch.device("mps")
        assert choose_device("auto") == torch.device("cpu")


def doctor(_device, out):
    """On one set-up of each kind, timed briefly. test_gpus.py has the whole of it."""
    few = [SetUp("guard", STOCK), SetUp("medoid", "sharded")]
    with (
        mock.patch("dist_medoid._app.doctor.examine.set_ups", return_value=few),
        mock.patch("dist_medoid._app.doctor.timing._GPU_BURST", 1),
    ):
        return cli("doctor", "--out", out)


def test_the_doctor_passes_it(tmp_path):
    assert on_devices(doctor, 3, tmp_path, backend=None) == [0] * 3
    report = (tmp_path / "doctor.txt").read_text()
    assert all(text in report for text in ("simccl", "3 x Simulated device", "All passed"))


def compare_paper(out, *flags):
    """Under torchrun, with offline W&B. Returns the runs' folders."""
    arguments = ["compare", "paper", "--seeds=0", "--wandb=offline", f"--out={out}", *flags]
    result = shell("dist-medoid", *arguments, env=environment_with("sim"), timeout=3000)
    folders = [path.parent for path in out.rglob("summary.json")]
    assert len(re.findall(r"\d sim rank", result.stderr)) == len(folders)
    for folder in folders:
        assert summary(folder)["status"] == "finished"
        assert len(of_kind(read_records(folder), "history")) >= 1
    return folders, (out / "report.html").read_text()


def test_a_row_of_the_paper_runs_under_torchrun_and_is_reported(tmp_path):
    small = ["--data=digits", "--model=small-cnn", "--steps=2", "--ranks=1"]
    folders, report = compare_paper(tmp_path, *small, "--methods=R-SGD-Mini (M=4)")
    assert [summary(folder)["ranks"] for folder in folders] == [1]
    assert "R-SGD-Mini (M=4)" in report


@pytest.mark.slow
@pytest.mark.timeout(3000)
def test_every_row_of_the_paper_trains_resnet18_on_cifar10(cifar10, tmp_path):
    short = [f"--data={cifar10}", "--steps=3", "--eval-samples=100", "--ranks=4"]
    folders, report = compare_paper(tmp_path, *short)
    methods = load_comparison("paper").methods
    assert [len(metrics(folder)) for folder in folders] == [3] * len(methods)
    assert all(method.name in report for method in methods)
