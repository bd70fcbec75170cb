"""What earlier releases stored still opens. The fixtures were written by those releases.

test_slurm.py runs the queued job on a real cluster.
"""

import json
import pickle
import shutil
import subprocess
import sys

import pytest
import torch
from torch import nn

import dist_medoid
from dist_medoid._app.launch.verdicts import read_verdict

from helpers import ROOT, cli, metrics, summary, train
from ranks import assert_is_medoid, on_ranks, own_gradient

STORED, SECOND = ROOT / "tests/fixtures/format-1", ROOT / "tests/fixtures/format-2"
THIRD, FOURTH = ROOT / "tests/fixtures/format-3", ROOT / "tests/fixtures/format-4"
GUARDED = ["--rule=guard", "--fault=scale:factor=30,chunk=1"]


def weights(out):
    return torch.load(max(out.glob("checkpoints/*.pt")), weights_only=True)["model"]["0.weight"]


@pytest.mark.parametrize(
    ("stored", "flags"),
    [
        (STORED, []),
        (SECOND, GUARDED),
        (THIRD, [*GUARDED, "--audit-every=10"]),
        (FOURTH, ["--rule=guard", "--fault=scale:factor=30,chunk=1,start=39", "--audit-every=10"]),
    ],
)
def test_a_run_opens_and_resumes(tmp_path, capsys, stored, flags):
    out = shutil.copytree(stored / "run", tmp_path / "run")
    assert cli("status", out) == cli("report", out) == 0
    assert "1 finished" in capsys.readouterr().out
    result = train(out, "--steps=41", *flags)
    assert [row["step"] for row in metrics(out)] == list(range(1, 42))
    assert sum(chunk["chosen"] for chunk in result["health"]) == 41
    assert 0 < (weights(out) - weights(stored / "run")).abs().max() < 0.1


def test_a_comparison_opens_and_goes_on(tmp_path, capsys):
    out = shutil.copytree(STORED / "comparison", tmp_path / "comparison")
    assert cli("status", out) == cli("report", out) == 0
    printed = capsys.readouterr().out
    assert all(text in printed for text in ("1 finished", "76.00", "chunk 1 (rank 0) suspect"))
    assert cli("compare", STORED / "study.toml", "--steps=22", "--out", out) == 0
    assert summary(out / "one-bad-rank/r-csgd-mini/seed-0")["health"][1]["outlier"] == 22


@pytest.mark.parametrize("rule", ["medoid", "guard", "guard-strict"])
def test_a_handles_state_carries_its_suspicion_over(rule):
    model = nn.Linear(20, 1)
    handle = dist_medoid.chunked(model, 3, rule, on_suspect="ignore")
    handle.load_state_dict(json.loads((STORED / "handle.json").read_text()))
    assert [(c.chosen, c.outlier, c.suspect) for c in handle.health] == [
        (7, 0, False),
        (0, 14, False),
        (7, 0, False),
    ]
    for (x,) in handle.split(torch.randn(3, 20) * torch.tensor([[1], [100], [1]])):
        model(x).sum().backward()
    assert handle.steps == 15
    assert [c.suspect for c in handle.health] == [False, True, False]


def test_a_pickled_step_and_health():
    stored = pickle.loads((STORED / "objects.pkl").read_bytes())
    step = stored["step"]
    assert isinstance(step, dist_medoid.Step)
    assert step.selected == 2
    assert step.rejected == (1,)
    assert step.clipped
    assert step.weights.tolist() == [0, 0, 1]
    assert "selected=2" in repr(step)
    assert [(c.ranks, c.outlier, c.suspect) for c in stored["health"]][1] == ((1,), 14, False)
    assert isinstance(stored["error"], dist_medoid.SuspectRankError)
    assert isinstance(stored["rule"], dist_medoid.DistanceRule)
    assert stored["warning"] is dist_medoid.SuspectRankWarning
    assert stored["handle type"] is dist_medoid.Handle


@pytest.mark.parametrize("rule", ["guard", "guard-strict"])
def test_a_guards_state_carries_its_limits_over(rule):
    model = nn.Linear(20, 1)
    handle = dist_medoid.chunked(model, 3, rule, on_suspect="ignore")
    handle.load_state_dict(json.loads((SECOND / f"{rule}.json").read_text()))
    for (x,) in handle.split(torch.randn(3, 20) * torch.tensor([[1], [100], [100]])):
        model(x).sum().backward()
    assert handle.steps == 31
    assert [c.suspect for c in handle.health] == [False, True, False]
    assert handle.last.outliers == (1, 2)


def test_the_second_releases_pickles():
    stored = pickle.loads((SECOND / "objects.pkl").read_bytes())
    step = stored["step"]
    assert type(step) is dist_medoid.Step
    assert step.rejected == (1,)
    assert list(step.limited) == [1]
    assert "selected=0" in repr(step)
    assert [c.excluded for c in stored["health"]] == [False, True, False]
    assert isinstance(stored["error"], dist_medoid.SuspectRankError)
    assert all(getattr(dist_medoid, f.__name__) is f for f in stored["functions"])
    stored["plain"](torch.ones(20)).backward()
    assert stored["plain"].bias.grad == 1


