"""The trainer, the doctor and the launchers, unpatched, on a device."""

import json
import os
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn

from dist_medoid._app.doctor.set_ups import STOCK, SetUp
from dist_medoid._app.trainer import gpu_sharing
from dist_medoid._app.trainer.ranks import choose_device

from device.devices import each_kind, environment_with, on_devices, requires
from grids import slow_except
from helpers import ROOT, assert_ended_like, cli, metrics, shell, summary

pytestmark = requires("pydantic", "filelock", "sklearn", "tqdm")
SHORT = ["--batch-size=24", "--threads=1", "--eval-samples=20", "--device=gpu"]


def command(_device, *arguments):
    return cli(*arguments)


def train(kind, out, *flags, ranks=3, code=0):
    arguments = ["train", *SHORT, "--share-gpus", f"--out={out}", *flags]
    assert on_devices(command, ranks, *arguments, kind=kind, in_a_group=False) == [code] * ranks


def incidents(out):
    return list(map(json.loads, (out / "incidents/incidents.jsonl").read_text().splitlines()))


@pytest.mark.parametrize(
    "fault", ["scale", "spike:rate=1", "nan", "bitflip:bit=30,count=20", "noise:scale=1e3,tail=9"]
)
@each_kind
def test_a_faulty_chunk_is_rejected(kind, fault, tmp_path):
    spec = f"--fault={fault}{',' if ':' in fault else ':'}chunk=1,start=2"
    train(kind, tmp_path, spec, "--rule=guard", "--chunks=3", "--steps=3", ranks=1)
    assert [row["rejected"] for row in metrics(tmp_path)] == [[], [1], [1]]
    assert summary(tmp_path)["status"] == "finished"


@each_kind
def test_wrong_labels_give_the_losses_that_they_do_on_a_cpu(kind, tmp_path):
    flags, losses = ["--fault=labels:chunk=1", "--chunks=3", "--steps=3", "--augment"], {}
    for device in ("gpu", "cpu"):
        train(kind, tmp_path / device, *flags, f"--device={device}", ranks=1)
        losses[device] = [row["loss"] for row in metrics(tmp_path / device)]
    assert losses["gpu"] == pytest.approx(losses["cpu"], rel=1e-4)


@each_kind
def test_an_audit_names_the_faulty_device(kind, tmp_path):
    flags = ["--rule=guard", "--steps=12", "--audit-every=2", "--on-suspect=raise"]
    train(kind, tmp_path, *flags, "--fault=device:rank=2,start=4,error=0.01", code=3)
    assert [(i["rank"], i["cause"]) for i in incidents(tmp_path) if i["cause"]] == [(2, "device")]


@pytest.mark.parametrize(
    "flags",
    slow_except(
        [
            ["--rule=medoid", "--bf16", "--augment"],
            ["--rule=guard", "--fsdp", "--optimizer=adamw"],
            ["--fp16"],
        ],
        ["--rule=medoid", "--bf16", "--augment"],
    ),
    ids=["DDP", "FSDP", "float16"],
)
@each_kind
def test_a_resumed_run_ends_on_the_same_bits(kind, flags, tmp_path):
    flags = [*flags, "--fault=noise:scale=0.1"]  # which draws from the device's generator
    train(kind, tmp_path / "whole", *flags, "--steps=4")
    for steps in (2, 4):
        train(kind, tmp_path / "resumed", *flags, f"--steps={steps}")
    assert_ended_like(tmp_path / "resumed", summary(tmp_path / "whole"))


@each_kind
@pytest.mark.parametrize("ranks", slow_except([1, 3], 1))
def test_float16_backs_off_from_overflows_and_clips_and_disturbs_as_float32_does(
    kind, ranks, tmp_path
):
    flags = ["--chunks=3", "--steps=12", "--clip=1", "--lr=1e-9", "--fault=noise:scale=30,tail=99"]
    for name, precision in {"half": ["--fp16"], "whole": []}.items():
        train(kind, tmp_path / name, *flags, *precision, ranks=ranks)
    half, whole = (metrics(tmp_path / name)[-1] for name in ("half", "whole"))
    assert half["norms"] == pytest.approx(whole["norms"], rel=0.01)
    assert half["clipped"]
    huge = ["--fp16", "--chunks=3", "--steps=12", "--model", f"{__file__}:overflowing"]
    train(kind, tmp_path / "huge", *huge, "--lr=1e-6", ranks=ranks)
    skipped = [row["skipped"] for row in metrics(tmp_path / "huge")]
    assert skipped[0]
    assert not skipped[-1]


def overflowing():
    """Its first layer's gradient is beyond float16 at a scaler's first scale."""
    model = nn.Sequential(nn.Flatten(), nn.Linear(64, 16), nn.Linear(16, 10))
    model[2].weight.data *= 100
    return model


@each_kind
def test_a_compiled_run_takes_the_steps_of_an_eager_one(kind, tmp_path):
    flags, losses = ["--chunks=3", "--steps=3", "--fault=scale:chunk=1", "--audit-every=2"], []
    for name, more in {"eager": [], "compiled": ["--compile", "--cudnn-benchmark"]}.items():
        train(kind, tmp_path / name, *flags, *more)
        losses.append([row["loss"] for row in metrics(tmp_path / name)])
    assert losses[1] == pytest.approx(losses[0], rel=1e-3)
    assert all(1 in row["rejected"] for row in metrics(tmp_path / "compiled"))


