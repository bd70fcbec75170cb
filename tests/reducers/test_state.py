"""A handle's state on another number of ranks."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn

import dist_medoid

from helpers import BIN, ROOT, wait_until
from ranks import reserved_port
from warning_filters import filtered

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is disabled")


def trained(chunks, rule, steps=0):
    """Chunk 1 is always 100 times too large."""
    model = nn.Linear(20, 1)
    handle = dist_medoid.chunked(model, chunks, rule, on_suspect="exclude")

    def step(sizes):
        for (x,) in handle.split(torch.randn(chunks, 20) * torch.tensor(sizes)[:, None]):
            model(x).sum().backward()

    with filtered("ignore", category=dist_medoid.SuspectRankWarning):
        for _ in range(steps):
            step([1, 100, *[1] * (chunks - 2)])
    return handle, step


@pytest.mark.parametrize("rule", ["medoid", "guard", "guard-strict", "centered-clipping"])
@pytest.mark.parametrize("chunks", [3, 7])
def test_what_still_applies_is_kept_with_one_notice(rule, chunks):
    saved = trained(4, rule, steps=20)[0].state_dict()
    handle, step = trained(chunks, rule, steps=20)
    assert handle.health[1].excluded
    with pytest.warns(UserWarning, match=f"with 4 chunks, and there are now {chunks}") as said:
        handle.load_state_dict(saved)
    assert len(said) == 1
    assert said[0].filename == __file__
    assert handle.steps == 20
    assert [(c.chosen, c.suspect, c.excluded) for c in handle.health] == [(0, 0, 0)] * chunks
    torch.testing.assert_close(handle.state_dict().get("centre"), saved.get("centre"))
    step([1, *[100] * (chunks - 1)])
    if rule == "guard-strict":  # which only its history can tell from an ordinary step
        assert handle.last.outliers == tuple(range(1, chunks))


@pytest.mark.parametrize("chunks", [3, 7])
def test_through_a_distributed_checkpoint(tmp_path, chunks):
    dcp.save({"handle": trained(4, "guard", steps=20)[0]}, checkpoint_id=tmp_path)
    handle, _ = trained(chunks, "guard")
    planner = dcp.DefaultLoadPlanner(allow_partial_load=chunks > 4)
    with pytest.warns(UserWarning, match="saved with 4 chunks"):
        dcp.load({"handle": handle}, checkpoint_id=tmp_path, planner=planner)
    assert handle.steps == 20
    assert not any(chunk.suspect for chunk in handle.health)


def test_a_distributed_checkpoint_of_format_2_loads_whole(tmp_path):
    stored = json.loads((ROOT / "tests/fixtures/format-2/guard-strict.json").read_text())
    dcp.save({"handle": stored}, checkpoint_id=tmp_path)
    handle, _ = trained(3, "guard-strict")
    dcp.load({"handle": handle}, checkpoint_id=tmp_path)
    loaded = handle.state_dict()
    assert loaded["health"] == stored["health"]
    assert dict(loaded["history"])["norms"] == stored["history"]


@pytest.mark.slow
def test_under_torchruns_elastic_restarts(tmp_path, monkeypatch):
    """A second agent joins, and is then lost."""
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests"), prepend=":")
    # Its store would otherwise keep the addresses of the ranks before the restart.
    monkeypatch.setenv("TORCH_DISABLE_SHARE_RDZV_TCP_STORE", "1")
    log, starts = tmp_path / "log", tmp_path / "starts"
    with reserved_port() as port, log.open("w") as output:

        def agent(ranks, is_host):
            conf = f"is_host={is_host},last_call_timeout=1,keep_alive_interval=1"
            flags = f"--nnodes=1:2 --nproc-per-node={ranks} --max-restarts=3 --local-addr=127.0.0.1"
            meeting = f"--rdzv-backend=c10d --rdzv-endpoint=127.0.0.1:{port} --rdzv-conf={conf}"
            command = [BIN / "torchrun", *flags.split(), *meeting.split(), __file__, tmp_path]
            return subprocess.Popen(command, stdout=output, stderr=output)

        def wait_for_starts(count):
            wait_until(lambda: starts.exists() and starts.read_text().count("\n") >= count)

        agents = [agent(2, 1)]
        try:
            wait_for_starts(1)
            agents.append(agent(1, 0))
            wait_for_starts(2)
            agents[1].terminate()
            wait_for_starts(3)
        finally:
            for each in agents:
                each.terminate()
                each.wait()
    sizes, loaded = zip(*map(json.loads, starts.read_text().splitlines()), strict=True)
    assert sizes == (2, 3, 2)
    assert loaded[0] < loaded[1] < loaded[2]
    assert log.read_text().count("this state was saved with") == 2


def train_until_stopped(folder):
    dist.init_process_group("gloo")
    model = nn.parallel.DistributedDataParallel(nn.Linear(8, 1))
    handle, saved = dist_medoid.attach(model, "guard"), folder / "state"
    if saved.exists():
        handle.load_state_dict(json.loads(saved.read_text()))
    loaded = handle.steps
    while True:
        model.zero_grad()
        model(torch.randn(16, 8)).square().mean().backward()
        if dist.get_rank() == 0:
            (folder / "new").write_text(json.dumps(handle.state_dict()))
            (folder / "new").replace(saved)
            if handle.steps == loaded + 5:
                with (folder / "starts").open("a") as starts:
                    print([dist.get_world_size(), loaded], file=starts)


if __name__ == "__main__":
    train_until_stopped(Path(sys.argv[1]))
