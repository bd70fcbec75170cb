"""Comparison files with sweeps, the paper's names and chunk sizes. No run is started."""

import json
import shutil
from dataclasses import replace

import pytest

from dist_medoid._app.errors import UserError
from dist_medoid._app.experiments.comparison import PRESETS, load_comparison
from dist_medoid._app.experiments.naming import misleads
from dist_medoid._app.launch.submit import _share_out

from helpers import ROOT, cli


@pytest.fixture
def plan_of(tmp_path):
    def plan(text, methods=None, **overrides):
        (path := tmp_path / "study.toml").write_text(text)
        return load_comparison(str(path)).plan({"out": tmp_path} | overrides, methods=methods)

    return plan


SWEPT = """
seeds = [0, 1]
[[methods]]
name = "a"
sweep.clip = [0.5, "none"]
sweep.batch-size = [32, 64]
[[methods]]
name = "b"
rule = "centered-clipping"
sweep.rule.radius = [1e-5, 1e5]
only_in = "noise (alpha=1)"
[[conditions]]
name = "noise"
fault = "sample-noise:scale=2"
sweep.fault.alpha = [1, 1.5]
"""


def test_a_sweep_gives_every_combination_a_name_and_a_folder(plan_of):
    runs = plan_of(SWEPT).runs
    assert len({run.folder for run in runs}) == len(runs) == 2 * (4 * 2 + 2)
    assert [run.settings.seed for run in runs] == [0] * 10 + [1] * 10
    assert [(run.method, run.settings.clip, run.settings.batch_size) for run in runs[1:3]] == [
        ("a (clip=0.5, batch_size=64)", 0.5, 64),
        ("a (clip=none, batch_size=32)", None, 32),
    ]
    assert runs[4].settings.rule == "centered-clipping:radius=1e-05"
    assert runs[9].condition == "noise (alpha=1.5)"
    assert runs[9].settings.fault == ("sample-noise:scale=2,alpha=1.5",)


def test_a_swept_method_is_chosen_by_either_name_and_keeps_its_folder_as_the_sweep_grows(plan_of):
    assert len(plan_of(SWEPT, ["b"]).runs) == 4
    one = plan_of(SWEPT, ["b (radius=1e-05)"]).runs
    assert len(one) == 2
    assert set(map(repr, one)) < set(map(repr, plan_of(SWEPT.replace("[1e-5,", "[3, 1e-5,")).runs))


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("sweep.clipp = [1]", "did you mean 'clip'"),
        ("sweep.clip = 1", "must be a list"),
        ("sweeps.clip = [1, 2]", "as in sweep.clip ="),
        ("sweep.M = [3, 4]", "did you mean 'chunks'"),
        ("sweep.clip = '1, 2'", "must be a list"),
        ("sweep.clip = []", "one value or more"),
        ("sweep.clip = [1, -1]", "greater than 0"),
        ("sweep.clip = [1, 1.0]", "the same value twice"),
        ("sweep = [1, 2]", "needs a setting and its values"),
        ("clip = [1, 2]", r"write sweep\.clip"),
        ("clip = 1\nsweep.clip = [2]", "both set and swept"),
        ("sweep.seed = [1, 2]", "list the seeds"),
        ("sweep.fault.alpha = [1]", "give one fault beside it"),
        ("sweep.lr = [1]\n[[conditions]]\nname = 'c'\nlr = 2", "can't be overridden"),
        ("[settings]\nsweep.lr = [1]", "goes into a method or a condition"),
        ("batch_size = 64\nchunk_size = 8", "not both"),
        ("rule = 'R-CSGD-Mini'", "needs a clip"),
        ("[[methods]]\nname = 'R-CSGD-Mini (M=4)'", "needs a clip"),
        ("[[methods]]\nname = 'a'\nonly_in = 'clean'", "would share a folder"),
    ],
)
def test_a_slip_is_explained(plan_of, lines, message):
    with pytest.raises(UserError, match=message):
        plan_of(f"[[methods]]\nname = 'a'\n{lines}")


HUNDRED = list(range(1, 101))


