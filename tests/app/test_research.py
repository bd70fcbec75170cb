"""A researcher's way through the product: an own rule, a sweep, several jobs, and the results."""

import csv
import json
import os
import re
import shutil
import signal
import subprocess

import psutil
import pytest

import dist_medoid
from dist_medoid import experiments

from grids import slow_except
from helpers import (
    BIN,
    QUICK,
    assert_ended_like,
    cli,
    is_alive,
    metrics,
    summary,
    train,
    wait_until,
)
from manual import write_the_study
from wandb_files import as_dict, of_kind, read_records

SMALL = {"batch_size": 32, "eval_samples": 50, "device": "cpu", "threads": 1}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    command = [BIN / "dist-medoid", "compare", write_the_study(folder), *QUICK, "--steps=4"]
    flags = ["--jobs=2", "--wandb=offline", "--out", folder / "out"]
    result = subprocess.run([*command, *flags], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    (folder / "log").write_text(result.stderr)
    return folder


def lines_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_two_jobs_take_each_run_once_and_say_how_long_is_left(study):
    log = (study / "log").read_text()
    assert sorted(map(int, re.findall(r"\[(\d+)/10\] starting", log))) == list(range(1, 11))
    assert len(re.findall(r"seed \d; about \d\d:\d\d left in all", log)) >= 6


def test_a_run_of_an_own_rule_ends_as_it_does_alone_on_ranks_and_resumed(study, tmp_path):
    flags = [f"--rule={study}/rules.py:least_norm", "--clip=10", "--seed=1", "--chunks=4"]
    flags.append("--fault=sample-noise:alpha=1,scale=20")
    for steps in (2, 4):
        train(tmp_path, *flags, f"--steps={steps}", ranks=2)
    (folder,) = study.glob("out/cauchy/least-norm-clip-10-*/seed-1")
    assert_ended_like(tmp_path, summary(folder))
    assert all(row["norms"][row["selected"]] == min(row["norms"]) for row in metrics(folder))


def test_the_results_can_be_taken_away(study):
    out, records = study / "out", experiments.load(study / "out", metrics=True)
    lines = lines_of(out / "runs.csv")
    assert [line["clip"] for line in lines[:5]] == ["", "1.0", "10.0", "1.0", "10.0"]
    assert [float(line["test_loss"]) for line in lines] == [r["test_loss"] for r in records]
    assert {(r["status"], len(r["metrics"]), r["steps"]) for r in records} == {("finished", 4, 4)}
    assert r"least norm (clip=10) & " in (out / "report.tex").read_text()
    for name in ("sweep-clip-cauchy", "cauchy-test-accuracy"):
        width = re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", (out / f"plots/{name}.pdf").read_bytes())
        assert float(width[1]) == 3.5 * 72


def test_wandb_has_each_runs_method_and_condition_and_the_plots(study):
    (folder,) = study.glob("out/cauchy/r-csgd-mini-clip-1-*/seed-0")
    config = as_dict(of_kind(read_records(folder), "run")[0].config.update)
    assert config["method"] == "R-CSGD-Mini (clip=1)"
    assert config["condition"] == "Cauchy"
    assert list(study.glob("out/wandb/offline-run-*/files/media/images/plots/sweep-clip-*.png"))


def test_some_methods_leave_the_csv_files_whole(study, tmp_path):
    assert cli("report", study / "out", "--methods", "least norm", "--out", tmp_path) == 0
    assert "SGD" not in (tmp_path / "report.tex").read_text()
    assert len(lines_of(tmp_path / "report.csv")) == 5
    assert len(lines_of(tmp_path / "runs.csv")) == 10


def test_several_folders_pool_further_seeds_and_keep_other_twins_apart(study, tmp_path, capsys):
    (first := tmp_path / "first").mkdir()
    shutil.copytree(study / "out/cauchy/sgd", first / "cauchy/sgd")
    manifest = json.loads((study / "out/comparison.json").read_text())
    manifest["runs"] = [run for run in manifest["runs"] if run["method"] == "SGD"]
    (first / "comparison.json").write_text(json.dumps(manifest))
    given = SMALL | {"steps": 4, "methods": ["SGD"], "seeds": [5], "ranks": 1}
    (record,) = experiments.compare(study / "study.toml", **given, out=tmp_path / "more")
    assert record["seed"] == 5
    assert record["status"] == "finished"
    assert cli("report", first, tmp_path / "more", "--out", tmp_path / "all") == 0
    assert [(r["method"], r["runs"]) for r in lines_of(tmp_path / "all/report.csv")] == [
        ("SGD", "3")
    ]

    twin = shutil.copytree(first, tmp_path / "twin")
    for path in twin.rglob("summary.json"):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"ranks": 4}))
    capsys.readouterr()
    assert cli("report", first, twin, "--out", tmp_path / "all") == 0
    assert re.search(r"Time \(s\) +Ranks.*\nSGD \[first\].*\nSGD \[twin\]", capsys.readouterr().out)


