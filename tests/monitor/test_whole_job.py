"""A spike or NaN on most ranks is one incident, which says where it began."""

import math
import os
import signal

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.functional import mse_loss

import dist_medoid
from dist_medoid._app.incidents.contents import FolderContents
from dist_medoid._app.incidents.summary import verdict

from helpers import cli
from jobs import wrap
from ranks import exit_codes, on_ranks, started
from warning_filters import filtered

BAD = 20


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.blocks, self.head = nn.Sequential(nn.Linear(8, 16), nn.ReLU()), nn.Linear(16, 1)

    def forward(self, x):
        return self.head(self.blocks(x))


class Loop:
    """A trouble is a function of it, and is run before each forward."""

    def __init__(self, adapter="ddp", rule="guard", **options):
        torch.manual_seed(0)
        self.model = wrap(net := Net(), adapter)
        self.net, self.optimizer = net, torch.optim.SGD(net.parameters(), 0.02)
        self.handle, self.rank = dist_medoid.attach(self.model, rule, **options), dist.get_rank()
        self.scaler = options.get("scaler") or torch.GradScaler(enabled=False)
        torch.manual_seed(1 + self.rank)

    def run(self, trouble, steps):
        for self.step in range(1, steps + 1):
            self.x, self.factor = torch.randn(16, 8), 1
            self.y = self.x[:, :4].sum(1, keepdim=True) + torch.randn(16, 1)
            trouble(self)
            self.optimizer.zero_grad()
            self.handle.name_samples(100 * self.rank + torch.arange(16))
            self.scaler.scale(self.factor * mse_loss(self.model(self.x), self.y)).backward()
            if self.scaler.is_enabled() or not self.handle.last.discarded:
                self.scaler.step(self.optimizer)
            self.scaler.update()
        return self.handle.incidents


def one_wild_row(loop):
    loop.x[3] *= 1e4 if (loop.step, loop.rank) == (BAD, 1) else 1


def only_watched(_rank, folder):
    loop = Loop(watch_only=True, audit_every=5, incidents=folder)
    with filtered("ignore"):
        loop.run(one_wild_row, BAD + 2)
        for weight in loop.net.parameters():
            weight.data.fill_(math.nan)
        loop.run(lambda _: None, 3)
    return [(i.step, i.rank, i.cause) for i in loop.handle.incidents], loop.handle.coverage[
        "audits"
    ]


def test_what_follows_a_watched_gradient_is_not_laid_to_the_optimizer(tmp_path):
    found, audits = on_ranks(only_watched, 4, tmp_path)[0]
    assert found == [(BAD, 1, "data"), (BAD + 1, None, "unknown")]
    assert audits.endswith("last at step 20. 1 could not run, since the weights hold NaN.")
    record = FolderContents.read(tmp_path)
    assert verdict(record)[0].startswith(
        "Mend what went wrong at step 20, or use the rule 'guard', and resume from step 19 or"
    )
    assert record.coverage().step > BAD


def rate_jumps(loop):
    loop.optimizer.param_groups[0]["lr"] = 0.02 if loop.step < BAD - 1 else 3.0


def weight_is_nan(loop):
    if loop.step == BAD:
        weight = loop.net.blocks[0].weight
        getattr(weight, "_local_tensor", weight).data[-1, -1] = math.nan


def same_row_is_nan(loop):
    loop.x[5, 0] += math.nan if loop.step == BAD else 0


def own_row_is_wild(loop):
    loop.y[loop.rank] += 3000 * (loop.step == BAD)


def loss_is_nan(loop):
    loop.factor = math.nan if loop.step == BAD else 1


def loss_jumps(loop):
    loop.factor = 100 if loop.step == BAD else 1


def periodic_penalty(loop):
    loop.factor = 50 if loop.step % 16 == 4 and loop.step > 4 else 1
    loop.optimizer.param_groups[0]["lr"] = 1e-4


def lasting_jump(loop):
    loop.factor = 30 if loop.step >= BAD else 1
    loop.optimizer.param_groups[0]["lr"] = 0.01 / loop.factor


def hard_batches_meet(loop):
    """Each rank has one now and then, as with a rare class, and at last they coincide."""
    hard = 7 if loop.step % 12 == loop.rank else 1  # which a guard lets be
    loop.factor = 14 if loop.step == 55 else hard
    loop.optimizer.param_groups[0]["lr"] = 1e-4


def run(_rank, trouble, steps, adapter="ddp", options=()):
    return Loop(adapter, **{"audit_every": 1000} | dict(options)).run(trouble, steps)


