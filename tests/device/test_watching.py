"""Watching on a device: its memory, its waits, and findings from figures that come a step late."""

import gc
import json
import math
import time
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.functional import cross_entropy
from torch.nn.parallel import DistributedDataParallel
from torch.utils.checkpoint import checkpoint

import dist_medoid
from dist_medoid._monitor.detectors import stalls

from device.devices import each_kind, on_devices, watching
from grids import slow_except
from helpers import wait_until

ROWS, TOKENS, WORDS = 4, 64, 32768
LOGITS = ROWS * TOKENS * WORDS * 4


def peak_of(action):
    gc.collect()
    torch.accelerator.reset_peak_memory_stats()
    before = torch.accelerator.memory_allocated()
    found = action()
    return torch.accelerator.max_memory_allocated() - before, found


def language_model(device):
    def peak(**options):
        net = nn.Sequential(nn.Embedding(64, 4), nn.Linear(4, WORDS, bias=False)).to(device)
        handle = dist_medoid.attach(model := DistributedDataParallel(net), "guard", **options)

        def train():
            for step in range(1, 5):
                tokens, weights = torch.randint(64, (ROWS, TOKENS)).to(device), torch.ones(ROWS, 1)
                weights[2] = 1000 if (step, dist.get_rank()) == (3, 1) else 1
                losses = cross_entropy(
                    model(tokens).flatten(0, 1), tokens.flatten(), reduction="none"
                )
                (losses.view(ROWS, -1) * weights.to(device)).mean().backward()
                del losses
                net.zero_grad()
            return [(incident.cause, incident.rows) for incident in handle.incidents]

        return peak_of(train)

    torch.manual_seed(dist.get_rank())
    (plain, _), (watched, found) = peak(), peak(audit_every=2)
    return (watched - plain) / LOGITS, found


@each_kind
def test_audits_and_an_incident_add_little_to_the_peak_of_large_logits(kind):
    for extra, found in on_devices(language_model, 3, kind=kind):
        assert extra < 0.25, extra
        assert found == [("data", (2,))], extra


def drifts(device):
    net = nn.Sequential(nn.Embedding(1 << 17, 64), nn.Linear(64, 2)).to(device, torch.bfloat16)
    with mock.patch("dist_medoid._kernels.distances._ACCELERATOR_BLOCK_VALUES", 1 << 18):
        handle = dist_medoid.attach(model := DistributedDataParallel(net), "guard")

        def train(steps):
            for _ in range(steps):
                model(torch.randint(64, (2, 4)).to(device)).square().mean().backward()
                net.zero_grad()

        train(2)
        healthy, _ = peak_of(lambda: train(2))
        net[0].weight.data.mul_(1 + 0.01 * (dist.get_rank() == 1))
        with mock.patch("warnings.warn"):
            reporting, _ = peak_of(lambda: train(4))
    return (reporting - healthy) / net[0].weight.nbytes, [
        (i.kind, i.rank) for i in handle.incidents if i.kind == "drift"
    ]


@each_kind
@pytest.mark.slow
def test_a_drift_is_reported_with_less_than_one_more_copy_of_the_weight(kind):
    for extra, found in on_devices(drifts, 3, kind=kind):
        assert extra < 0.5, extra
        assert found == [("drift", 1)], extra


class Net(nn.Module):
    def __init__(self, how=""):
        super().__init__()
        self.how, self.block = how, nn.Sequential(nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 8))

    def forward(self, x):
        h = checkpoint(self.block, x, use_reentrant=False)
        return h.to(torch.float8_e4m3fn) if self.how == "float8" else h


def audited(device, how):
    model = DistributedDataParallel(Net(how).to(device))
    handle = dist_medoid.attach(model, "guard", audit_every=3)
    batches = list(torch.randn(5, 16, 8).add(dist.get_rank() / 10).to(device))
    for x in batches[:3]:
        model(x).float().square().mean().backward()
        model.zero_grad()
    with watching() as seen:
        for x in batches[3:]:
            seen.next_step()
            model(x).float().square().mean().backward()
            model.zero_grad()
    assert seen.syncs == []
    assert seen.event_waits == ([0, 0] if device.type == "sim" else [])
    assert handle.coverage["audits"].startswith("on, and all 1 audit(s")
    assert handle.coverage["recomputation"] == "on, and has compared 5 step(s)."
    assert handle.last.errors.isfinite().all()
    return handle.steps


@pytest.mark.parametrize("how", ["", "float8"])
@each_kind
def test_between_audits_a_step_waits_once_and_compares_its_two_forwards(kind, how):
    assert on_devices(audited, 3, how, kind=kind) == [5] * 3


def troubled(device, trouble):
    torch.manual_seed(0)
    model = DistributedDataParallel(net := Net().to(device))
    handle = dist_medoid.attach(model, "guard", on_suspect="ignore")
    optimizer = torch.optim.SGD(
        net.block[2].parameters() if trouble == "untrained" else net.parameters(), 0.01
    )
    torch.manual_seed(0 if trouble == "repeated" else dist.get_rank())
    batches = list(torch.randn(60, 16, 8).to(device))
    with watching() as seen:
        for step, x in enumerate(batches, 1):
            if step == 3:
                seen.syncs.clear()
            if step == 15:
                early = seen.syncs + ["this step"] * seen.event_waits[2:].count(0)
            if step == 20 and trouble == "non-finite":
                net.block[0].weight.data.fill_(math.nan)
            if trouble == "slow":
                time.sleep(0.05 * (dist.get_rank() == 1))
            seen.next_step()
            optimizer.zero_grad()
            (model(x) - x).square().mean().backward()
            optimizer.step()
    found = [(i.rank, i.cause) for i in handle.incidents if i.kind == trouble]
    return early, found, seen.races


@pytest.mark.parametrize(
    ("trouble", "rank", "cause"),
    slow_except(
        [
            ("non-finite", None, "weights"),
            ("slow", 1, "unknown"),
            ("repeated", None, "unknown"),
            ("untrained", None, "unknown"),
        ],
        ("non-finite", None, "weights"),
        ("slow", 1, "unknown"),
    ),
)
@each_kind
def test_the_default_checks_find_their_trouble_and_never_stall_the_host(kind, trouble, rank, cause):
    for early, found, races in on_devices(troubled, 3, trouble, kind=kind):
        assert early == [], found
        assert (rank, cause) in found, found
        assert races == set(), found


def stalling(device, folder):
    """Rank 2 waits for its loader, until the others have told of it."""
    mock.patch.multiple("dist_medoid._stalls.sample", LEAST_SECONDS=3, _USUAL_STEPS=0).start()
    mock.patch.object(stalls._Process, "reports", stalls.StallReports()).start()
    model = DistributedDataParallel(Net().to(device))
    handle = dist_medoid.attach(model, "guard", incidents=folder)
    for step in range(6):
        if (step, dist.get_rank()) == (4, 2):
            wait_until(lambda: stalled_in(folder), 60)
        model(torch.randn(4, 8).to(device)).sum().backward()
    handle.close()


@each_kind
def test_a_stalled_rank_is_named(kind, tmp_path):
    on_devices(stalling, 3, tmp_path, kind=kind)
    assert stalled_in(tmp_path) == {2}


def stalled_in(folder):
    lines = [line for path in folder.glob("*.jsonl") for line in path.read_text().splitlines()]
    return {e["rank"] for e in map(json.loads, lines) if e["kind"] == "stalled"}