@pytest.mark.parametrize(
    "text",
    [
        "[[methods]]\nname = 'a'\n"
        + "".join(f"sweep.{key} = {HUNDRED}\n" for key in ("lr", "clip", "steps", "chunks")),
        f"seeds = [0, 1]\n[[methods]]\nname = 'a'\nsweep.lr = {HUNDRED}\nsweep.clip = {HUNDRED}",
        f"[[methods]]\nname = 'a'\nsweep.lr = {HUNDRED}\n"
        f"[[conditions]]\nname = 'c'\nsweep.clip = {HUNDRED}\nsweep.steps = {HUNDRED}",
    ],
    ids=["one method", "with its seeds", "with its conditions"],
)
def test_over_10000_runs_are_refused(plan_of, text):
    with pytest.raises(UserError, match="over the limit of 10,000"):
        plan_of(text)


def test_a_method_may_give_its_batch_by_the_chunk(plan_of):
    text = """
        settings.batch_size = 100
        methods = [{name = "a", chunk_size = 8, sweep.chunks = [1, 3]}, {name = "b"}]
    """
    assert [run.settings.batch_size for run in plan_of(text).runs] == [8, 24, 100]
    assert [run.settings.batch_size for run in plan_of(text, batch_size=30).runs] == [30] * 3
    assert [run.settings.batch_size for run in plan_of(text, chunk_size=5).runs] == [5, 15, 20]


@pytest.mark.parametrize(
    ("table", "rule", "remark"),
    [
        ("name = 'MoM'", "median", ""),
        ("name = 'MoM (M=4)', rule = 'median-lower'", "median-lower", ""),
        ("name = 'clipped SGD', clip = 2", "mean", ""),
        ("name = 'R-SGD-Mini (M=3)'", "medoid", "ran 4 chunks"),
        ("name = 'R-CSGD-Mini', rule = 'medoid'", "medoid", "ran with no clip"),
        ("name = 'SGD', rule = 'R-SGD-Mini'", "medoid", "ran medoid"),
        ("name = 'momentum'", "medoid", ""),
    ],
)
def test_the_papers_names_give_the_rule_or_are_marked(plan_of, table, rule, remark):
    (run,) = plan_of(f"methods = [{{{table}}}]").runs
    assert run.settings.rule == rule
    assert misleads(run.method, run.settings) == remark


@pytest.mark.parametrize("preset", PRESETS)
def test_no_name_in_a_preset_misleads(preset):
    runs = load_comparison(preset).plan({}).runs
    assert {misleads(run.method, run.settings) for run in runs} == {""}


@pytest.mark.parametrize(
    ("name", "remark"), [("MoM", "ran medoid"), ("R-CSGD-Mini", "ran with no clip")]
)
def test_a_stored_comparison_goes_on_as_it_was_and_is_marked(
    plan_of, tmp_path, capsys, name, remark
):
    """As an earlier release left it, which ran the plain medoid under such a name."""
    old = plan_of(f"methods = [{{name = '{name}', rule = 'medoid'}}]")
    old.save()
    (run,) = old.runs
    shutil.copytree(ROOT / "tests/fixtures/format-3/run", run.folder.path)
    record = json.loads((path := run.folder.path / "settings.json").read_text())
    path.write_text(json.dumps(record | {"settings": run.settings.model_dump(mode="json")}))
    assert plan_of(f"methods = [{{name = '{name}'}}]").runs == old.runs
    assert cli("report", tmp_path) == 0
    assert f"{remark}, despite its name" in capsys.readouterr().out


def test_max_parallel_shares_its_slots_by_the_work():
    runs = load_comparison("paper").plan({}).runs
    arrays = [[run for run in runs if run.chunks == chunks] for chunks in (1, 3, 4)]
    assert list(map(len, arrays)) == [15, 30, 45]
    assert _share_out(8, arrays) == [2, 3, 3]
    assert _share_out(6, arrays) == [1, 2, 3]
    assert _share_out(2, arrays) == [1, 1, 1]  # which then take turns
    assert _share_out(1000, arrays) == [15, 30, 45]
    arrays[0] = [replace(run, settings=run.settings.but(steps=10**6)) for run in arrays[0]]
    assert _share_out(8, arrays) == [6, 1, 1]
