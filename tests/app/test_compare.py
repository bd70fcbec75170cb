"""Comparisons and their reports."""

import csv
import json
import os
import re
import shutil
import statistics
import subprocess
import time
from html.parser import HTMLParser

import psutil
import pytest
import torch
from scipy.stats import ttest_rel

from dist_medoid._app.experiments.comparison import load_comparison, slug
from dist_medoid._app.experiments.settings import SyntheticSettings
from dist_medoid._app.experiments.synthetic import gradient, simulate

from helpers import BIN, assert_ended_like, cli, shell, summary, train

AWKWARD = r"=1+1 <script>a|b</script> $\x$"
STUDY = f"""
seeds = [0, 1]
ranks = 1

[settings]
steps = 20
batch_size = 32
device = "cpu"

[[methods]]
name = '{AWKWARD}'

[[methods]]
name = "mean"

[[conditions]]
name = "../NaN"
fault = "nan:chunk=0"
"""


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    (folder / "study.toml").write_text(STUDY)
    assert cli("compare", folder / "study.toml", "--out", folder / "out") == 0
    return folder


@pytest.fixture
def study(finished, tmp_path):
    """A copy, which also shows that a comparison's folder may be moved."""
    return shutil.copytree(finished, tmp_path / "moved")


def table(out):
    with (out / "report.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_the_demo_preset_shows_the_mean_fail_and_our_rules_hold(tmp_path):
    (tmp_path / "train.py").write_text("raise SystemExit('a file of the user')")
    printed = shell("dist-medoid", "compare", "demo", cwd=tmp_path).stdout
    assert "chunk 0 (rank 0) suspect" in printed
    accuracy = [float(row["test_accuracy_mean"] or 0) for row in table(tmp_path / "runs/demo")]
    assert [value > 0.85 for value in accuracy] == [True] * 4 + [False, False, True, True]
    assert max(accuracy[4:6]) < 0.3
    mean, guard = (summary(tmp_path / f"runs/demo/clean/{m}/seed-0") for m in ("mean", "guard"))
    assert guard["weights_sha256"] == mean["weights_sha256"]
    assert (tmp_path / "runs/demo/plots/overview.pdf").exists()
    assert summary(tmp_path / "runs/demo/clean/medoid/seed-0")["ranks"] == 4


@pytest.mark.slow
def test_runs_share_their_ranks_and_end_as_they_would_alone(tmp_path):
    (tmp_path / "study.toml").write_text("""
        ranks = 2
        seeds = [0, 1]
        settings = {steps = 6, batch_size = 32, eval_samples = 50, device = "cpu", chunks = 2}
        methods = [{name = "a", rule = "guard", threads = 2}, {name = "b", chunks = 4}]
    """)
    command = [BIN / "dist-medoid", "compare", tmp_path / "study.toml", "--out", tmp_path]
    ranks = set()
    with subprocess.Popen(command, env=os.environ | {"OMP_NUM_THREADS": "1"}) as launcher:
        while launcher.poll() is None:
            ranks.update(psutil.Process(launcher.pid).children())
            time.sleep(0.2)
            if (tmp_path / "clean/b/seed-1/summary.json").exists():
                break
    assert launcher.returncode == 0
    assert len(ranks) == 2
    for name, flags in {"a": ["--rule=guard", "--threads=2"], "b": ["--chunks=4"]}.items():
        alone = train(tmp_path / name, "--steps=6", "--seed=1", *flags, ranks=2)
        assert_ended_like(tmp_path / f"clean/{name}/seed-1", alone)
    assert '"threads": 1' in (tmp_path / "clean/b/seed-1/settings.json").read_text()


def test_the_table_has_mean_and_deviation_and_marks_divergence(study):
    medoid, mean = table(study / "out")
    losses = [summary(run)["test_loss"] for run in study.glob("out/nan/1-*/seed-*")]
    assert float(medoid["test_loss_mean"]) == pytest.approx(statistics.mean(losses))
    assert float(medoid["test_loss_std"]) == pytest.approx(statistics.stdev(losses))
    assert mean["remarks"] == "2 diverged"
    assert mean["test_accuracy_mean"] == ""


def test_names_stay_text_and_the_page_is_self_contained(study):
    tags, texts = [], []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed((study / "out/report.html").read_text())
    assert AWKWARD in texts
    assert not {"script", "link"}.intersection(tag for tag, _ in tags)
    assert [given["src"][:15] for tag, given in tags if tag == "img"] == ["data:image/png;"] * 2
    assert table(study / "out")[0]["method"] == f"'{AWKWARD}"
    assert r"\<script\>a\|b" in (study / "out/report.md").read_text()


def test_running_again_skips_finished_runs_and_keeps_other_rows(study, capsys):
    assert cli("compare", study / "study.toml", "--methods=mean", "--out", study / "out") == 0
    assert capsys.readouterr().err.count("already ended") == 2
    assert len(table(study / "out")) == 2


def test_changed_settings_refuse_the_whole_comparison(study, capsys):
    assert (
        cli("compare", study / "study.toml", "--seeds", 5, 1, "--lr=1", "--out", study / "out") == 2
    )
    assert "lr was 0.1" in capsys.readouterr().err
    assert not list(study.glob("out/*/*/seed-5"))


@pytest.mark.slow
def test_a_failed_run_is_marked_and_the_others_go_on(study, capsys):
    first, second = sorted(study.glob("out/nan/1-*/seed-*"))
    for run in (first, second):
        (run / "summary.json").unlink()
    shutil.rmtree(first / "checkpoints")
    (first / "checkpoints").write_text("in the way")
    assert cli("compare", study / "study.toml", "--out", study / "out") == 2
    assert summary(second)["status"] == "finished"
    assert table(study / "out")[0]["remarks"].startswith("1 failed")
    capsys.readouterr()
    assert cli("status", study / "out") == 0
    assert re.search(r"seed 0: can't write .*step-", capsys.readouterr().out)


def test_a_report_on_a_half_finished_comparison(study):
    first, second = sorted(study.glob("out/nan/1-*/seed-*"))
    shutil.rmtree(first)
    (second / "summary.json").unlink()
    with (second / "metrics.jsonl").open("a") as file:
        file.write('{"step": 21, "lo')
    assert cli("report", study / "out") == 0
    assert table(study / "out")[0]["remarks"] == "2 unfinished"


def test_a_name_that_is_a_rule_gives_the_rule(tmp_path, capsys):
    names = ["mean", "Multi Krum", "krum:faulty=1", "random crops", "R-SGD-Mini"]
    tables = [f"[[methods]]\nname = '{name}'" for name in names]
    (path := tmp_path / "study.toml").write_text(
        "\n".join([*tables, "[[methods]]\nname = 'guard'\nrule = 'median'"])
    )
    rules = [run.settings.rule for run in load_comparison(str(path)).plan({}).runs]
    assert rules == ["mean", "multi-krum", "krum:faulty=1", "medoid", "medoid", "median"]
    assert cli("compare", path, "--dry-run") == 0
    assert re.findall("method '(.*)' gives no rule", capsys.readouterr().err)[-1:] == [
        "random crops"
    ]


def test_a_report_tells_what_ran_whatever_was_planned(study, capsys):
    """As an earlier release could leave a folder: a `mean` that ran the medoid, at another rate."""
    manifest = json.loads((path := study / "out/comparison.json").read_text())
    for run in manifest["runs"]:
        run["settings"]["lr"] = 7
        run["method"] = "krum" if run["method"] == AWKWARD else run["method"]
    path.write_text(json.dumps(manifest))
    assert cli("report", study / "out") == 0
    assert re.search(r"krum +medoid .* ran medoid, despite its name", capsys.readouterr().out)
    assert "learning rate 0.1," in (study / "out/report.md").read_text()


def test_differences_are_paired_by_seed(study, capsys):
    accuracies = {"1-*": [0.5, 0.7], "mean": [0.4, 0.5]}
    for pattern, values in accuracies.items():
        runs = sorted(study.glob(f"out/nan/{pattern}/seed-*"))
        for run, value in zip(runs, values, strict=True):
            ended = summary(run) | {"status": "finished", "test_accuracy": value}
            (run / "summary.json").write_text(json.dumps(ended))
    assert cli("report", study / "out", "--baseline=mean") == 0
    low, high = ttest_rel(*accuracies.values()).confidence_interval()
    row = table(study / "out")[0]
    assert [float(row[key]) for key in ("difference", "difference_ci95")] == pytest.approx(
        [0.15, (high - low) / 2]
    )
    assert cli("report", study / "out", "--methods=mean") == 0
    assert "script" not in (study / "out/report.md").read_text().partition("| Method")[2]
    assert len(table(study / "out")) == 2
    assert cli("report", study / "out", "--baseline=maen") == 2
    assert "did you mean 'mean'" in capsys.readouterr().err


def test_the_small_paper_preset_has_the_papers_rows_and_epochs():
    small, paper = map(load_comparison, ("paper-small", "paper"))
    assert small.methods == paper.methods
    settings = small.plan({}).runs[0].settings
    assert settings.steps * settings.batch_size == 100 * settings.train_samples


def test_the_paper_preset(tmp_path, capsys):
    plan = load_comparison("paper").plan({"out": tmp_path})
    assert len(plan.runs) == 18 * 5
    assert len(plan.published) == 15
    keys = {"model", "steps", "lr", "batch_size", "momentum", "augment", "data"}
    for run in plan.runs:
        values = set(run.settings.model_dump(include=keys).values())
        assert values == {"resnet18", 20_000, 0.1, 256, 0, "cifar10"}
        assert (run.method in plan.published) != run.method.startswith("control")
    plan.save()
    assert cli("report", tmp_path) == 0
    assert re.search(
        r"Paper's accuracy(.|\n)*R-SGD-Mini \(M=4\) .*81.90 ± 0.26", capsys.readouterr().out
    )


def test_a_dry_run_gives_each_run_the_most_ranks_that_divide_its_chunks(tmp_path, capsys):
    flags = ["--dry-run", "--ranks=4", "--device=cpu", "--seeds=0", "--out", tmp_path / "out"]
    assert cli("compare", "paper", *flags) == 0
    assert set(re.findall(r"(\d) +(\d) +to run", capsys.readouterr().out)) == {
        (n, n) for n in "134"
    }
    assert not (tmp_path / "out").exists()


def test_flags_override_a_preset():
    runs = load_comparison("cpu").plan({"clip": 7.0, "fault": ("nan",), "seed": 9}).runs
    assert {(r.settings.clip, r.settings.fault, r.settings.seed, r.condition) for r in runs} == {
        (7, ("nan",), 9, "nan")
    }


def test_unsetting_chunks_gives_the_default():
    assert {run.chunks for run in load_comparison("paper").plan({"chunks": None}).runs} == {4}


def test_folder_names_tell_numbers_apart():
    names = ["clip 0.5", "clip 0-5", "x -10", "x 10", "../..", "R-SGD"]
    assert slug("Cafe\u0301") == slug("Caf\u00e9") == "caf\u00e9"
    assert list(map(slug, names)) == [
        "clip-0.5",
        "clip-0-5",
        "x-minus10",
        "x-10",
        "unnamed",
        "r-sgd",
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed = [1]", "did you mean 'seeds'"),
        ("seeds = [1]", "methods: is required"),
        ("[methods]\nname = 'a'", "double brackets"),
        ("[[methods]]\nname = 'a'\nclipp = 1", "a: unknown key 'clipp'; did you mean 'clip'"),
        ("[[methods]]\nname = 'a'\nrule = 'medain'", "did you mean 'median'"),
        ("slurm.node = 1\n[[methods]]\nname = 'a'", "study.toml: slurm: unknown key 'node'"),
        ("[[methods]]\nname = 'a'\nseed = 1", "seed can't be set here"),
        ("[[methods]]\nname = 'a'\nonly_in = 'dirty'", "unknown condition 'dirty'"),
        ("[[methods]]\nname = 'a b'\n[[methods]]\nname = 'A-B'", "would share a folder"),
    ],
)
def test_a_bad_comparison_file(tmp_path, capsys, text, message):
    (tmp_path / "study.toml").write_text(text)
    assert cli("compare", tmp_path / "study.toml", "--out", tmp_path / "out") == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_the_synthetic_example_ranks_the_methods_as_the_paper_does():
    paths = simulate(SyntheticSettings(runs=15))
    final = {name: path[-1].norm(dim=1).median() for name, path in paths.items()}
    assert (
        max(final[name] for name in ("R-SGD-Mini", "Clipped SGD", "Median of means (midpoint)")) < 1
    )
    assert min(final[name] for name in ("SGD", "Median of means (lower)")) > 5
    points = torch.randn(5, 2, requires_grad=True)
    (points[:, 0].tanh() ** 2 + points[:, 1] ** 2).sum().backward()
    torch.testing.assert_close(gradient(points), points.grad)


def test_the_synthetic_command_writes_its_plot(tmp_path):
    assert cli("synthetic", "--runs=3", "--steps=5", "--out", tmp_path) == 0
    assert (tmp_path / "synthetic.png").read_bytes().startswith(b"\x89PNG")
