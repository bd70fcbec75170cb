"""The trainer's audits, its verdict on a device, and its names for samples."""

import json
import math

import pytest
import torch
from PIL import Image

from dist_medoid._app.incidents.contents import FolderContents

from grids import slow_except
from helpers import QUICK, assert_ended_like, cli, summary, train, training
from ranks import exit_codes
from wandb_files import of_kind, read_records

RUN = ["--steps=24", "--rule=guard", "--audit-every=5", "--checkpoint-every=2", "--momentum=0.9"]
OWN = """
import torch

def data():
    x = torch.randn(96, 1, 8, 8)
    x[71, 0, 3, 3] = float("nan")
    whole = torch.utils.data.TensorDataset(x, torch.arange(96) % 3)
    return whole, torch.utils.data.Subset(whole, range(8))

class Brittle(torch.nn.Linear):
    def forward(self, x):
        return super().forward((100 - x).mean((2, 3)) * (2.5 - x.mean((1, 2, 3)))[:, None].log())

def brittle():
    return Brittle(3, 2)
"""


@pytest.mark.parametrize(
    ("flags", "during"),
    slow_except([([], "forward"), (["--fsdp"], "backward")], ([], "forward")),
    ids=["ddp", "fsdp"],
)
def test_a_bad_device_stops_the_run_and_it_goes_on_from_the_last_passed_audit(
    tmp_path, capsys, monkeypatch, flags, during
):
    undisturbed = train(tmp_path / "undisturbed", *RUN, *flags, ranks=4)
    assert not FolderContents.read(tmp_path / "undisturbed").entries
    fault = f"--fault=device:host=bad,rank=2,start=13,layer=4,during={during}"
    out, flags = tmp_path / "run", [*RUN, *flags, fault, "--on-suspect=raise", "--wandb=offline"]
    monkeypatch.setenv("DIST_MEDOID_HOST", "bad")
    with training(out, *flags, ranks=4) as ranks:
        assert exit_codes(ranks) == [3] * 4
    verdict = json.loads((out / "verdict.json").read_text())
    assert verdict["format"] == 1
    assert verdict["step"] == 15
    assert verdict["vouched_step"] == 10
    assert verdict["hosts"] == ["bad"]
    assert verdict["ranks"] == [2]
    assert f"in the {during} of layer 4 gave another result" in verdict["message"]
    assert "off by 0.1%" in verdict["message"]
    assert max(out.glob("checkpoints/*.pt")).name == "step-00000010.pt"
    assert "Run it again without bad" in summary(out)["error"]

    records = read_records(out)
    assert [alert.title for alert in of_kind(records, "alert")] == ["Faulty device: rank 2 on bad"]
    (table,) = out.glob("wandb/offline-run-*/files/media/table/incidents*")
    assert json.loads(table.read_text())["data"][0][:4] == [15, "audit", 2, "bad"]

    monkeypatch.setenv("DIST_MEDOID_HOST", "spare")
    train(out, *flags, "--wandb=off", ranks=4)
    assert_ended_like(out, undisturbed)
    assert cli("report", out) == 0
    assert "Drain bad: at step 15" in capsys.readouterr().out
    assert "Drain bad" in (out / "report.html").read_text()


@pytest.mark.parametrize("ranks", slow_except([1, 4], 1))
def test_a_sample_is_named_by_its_index(tmp_path, capsys, ranks):
    (tmp_path / "own.py").write_text(OWN)
    flags = [f"--data={tmp_path}/own.py:data", "--steps=7", "--chunks=4", "--audit-every=100"]
    train(tmp_path / "run", *flags, ranks=ranks)
    entries = FolderContents.read(tmp_path / "run").entries
    assert [entry.samples for entry in entries if entry.kind == "non-finite"][:2] == [["71"]] * 2
    assert cli("incidents", tmp_path / "run") == 0
    assert capsys.readouterr().out.startswith("Look at sample 71: it went wrong 2 times")


def test_a_sample_is_named_by_its_file(tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    for index in range(80):
        folder = tmp_path / "data" / ("train" if index < 64 else "test") / str(index % 2)
        folder.mkdir(parents=True, exist_ok=True)
        pixels = torch.randint(60, (4, 4, 3), dtype=torch.uint8) + 190 * (index == 21)
        Image.fromarray(pixels.numpy()).save(folder / f"{index}.png")
    flags = [f"--data={tmp_path}/data", f"--model={tmp_path}/own.py:brittle", "--lr=1e-6"]
    result = train(tmp_path / "run", *flags, "--steps=3", "--chunks=4", "--audit-every=100")
    first = FolderContents.read(tmp_path / "run").entries[0]
    assert first.samples == [str(tmp_path / "data/train/1/21.png")]
    assert math.isfinite(result["test_loss"])


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (["train", "--fault=device"], "bound to a host or a rank"),
        (["train", "--fault=device:rank=1"], "must be from 0 to 0"),
        (["train", "--fault=device:rank=0,layer=hed"], "unknown layer"),
        (["train", "--fault=device:rank=0,during=both"], "forward or backward"),
        (["train", "--fault=device:rank=0,form=bits"], "scale, bit or values"),
        (["train", "--skip-checks=stall"], "did you mean 'stalls'"),
        (["train", "--on-drift=mend"], "repair"),
        (["train", "--audit-every=0"], "audit"),
        (["doctor", "--fault=device:rank=0"], "the trainer's"),
    ],
)
def test_bad_flags_are_named_before_work_starts(tmp_path, capsys, command, message):
    quick = QUICK if command[0] == "train" else []
    assert cli(*command, *quick, "--out", tmp_path / "run") == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "run/metrics.jsonl").exists()