@pytest.mark.parametrize(
    ("trouble", "kind", "cause", "rows", "samples", "text"),
    [
        (rate_jumps, "spike", "weights", (), (), "after the learning rate rose 150x"),
        (weight_is_nan, "non-finite", "weights", (), (), "blocks.0.weight was not finite"),
        (same_row_is_nan, "non-finite", "data", (5,), (5, 105, 205), "first in blocks.0"),
        (own_row_is_wild, "spike", "data", (), (0, 101, 202), "row 1 of rank 1; row 2 of rank 2"),
        (loss_is_nan, "non-finite", "loss", (), (), "outputs were finite"),
        (loss_jumps, "spike", "loss", (), (), "outputs were of their usual size"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
@pytest.mark.parametrize("adapter", ["ddp", "fsdp"])
def test_it_is_one_incident_with_its_first_step_and_its_cause(
    tmp_path, capsys, adapter, trouble, kind, cause, rows, samples, text
):
    first, *others = on_ranks(run, 3, trouble, BAD + 8, adapter, {"incidents": tmp_path})
    (incident,) = first
    assert others == [first] * 2
    assert incident.step == BAD
    assert incident.rank is None
    assert incident.kind == kind
    assert incident.cause == cause
    assert incident.rows == rows
    assert incident.samples == samples
    assert text in str(incident)
    (entry,) = FolderContents.read(tmp_path).entries
    assert entry.text == str(incident)
    assert bool(entry.batch) == (cause != "weights")
    assert cli("incidents", tmp_path, "--html") == 0
    advice = capsys.readouterr().out.partition("\n\n")[0]
    assert advice.startswith("Look at the ")
    assert "device" not in advice


@pytest.mark.parametrize("rule", ["guard", "medoid"])
def test_without_replays_it_still_says_what_it_saw(rule):
    (incident,) = on_ranks(run, 3, rate_jumps, 30, "ddp", {"audit_every": None, "rule": rule})[0]
    assert incident.step == BAD
    assert incident.cause == "weights"
    assert "it is not finite" in str(incident)
    (incident,) = on_ranks(run, 3, loss_jumps, 21, "ddp", {"audit_every": None, "rule": rule})[0]
    assert incident.cause == "unknown"
    assert "Cause" not in str(incident)


@pytest.mark.parametrize("trouble", [periodic_penalty, lasting_jump])
def test_what_the_job_survives_costs_one_line(trouble):
    (incident,) = on_ranks(run, 3, trouble, 120, "ddp", {"audit_every": None})[0]
    assert incident.step == BAD
    assert incident.kind == "spike"


def overflowing(_rank, first_scale, trouble):
    return Loop(scaler=torch.GradScaler("cpu", first_scale)).run(trouble, BAD + 19)


def inputs_overflow(loop):
    loop.x *= math.inf if loop.step >= BAD else 1


def test_a_scaler_that_no_scale_cures_is_reported_within_20_steps():
    (incident,) = on_ranks(overflowing, 3, 2.0**16, inputs_overflow)[0]
    assert incident.step == BAD
    assert incident.kind == "non-finite"
    assert incident.rank is None
    assert "at any loss scale" in str(incident)


def far_too_large(loop):
    loop.factor = 2.0**25


def test_a_scaler_that_takes_long_to_find_its_scale_is_not():
    found = on_ranks(overflowing, 3, 2.0**127, far_too_large)[0]
    assert [
        incident for incident in found if incident.kind == "non-finite" and incident.rank is None
    ] == []


def stops_at_nan(folder, is_killed):
    model = nn.Linear(8, 1)
    handle = dist_medoid.attach(model, "guard", incidents=folder)
    model(torch.randn(4, 8)).sum().backward()
    handle.name_samples(list("abcd"))
    model(torch.randn(4, 8).index_fill(0, torch.tensor(2), math.nan))
    if is_killed:
        os.kill(os.getpid(), signal.SIGKILL)
    handle.close()  # as at exit, which a forked process skips


@pytest.mark.parametrize("is_killed", [False, True])
def test_a_loop_that_stops_before_backward_leaves_the_incident_and_its_batch(tmp_path, is_killed):
    with started(stops_at_nan, 1, tmp_path, is_killed) as processes:
        assert exit_codes(processes) == [-signal.SIGKILL * is_killed]
    (entry,) = FolderContents.read(tmp_path).entries
    assert entry.step == 2
    assert entry.cause == "data"
    assert entry.rows == [2]
    assert entry.samples == ["c"]
    assert torch.load(tmp_path / entry.batch)["forwards"][0]["inputs"]["0"][2].isnan().all()


@pytest.mark.parametrize("rule", ["guard", "medoid"])
def test_hard_batches_that_coincide_are_no_spike(rule):
    incidents = on_ranks(run, 3, hard_batches_meet, 56, "ddp", {"rule": rule})[0]
    assert "spike" not in [incident.kind for incident in incidents]


def spikes_on_resuming(_rank):
    (loop := Loop(audit_every=100)).run(lambda _: None, BAD)
    loop.handle.load_state_dict(loop.handle.state_dict())
    incidents = loop.run(lambda loop: loop.x.mul_(1000 if loop.rank else 1), 1)
    return [(i.step, i.kind) for i in incidents], loop.handle.coverage["divergence"][:2]


def test_a_spike_in_the_first_step_after_a_resume_has_no_usual_to_go_by():
    assert on_ranks(spikes_on_resuming, 3) == [([(BAD + 1, "spike")], "on")] * 3