def choices(_device):
    with mock.patch.dict("os.environ", LOCAL_RANK="11"):
        chosen = [str(choose_device(wanted)) for wanted in ("auto", "gpu", "cpu")]
    return chosen, torch.accelerator.current_device_index()


def test_auto_and_gpu_take_any_accelerator_and_a_slurm_job_with_gpus_insists_on_one():
    assert on_devices(choices, 1, in_a_group=False) == [(["sim:3", "sim:3", "cpu"], 3)]
    from dist_medoid._app.launch.cluster import Cluster

    assert Cluster(gpus_per_node=1).device_for("auto") == "gpu"


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without CUDA")
def test_cuda_is_not_any_accelerator(tmp_path):
    train("sim", tmp_path, "--device=cuda", ranks=1, code=2)


def test_apples_gpu_is_left_alone():
    with mock.patch.object(torch.accelerator, "current_accelerator") as accelerator:
        accelerator.return_value = torch.device("mps")
        assert choose_device("auto") == torch.device("cpu")


def doctor(_device, out):
    """On one set-up of each kind, timed briefly. A slow test has the whole of it."""
    few = [SetUp("guard", STOCK), SetUp("medoid", "sharded")]
    with (
        mock.patch("dist_medoid._app.doctor.examine.set_ups", return_value=few),
        mock.patch("dist_medoid._app.doctor.timing._GPU_BURST", 1),
    ):
        return cli("doctor", "--out", out)


@each_kind
@pytest.mark.slow
def test_the_doctor_passes_it(kind, tmp_path):
    assert on_devices(doctor, 3, tmp_path, kind=kind, in_a_group=False) == [0] * 3
    report = (tmp_path / "doctor.txt").read_text()
    assert "All passed" in report
    assert kind == "cuda" or all(text in report for text in ("simccl", "3 x Simulated device"))


def run(kind, *arguments):
    """On ranks that share one device."""
    device = "--device=cuda" if kind == "cuda" else "--device=gpu"
    return shell("dist-medoid", *arguments, device, env=environment_with(kind, devices=1)).stdout


@each_kind
@pytest.mark.slow
def test_the_trainer_and_the_whole_doctor_on_one_device(kind, tmp_path):
    flags = ["--ranks=2", "--share-gpus", "--chunks=4", "--bf16", "--augment", "--steps=150"]
    run(kind, "train", *flags, "--out", tmp_path)
    assert summary(tmp_path)["test_accuracy"] > 0.8
    report = run(kind, "doctor", "--ranks=3")
    assert "3 ranks share 1 GPU(s)" in report
    assert "All passed" in report


@each_kind
@pytest.mark.slow
@requires("matplotlib", "jinja2", "submitit")
@pytest.mark.parametrize("sharding", ["--fsdp", "--no-fsdp"])
def test_the_trainer_on_a_model_of_ones_own(kind, sharding, tmp_path):
    flags = ["--ranks=2", "--share-gpus", "--chunks=2", sharding, "--workers=2"]
    one = ["--methods=guard", "--conditions=spikes", "--seeds=0", "--out", tmp_path]
    run(kind, "compare", ROOT / "train/language_model.toml", *flags, *one)
    assert summary(tmp_path / "spikes/guard/seed-0")["test_loss"] < 2


def on_one_device(_device, backend, *arguments):
    os.environ[gpu_sharing.BACKEND_VARIABLE] = backend
    os.environ.pop("NCCL_HOSTID", None)
    with mock.patch("dist_medoid._app.console._SECONDS_TO_LEAVE_IT_TO_THE_FIRST", 0):
        return cli(*arguments)


def test_ranks_share_a_device_only_if_asked_and_end_on_the_same_bits_over_either_backend(tmp_path):
    train("sim", tmp_path / "apart", "--steps=3")
    for backend, flag, code in [
        ("simccl", "--no-share-gpus", 2),
        ("simccl", "--share-gpus", 0),
        ("gloo", "--share-gpus", 0),
    ]:
        arguments = backend, "train", *SHORT, "--steps=3", flag, f"--out={tmp_path / backend}"
        assert on_devices(on_one_device, 3, *arguments, in_a_group=False, on_one=True) == [code] * 3
    for backend in ("simccl", "gloo"):
        assert_ended_like(tmp_path / backend, summary(tmp_path / "apart"))


def without_posing_as_hosts(_device):
    os.environ.pop("NCCL_HOSTID", None)
    with pytest.raises(dist.DistBackendError, match="Duplicate GPU"):
        dist.init_process_group("simccl")


def test_the_simulator_refuses_two_ranks_on_a_device_as_nccl_does():
    on_devices(without_posing_as_hosts, 3, in_a_group=False, on_one=True)


@pytest.mark.parametrize("trial", ["raise RuntimeError", "import time; time.sleep(600)"])
def test_gloo_takes_over_from_a_backend_that_fails_or_hangs_in_its_trial(trial, monkeypatch):
    monkeypatch.delenv(gpu_sharing.BACKEND_VARIABLE, raising=False)
    monkeypatch.setattr(gpu_sharing, "_TRIAL", trial)
    monkeypatch.setattr(gpu_sharing, "_TRIAL_SECONDS", 0.5)
    gpu_sharing._passes_trial.cache_clear()
    assert gpu_sharing.backend_for_sharing(torch.device("cuda", 0), "nccl") == "gloo"
    gpu_sharing._passes_trial.cache_clear()
