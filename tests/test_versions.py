"""The library with torch and NumPy alone, and on a torch that lacks what a feature needs."""

import importlib.metadata
import json
import os
import subprocess
import venv
from pathlib import Path
from unittest import mock

import pytest
import torch
from packaging.requirements import Requirement

import dist_medoid

import reducing
from helpers import QUICK, ROOT, cli
from ranks import on_ranks

JOB = """
import importlib.util, json, sys, torch, torch.distributed as dist, dist_medoid
rank, folder = int(sys.argv[1]), sys.argv[2]
dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
model = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(4, 2))
handle = dist_medoid.attach(model, "guard", audit_every=2, incidents=f"{folder}/incidents")
for step in range(4):
    batch = torch.randn(8, 4)
    batch[3] *= torch.nan if (step, rank) == (2, 1) else 1
    model.zero_grad()
    model(batch).square().mean().backward()
print(json.dumps({
    "absent": [not importlib.util.find_spec(name) for name in ("cloudpickle", "pydantic", "scipy")],
    "names": all(getattr(dist_medoid, name) for name in dist_medoid.__all__),
    "audits": handle.coverage["audits"],
    "incidents": [(each.kind, each.rank, each.rows) for each in handle.incidents],
}))
dist.destroy_process_group()
"""


def with_their_requirements(*names):
    found, waiting = {}, [Requirement(name) for name in names]
    while waiting:
        wanted = waiting.pop()
        if (key := (wanted.name, *wanted.extras)) not in found:
            found[key] = importlib.metadata.distribution(wanted.name)
            needs = map(Requirement, found[key].requires or ())
            extras = [{"extra": extra} for extra in wanted.extras or [""]]
            waiting += [n for n in needs if not n.marker or any(map(n.marker.evaluate, extras))]
    return found.values()


def test_the_library_needs_torch_and_numpy_alone(tmp_path):
    venv.create(tmp_path / "bare", symlinks=True)
    (site,) = (tmp_path / "bare").glob("lib/python*/site-packages")
    (site / "dist_medoid").symlink_to(ROOT / "dist_medoid")
    for package in with_their_requirements("torch", "numpy"):
        for top in {Path(file).parts[0] for file in package.files} - {"..", "__pycache__"}:
            if not (site / top).exists():
                (site / top).symlink_to(package.locate_file(top))
    command = [tmp_path / "bare/bin/python", "-I", "-c", JOB]
    ranks = [
        subprocess.Popen([*command, str(rank), tmp_path], stdout=subprocess.PIPE, env=os.environ)
        for rank in range(2)
    ]
    try:
        results = [json.loads(rank.communicate(timeout=200)[0]) for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    for result in results:
        assert result["absent"] == [True] * 3
        assert result["names"]
        assert result["audits"].startswith("on, and all 2 audit(s) passed")
        assert result["incidents"] == [["non-finite", 1, [3]]]


def as_torch_2_8():
    return mock.patch.object(torch, "__version__", type(torch.__version__)("2.8.0"))


def under_an_old_fsdp(_rank):
    stock, job = reducing.Fsdp().run(8, 8), reducing.Fsdp()
    with as_torch_2_8():
        with pytest.raises(ValueError, match=r"FSDP2 needs torch 2\.9 or later, and this is 2\.8"):
            dist_medoid.attach(job.model, "guard")
        handle = dist_medoid.attach(job.model, watch_only=True)
    assert job.run(8, 8).result()[0][0] == stock.result()[0][0]
    return [(incident.step, incident.rank) for incident in handle.incidents]


def test_an_old_fsdp_takes_no_rule_and_is_watched():
    assert on_ranks(under_an_old_fsdp, 3) == [[(8, 1)]] * 3


def test_the_trainer_says_so_before_it_starts(tmp_path, capsys):
    with as_torch_2_8():
        assert cli("train", *QUICK, "--fsdp", "--ranks=2", "--out", tmp_path) == 2
    assert "--fsdp can't be used: a rule under FSDP2 needs torch 2.9" in capsys.readouterr().err
