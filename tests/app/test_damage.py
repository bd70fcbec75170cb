"""A damaged run is shown as such, with a remedy, and the others go on."""

import json
import re
import shutil

import pytest
import torch

from dist_medoid._app.trainer.folder import RunFolder

from helpers import QUICK, assert_ended_like, cli, metrics, summary

STUDY = 'ranks = 1\nseeds = [0, 1]\nmethods = [{name = "a"}]'
RUN = [*QUICK, "--steps=8", "--checkpoint-every=4"]
JOB = {"format": 1, "id": "7", "name": "n", "log": "log", "script": {"command": ["a.py"]}}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    (folder / "study.toml").write_text(STUDY)
    for seed in (0, 1):  # in this process, which is quicker than starting ranks
        assert cli("train", *RUN, f"--seed={seed}", "--out", folder / f"clean/a/seed-{seed}") == 0
    assert compare(folder) == 0
    return folder


@pytest.fixture
def study(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "study")


@pytest.fixture
def run(study):
    return study / "clean/a/seed-0"


def compare(study, *flags, command="compare"):
    return cli(command, study / "study.toml", *RUN, "--out", study, *flags)


def printed(capsys, *command, code=0):
    capsys.readouterr()
    assert cli(*command) == code
    return "".join(capsys.readouterr())


def rewrite(path, change):
    path.write_bytes(change(path.read_bytes() if path.exists() else json.dumps(JOB).encode()))


