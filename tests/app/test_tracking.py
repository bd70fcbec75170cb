"""Weights & Biases, with the real client offline, by reading back what it wrote."""

import json
import os
import re
import subprocess
import threading

import psutil
import pytest
import wandb

from dist_medoid._app.trainer.settings import Settings
from dist_medoid._app.trainer.tracking import Tracker

from helpers import QUICK, cli, metrics, shell, summary, train, training, wait_until
from ranks import exit_codes
from wandb_files import as_dict, of_kind, read_records


def test_a_run_is_tracked_by_rank_0_and_holds_no_credential(tmp_path, monkeypatch):
    key = "5ec7e7" + "0" * 34
    monkeypatch.setenv("WANDB_API_KEY", key)
    result = train(
        tmp_path, "--steps=20", "--wandb=offline", "--clip=0.1", "--fault=nan:chunk=1", ranks=3
    )
    records = read_records(tmp_path)
    config = as_dict(of_kind(records, "run")[0].config.update)
    assert config["rule"] == "medoid"
    assert config["clip"] == 0.1
    assert config["chunks"] == 3
    *history, table = (as_dict(record.item) for record in of_kind(records, "history"))
    assert table["incidents.nrows"] == 5  # three, their repeats, and the suspect
    for theirs, ours in zip(history, metrics(tmp_path), strict=True):
        assert all(theirs[key] == ours[key] for key in ("step", "loss", "selected", "clip_rate"))
        assert theirs["scores/0"] == ours["scores"][0]
        assert theirs["rejected/1"] == 1
    assert history[-1]["suspects/1"] == 1
    assert history[-1]["test_accuracy"] == result["test_accuracy"]
    assert "step" in {metric.step_metric for metric in of_kind(records, "metric")}
    final = as_dict(item for record in of_kind(records, "summary") for item in record.update)
    assert final["weights_sha256"] == result["weights_sha256"]
    assert not [p for p in tmp_path.rglob("*") if p.is_file() and key.encode() in p.read_bytes()]


@pytest.mark.slow
def test_a_comparison_is_one_group_with_a_final_table(tmp_path):
    out = tmp_path / "study"
    chosen = ["--methods", "medoid", "--conditions", "clean", "--seeds", "0", "1"]
    assert (
        cli(
            "compare",
            "demo",
            *chosen,
            *QUICK,
            "--steps=2",
            "--ranks=1",
            "--wandb=offline",
            "--out",
            out,
        )
        == 0
    )
    wandb.teardown()  # as at a process's exit: some versions flush only then
    folders = [*sorted(out.glob("clean/medoid/*")), out]
    runs = [of_kind(read_records(folder), "run")[0] for folder in folders]
    assert {run.run_group for run in runs} == {"study"}
    names = ["medoid, clean, seed 0", "medoid, clean, seed 1", "report"]
    assert [run.display_name for run in runs] == names
    (path,) = out.glob("wandb/offline-run-*/files/media/table/results*.json")
    table = json.loads(path.read_text())
    row = dict(zip(table["columns"], *table["data"], strict=True))
    accuracies = [summary(folder)["test_accuracy"] for folder in folders[:2]]
    assert row["test_accuracy_mean"] == pytest.approx(sum(accuracies) / 2)


def test_a_stopped_run_is_not_finished_and_its_steps_go_on(tmp_path):
    run = ["--steps=200", "--wandb=offline", "--log-every=5"]
    with training(tmp_path, *run) as processes:
        wait_until(lambda: list(tmp_path.glob("wandb/offline-run-*")))
        processes[0].terminate()
        assert exit_codes(processes) == [143]
    train(tmp_path, *run)
    sessions = [read_records(tmp_path, index) for index in (0, 1)]
    assert [of_kind(records, "exit")[0].exit_code for records in sessions] == [143, 0]
    assert [len(of_kind(records, "preempting")) for records in sessions] == [1, 0]
    assert of_kind(sessions[1], "run")[0].resume
    rows = [as_dict(row.item) for records in sessions for row in of_kind(records, "history")]
    assert [row["step"] for row in rows if "loss" in row] == list(range(1, 201))