def test_a_notebook_gets_a_record_or_an_error_and_never_an_exit(tmp_path):
    record = experiments.train(**SMALL, rule="R-SGD-Mini", steps=1, out=tmp_path)
    assert record["rule"] == "medoid"
    assert record["status"] == "finished"
    assert record["skipped_steps"] == 0
    assert experiments.load(tmp_path) == [record]
    assert dist_medoid.theory.min_chunks(p=1.5, gamma=0.4, theta=0.5) == 7
    for call, message in [
        (lambda: experiments.train(clipp=1), "did you mean 'clip'"),
        (lambda: experiments.train(rule=dist_medoid.GradientRule(sum)), "name the rule"),
        (lambda: experiments.train(**SMALL, lr=1, out=tmp_path), "lr was 0.1"),
        (lambda: experiments.compare("demo", jobs=0), "jobs must be"),
        (lambda: experiments.load(tmp_path / "nothing"), "holds no comparison"),
    ]:
        with pytest.raises(experiments.UserError, match=message):
            call()


def test_a_summary_that_an_earlier_release_wrote_for_one_step_opens(tmp_path):
    experiments.train(**SMALL, steps=1, out=tmp_path)
    (tmp_path / "summary.json").write_text(json.dumps(summary(tmp_path) | {"skipped_steps": False}))
    assert experiments.load(tmp_path)[0]["status"] == "finished"


def test_the_tail_index_is_in_the_summary_and_the_report(tmp_path, capsys):
    noise = "sample-noise:alpha=1,scale=100"
    record = experiments.train(**SMALL, fault=noise, chunks=8, lr=1e-3, steps=160, out=tmp_path)
    assert record["tail_index_low"] < record["tail_index"] < record["tail_index_high"] < 2
    assert metrics(tmp_path)[-1]["tail_index"] == record["tail_index"]
    assert cli("report", tmp_path) == 0
    assert "The noise has infinite variance" in capsys.readouterr().out
    assert list(tmp_path.glob("plots/*-tails.pdf"))


@pytest.mark.parametrize(
    ("body", "message"),
    slow_except(
        [("1 / 0", r"bad failed: ZeroDivisionError: .* \(bad.py:2\)"), ("g", "one value a column")],
        ("g", "one value a column"),
    ),
)
def test_a_rule_that_fails_stops_all_ranks_with_one_error(tmp_path, capfd, body, message):
    (rule := tmp_path / "bad.py").write_text(
        f"import dist_medoid\nbad = dist_medoid.GradientRule(lambda g: {body})"
    )
    assert cli("train", *QUICK, "--ranks=2", f"--rule={rule}:bad", "--out", tmp_path / "out") == 2
    printed = capfd.readouterr().err
    assert len(re.findall(f"at step 1, .*{message}", printed)) == 1, printed
    assert "Traceback" not in printed
    assert re.search(message, summary(tmp_path / "out")["error"])


@pytest.mark.slow
def test_ctrl_c_saves_every_job_and_the_same_command_resumes_them(tmp_path):
    (path := tmp_path / "study.toml").write_text("seeds = [0, 1]\nmethods = [{name = 'medoid'}]")
    flags = ["--jobs=2", "--steps=100000", "--log-every=1", "--out", tmp_path]
    folders = [tmp_path / f"clean/medoid/seed-{seed}" for seed in (0, 1)]
    reached = [0, 0]
    for stop in (signal.SIGINT, signal.SIGKILL):
        command = [BIN / "dist-medoid", "compare", path, *QUICK, *flags]
        with subprocess.Popen(command, start_new_session=True) as launcher:
            goals = [(folder, 3 + step) for folder, step in zip(folders, reached, strict=True)]
            wait_until(lambda goals=goals: all(len(metrics(f)) >= step for f, step in goals))
            everyone = psutil.Process(launcher.pid).children(recursive=True)
            os.killpg(launcher.pid, stop)  # as a terminal does
        wait_until(lambda everyone=everyone: not any(map(is_alive, everyone)))
        if stop == signal.SIGINT:
            assert launcher.returncode == 130
            reached = [len(metrics(folder)) for folder in folders]
            saved = [[int(p.stem[5:]) for p in f.glob("checkpoints/*.pt")] for f in folders]
            assert saved == [[step] for step in reached]
    for folder in folders:
        steps = [row["step"] for row in metrics(folder)]
        assert steps == list(range(1, len(steps) + 1))