def halved(content):
    return content[: len(content) // 2]


def with_line(number, change):
    def changed(content):
        lines = content.split(b"\n")
        lines[number - 1] = change(lines[number - 1])
        return b"\n".join(lines)

    return changed


@pytest.mark.parametrize(
    "name", ["summary.json", "settings.json", "job.json", "checkpoints/step-00000008.pt"]
)
@pytest.mark.parametrize("content", [b"", b"{}", b"[1]", b'{"format": 1}', b"\xff\0\0"])
def test_status_names_the_file_and_shows_the_other_runs(study, run, capsys, name, content):
    (run / name).write_bytes(content)
    text = printed(capsys, "status", study)
    assert re.search(r"seed 0 +\w+ \(damaged\).*\n.*seed 1 +finished +8/8", text)
    assert re.search(rf"seed 0: {run / name} is damaged \(.*\)\. \w+", text)


@pytest.mark.parametrize("name", ["summary.json", "settings.json", "job.json", "metrics.jsonl"])
def test_no_lost_or_mistyped_key_gives_a_traceback(study, run, name):
    rewrite(path := run / name, bytes)
    *head, last = (
        path.read_text().splitlines(True) if name == "metrics.jsonl" else [path.read_text()]
    )
    whole = json.loads(last)
    for key in whole:
        for values in ({k: v for k, v in whole.items() if k != key}, whole | {key: [{}]}):
            path.write_text("".join([*head, json.dumps(values), "\n"]))
            assert cli("status", study) == 0, values


def test_a_report_leaves_out_what_is_damaged_and_says_so(study, run, capsys):
    (run / "summary.json").write_text("")
    rewrite(run / "metrics.jsonl", with_line(8, lambda _: b"{}"))
    text = printed(capsys, "report", study)
    accuracy = summary(run.with_name("seed-1"))["test_accuracy"]
    assert re.search(rf"a +medoid +{100 * accuracy:.2f} .* 1/2 +1 unfinished; 1 damaged", text)
    assert text.count("is damaged") == (study / "report.html").read_text().count("is damaged") == 2


def test_resuming_writes_a_damaged_summary_anew(run, capsys):
    before = summary(run)
    rewrite(run / "summary.json", halved)
    assert "summary.json is damaged" in printed(capsys, "train", *RUN, "--out", run)
    assert_ended_like(run, before)
    assert summary(run)["test_loss"] == before["test_loss"]
    assert (run / "summary.json.damaged").exists()
    assert RunFolder(run).damage() == []


@pytest.mark.parametrize(
    ("change", "message", "lost"),
    [
        (with_line(3, halved), "line(s) 3 can't be read, and step(s) 3 are missing", [3]),
        (with_line(3, lambda line: b"{}\n" + line), "(line(s) 3 can't be read)", []),
        (with_line(3, lambda _: b"7"), "step(s) 3 are missing", [3]),
        (lambda text: b"".join(text.splitlines(True)[:5])[:-9], "5 to 8 are missing", [5, 6, 7, 8]),
        (lambda _: b"", "step(s) 1 to 8 are missing", range(1, 9)),
    ],
)
def test_damaged_metrics_are_told_of_and_cost_no_training(run, capsys, change, message, lost):
    rewrite(run / "metrics.jsonl", change)
    damaged = (run / "metrics.jsonl").read_bytes()
    assert message in printed(capsys, "status", run)
    text = printed(capsys, "train", *RUN, "--steps=9", "--out", run)
    assert message in text
    assert "resuming from step 8" in text
    assert [row["step"] for row in metrics(run)] == [s for s in range(1, 10) if s not in lost]
    assert ("(damaged)" in printed(capsys, "status", run)) == bool(lost)
    if "line(s)" in message:
        assert (run / "metrics.jsonl.damaged").read_bytes() == damaged


@pytest.mark.parametrize("rule", ["mean", "medoid", "guard", "median", "centered-clipping"])
@pytest.mark.parametrize("fault", ["nan:start=2", "nan:chunk=0"])
def test_skipped_steps_and_divergence_are_no_damage(tmp_path, rule, fault):
    assert cli("train", *RUN, f"--rule={rule}", f"--fault={fault}", "--out", tmp_path) == 0
    folder = RunFolder(tmp_path)
    assert folder.damage() == []
    assert list(folder.metrics()) == metrics(tmp_path)


def test_a_last_line_that_a_kill_cut_short_is_no_damage(run):
    rewrite(run / "metrics.jsonl", lambda content: content + b'{"step": 9, "lo')
    assert RunFolder(run).damage() == []


def test_a_checkpoint_that_lacks_a_part_is_passed_over(run, capsys):
    before = summary(run)
    (run / "summary.json").unlink()
    torch.save({"format": 1, "step": 8}, run / "checkpoints/step-00000008.pt")
    assert "(it has no model)" in printed(capsys, "train", *RUN, "--out", run)
    assert_ended_like(run, before)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("settings.json", "", "restore it, or move the folder away"),
        ("summary.json", '{"format": 2}', "has format 2"),
    ],
)
def test_a_run_that_cannot_resume_is_left_as_it_is(study, run, capsys, name, content, message):
    (run / name).write_text(content)
    before = {path: path.read_bytes() for path in run.rglob("[!.]*.*")}
    assert message in printed(capsys, "train", *RUN, "--steps=9", "--out", run, code=2)
    assert compare(study, "--steps=9", "--dry-run", command="submit") == 0
    assert "would submit 1 run(s)" in capsys.readouterr().out
    assert before == {path: path.read_bytes() for path in run.rglob("[!.]*.*")}


def test_compare_mends_what_it_can_and_goes_on_past_the_rest(study, run, capsys):
    other = run.with_name("seed-1")
    before = summary(other)
    for path in (run / "settings.json", other / "summary.json", study / "comparison.json"):
        path.write_text("")
    assert "command writes it anew" in printed(capsys, "status", study, code=2)
    assert compare(study) == 2
    assert "1 of 2 runs failed" in capsys.readouterr().err
    assert_ended_like(other, before)
    assert "1 finished (damaged), 1 finished" in printed(capsys, "status", study)


def test_a_damaged_job_cannot_be_cancelled_and_says_so(study, run, tmp_path, capsys):
    (run / "job.json").write_text("")
    assert "look for its job in squeue" in printed(capsys, "cancel", study)
    (tmp_path / "job.json").write_text("")
    assert "look in squeue" in printed(capsys, "status", tmp_path, code=2)


def test_a_doctors_table_that_is_cut_short_does_not_pass(tmp_path, capsys):
    job = {key: JOB[key] for key in ("format", "id", "name", "log")} | {"doctor": {}}
    (tmp_path / "job.json").write_text(json.dumps(job))
    (tmp_path / "doctor.txt").write_text("")
    assert "doctor.txt is damaged" in printed(capsys, "status", tmp_path, code=2)
