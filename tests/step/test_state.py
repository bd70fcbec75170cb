"""A handle's state on another number of ranks."""

import json
import warnings

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn

import dist_medoid

from helpers import ROOT

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is disabled")


def trained(chunks, rule, steps=0):
    """Chunk 1 is always 100 times too large."""
    model = nn.Linear(20, 1)
    handle = dist_medoid.chunked(model, chunks, rule, on_suspect="exclude")

    def step(sizes):
        for (x,) in handle.split(torch.randn(chunks, 20) * torch.tensor(sizes)[:, None]):
            model(x).sum().backward()

    with warnings.catch_warnings(action="ignore", category=dist_medoid.SuspectRankWarning):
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
    assert (len(said), said[0].filename, handle.steps) == (1, __file__, 20)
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
    assert (handle.steps, any(chunk.suspect for chunk in handle.health)) == (20, False)


def test_a_distributed_checkpoint_of_format_2_loads_whole(tmp_path):
    stored = json.loads((ROOT / "tests/fixtures/format-2/guard-strict.json").read_text())
    dcp.save({"handle": stored}, checkpoint_id=tmp_path)
    handle, _ = trained(3, "guard-strict")
    dcp.load({"handle": handle}, checkpoint_id=tmp_path)
    loaded = handle.state_dict()
    assert (loaded["health"], dict(loaded["history"])["norms"]) == (
        stored["health"],
        stored["history"],
    )