def test_nothing_is_lost_if_the_signal_ends_wandbs_service_too(tmp_path):
    with training(tmp_path, "--steps=100000", "--wandb=offline", "--log-every=1") as (rank,):
        wait_until(lambda: any(p.stat().st_size > 7 for p in tmp_path.glob("wandb/*/*.wandb")))
        for process in [ours := psutil.Process(rank.pid), *ours.children(recursive=True)]:
            process.terminate()  # as SLURM does
        assert exit_codes([rank]) == [143]
    sessions = [read_records(tmp_path, index) for index in (0, 1)]
    rows = [as_dict(row.item) for records in sessions for row in of_kind(records, "history")]
    assert {row["step"] for row in rows if "loss" in row} == {r["step"] for r in metrics(tmp_path)}
    assert len(of_kind(sessions[1], "preempting")) == 1
    assert of_kind(sessions[1], "exit")[0].exit_code == 143


def test_a_diverged_run_raises_an_alert_and_shows_as_failed(tmp_path):
    result = train(tmp_path, "--steps=2", "--wandb=offline", "--rule=SGD", "--fault=nan")
    assert result["status"] == "diverged"
    records = read_records(tmp_path)
    assert [alert.title for alert in of_kind(records, "alert")] == ["The run has diverged"]
    assert of_kind(records, "exit")[0].exit_code == 1


def test_a_sweeps_agent_can_drive_it(tmp_path):
    """With the command and the variables that the real agent would give."""
    from wandb.sdk.launch.sweeps.utils import create_sweep_command_args

    trial = {"batch_size": 32, "lr": 1e-05, "bf16": False, "augment": True, "clip": None}
    trial |= {"fault": ["spike:rate=0.5"], "steps": 2, "eval_samples": 50, "device": "cpu"}
    order = {"args": {key: {"value": value} for key, value in trial.items()}}
    agent = {"WANDB_SWEEP_ID": "s1", "WANDB_RUN_ID": "r1", "WANDB_PROJECT": "mine"}
    environment = os.environ | agent | {"WANDB_MODE": "offline"}
    flags = create_sweep_command_args(order)["args"]
    shell("dist-medoid", "train", *flags, env=environment, cwd=tmp_path)
    (run,) = of_kind(read_records(tmp_path / "runs/sweep-s1/r1"), "run")
    assert run.run_id == "r1"
    assert run.sweep_id == "s1"
    assert run.project == "mine"
    assert {key: as_dict(run.config.update)[key] for key in trial} == trial


def test_a_report_sends_a_single_run_and_with_no_key_records_offline(tmp_path, monkeypatch):
    out = tmp_path / "my run"
    train(out, "--steps=3")
    monkeypatch.delenv("WANDB_API_KEY", raising=False)
    monkeypatch.setenv("NETRC", str(tmp_path / "no-netrc"))
    printed = shell("dist-medoid", "report", out, "--wandb=online").stderr
    history = [as_dict(row.item) for row in of_kind(read_records(out), "history")]
    assert [row["loss"] for row in history[:3]] == [row["loss"] for row in metrics(out)]
    assert any(key.startswith("results") for key in history[3])
    (paths,) = re.findall("has no key.*wandb sync (.*)", printed)
    found = subprocess.check_output(f"printf '%s\\n' {paths}", shell=True, text=True)
    assert found.splitlines() == list(map(str, out.glob("wandb/offline-run-*")))


def test_it_is_off_unless_asked_for(tmp_path):
    train(tmp_path, "--steps=1")
    assert not (tmp_path / "wandb").exists()


def test_a_client_that_fails_does_not_stop_training(tmp_path, capsys):
    flags = ["--wandb=offline", "--wandb-project=not/allowed", "--steps=3", "--out", tmp_path]
    assert cli("train", *QUICK, *flags) == 0
    assert "W&B tracking has stopped" in capsys.readouterr().err
    assert len(metrics(tmp_path)) == 3


def test_a_service_that_is_ended_as_it_starts_costs_no_step(tmp_path, monkeypatch):
    def fail_once(**_):
        monkeypatch.undo()
        raise RuntimeError("wandb-core exited with code 128")

    monkeypatch.setattr(wandb, "init", fail_once)
    tracker = Tracker(Settings(wandb="offline", out=tmp_path), "id")
    tracker.log([{"step": 1}])
    tracker.close(128 + 15)
    assert [as_dict(row.item)["step"] for row in of_kind(read_records(tmp_path), "history")] == [1]


def test_a_client_that_stalls_holds_nothing_up(tmp_path, monkeypatch):
    released = threading.Event()
    monkeypatch.setattr(wandb, "init", lambda **_: released.wait())
    tracker = Tracker(Settings(wandb="offline", out=tmp_path), "id")
    tracker.log([{"step": 1}])
    tracker.close(patience=0.1)
    assert tracker._thread.is_alive()
    released.set()
    tracker._thread.join()