def test_the_third_releases_pickles():
    stored = pickle.loads((THIRD / "objects.pkl").read_bytes())
    assert stored["exports"] == {name: getattr(dist_medoid, name) for name in stored["exports"]}
    assert stored["step"].rejected == (1,)
    assert stored["error"].verdict["ranks"] == [2]
    assert [chunk.signs for chunk in stored["health"]] == [(), (), ("device",)]
    data, device = stored["incidents"]
    assert str(data).endswith("Left out. Cause: the data, row 2.")
    assert device.rank == 2
    assert device.cause == "device"
    assert device.operator == ""
    stored["plain"](torch.ones(20)).backward()
    assert stored["plain"].bias.grad == 1


def test_the_third_releases_state_folder_and_verdict(capsys):
    stored = json.loads((THIRD / "guard.json").read_text())
    handle = dist_medoid.chunked(nn.Linear(20, 1), 3, "guard")
    handle.load_state_dict(stored)
    history = dict(handle.state_dict()["history"])
    assert handle.steps == 16
    assert handle.health[1].limited == 1
    assert history["audits"] == [-1, 10]
    assert history["norms"] == dict(stored["history"])["norms"]
    assert cli("incidents", THIRD / "incidents") == 0
    assert capsys.readouterr().out.startswith("Drain node-a: at step 15, the device of rank 2")
    assert read_verdict(THIRD / "7.0.verdict")["vouched_step"] == 10


def test_the_fourth_releases_pickles():
    stored = pickle.loads((FOURTH / "objects.pkl").read_bytes())
    assert stored["exports"] == {name: getattr(dist_medoid, name) for name in stored["exports"]}
    assert stored["step"].rejected == (1,)
    assert stored["step"].gains.isfinite().all()
    assert [chunk.signs for chunk in stored["health"]] == [(), (), ("device",)]
    data, device = stored["incidents"]
    assert str(data).endswith("Left out. Cause: the data, row 2.")
    assert str(device).startswith(
        "step 15: rank 2 on node-a: aten.addmm in the forward of the model"
    )
    assert device.cause == "device"
    assert device.operator == "aten.addmm"
    stored["plain"].zero_grad()
    stored["plain"](torch.ones(20)).backward()
    assert stored["plain"].bias.grad == 1


def test_the_fourth_releases_errors_and_warnings():
    stored = pickle.loads((FOURTH / "objects.pkl").read_bytes())
    assert type(stored["error"]) is dist_medoid.SuspectRankError
    assert stored["error"].verdict["ranks"] == [2]
    assert type(stored["drift error"]) is dist_medoid.DriftError
    suspect, drift = stored["warnings"]
    assert type(suspect) is dist_medoid.SuspectRankWarning
    assert type(drift) is dist_medoid.DriftWarning
    assert "rank 1 on node-a: its weights differ" in str(drift)


def test_the_fourth_releases_state():
    stored = json.loads((FOURTH / "guard.json").read_text())
    handle = dist_medoid.chunked(nn.Linear(20, 1), 3, "guard")
    handle.load_state_dict(stored)
    assert handle.steps == 12
    assert handle.health[1].limited == 1
    history = dict(handle.state_dict()["history"])
    assert history["audits"] == dict(stored["history"])["audits"]
    assert history["norms"] == dict(stored["history"])["norms"]


def test_the_folder_that_the_fourth_releases_run_command_wrote(tmp_path, capsys):
    folder = shutil.copytree(FOURTH / "incidents", tmp_path / "incidents")
    assert cli("incidents", folder, "--html") == 0
    printed = capsys.readouterr().out
    assert "Look at row 2 of rank 1's batch at step 8." in printed
    assert "gradient 70,000x too large. Only watched." in printed
    (page,) = folder.glob("*.html")
    assert "70,000x" in page.read_text()


def test_the_fourth_releases_verdict():
    verdict = read_verdict(FOURTH / "7.0.verdict")
    assert verdict["hosts"] == "node-a"
    assert verdict["vouched_step"] == 10


def test_new_pickles_name_no_private_module_of_a_public_class():
    classes = [getattr(dist_medoid, name) for name in dist_medoid.__all__ if name[0].isupper()]
    assert {kind.__module__ for kind in classes} == {"dist_medoid"}


def unpickled_model(rank, stored):
    ddp, batch = torch.load(stored / "ddp.pt", weights_only=False), torch.randn(4, 20) + rank
    with pytest.raises(RuntimeError, match="attach on the copy"):
        ddp(batch)
    dist_medoid.attach(ddp)
    own = own_gradient(ddp.module, lambda model: model(batch).sum().backward())
    ddp.zero_grad()
    ddp(batch).sum().backward()
    return assert_is_medoid(ddp, own)


@pytest.mark.skipif(torch.__version__ < "2.14", reason="DDP's own pickle is torch 2.14's")
@pytest.mark.parametrize("stored", [STORED, SECOND, THIRD, FOURTH])
def test_a_pickled_ddp_model(stored):
    assert on_ranks(unpickled_model, 3, stored) == [1] * 3


def test_a_queued_job_and_an_installed_command_find_their_functions():
    code = (
        "import pickle, sys; job = pickle.load(open(sys.argv[1], 'rb'));"
        "from dist_medoid._cli import main; print(job.function.__name__, main.__name__)"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, STORED / "job.pkl"], text=True)
    assert printed.split() == ["run_task", "main"]
