"""Incidents and their causes, on every adapter."""

import math
from functools import partial

import pytest
import torch
import torch.distributed as dist
from torch import nn

import dist_medoid
from dist_medoid._model.batches.rows import heavy_rows

from jobs import Job, Net, break_device, hook_layer, logged_incidents, this_rank
from ranks import Looks, on_ranks

Unnormed = partial(Net, nn.Identity)
ADAPTERS = ["ddp", "fsdp", "hsdp", "chunked"]
BAD_STEP = 5


def at(chunk, change, step=BAD_STEP):
    return lambda now, own, x, y: change(x, y) if (now, own) == (step, chunk) else None


def wild_input(x, _y):
    x[11] *= 300


def wild_labels(_x, y):
    y[[2, 9]] += 1000


def nan_input(x, _y):
    x[13, 4] = math.nan


def nan_label(_x, y):
    y[6, 1] = math.nan


def outside_the_domain(x, _y):
    x[3, 0] = -30


class Logarithmic(Net):
    """A NaN that begins in the middle, from a finite input."""

    def forward(self, x):
        self.blocks[1].drop.forward = lambda values: values + (x[:, :1] + 20).log()
        return super().forward(x)


class OwnLoss(Net):
    def forward(self, x, y):
        outputs = super().forward(x)
        return {"loss": (outputs - y).square().mean(), "logits": outputs}


class OwnLossJob(Job):
    def backward(self, x, y):
        self.call(x, y=y)["loss"].backward()


class ScaledJob(Job):
    def backward(self, x, y):
        self.scaler.scale((self.call(x) - y).square().mean()).backward()
        for parameter in self.net.parameters():
            parameter.grad /= 1024


class WrongLossJob(Job):
    factor = 1

    def backward(self, x, y):
        is_bad = (self.steps, this_rank()) == (BAD_STEP, 1)
        ((self.call(x) - y).square().mean() * (self.factor if is_bad else 1)).backward()


def wrong_loss(factor):
    job = WrongLossJob()
    job.factor = factor
    return job.start(audit_every=1000).run(BAD_STEP).handle.incidents


DATA_FAULTS = {
    "wild input": ({"build": Unnormed}, wild_input, (11,), None),
    "wild labels": ({}, wild_labels, (2, 9), "head"),
    "NaN input": ({}, nan_input, (13,), "stem"),
    "NaN label": ({}, nan_label, (6,), "head"),
    "NaN inside": ({"build": Logarithmic}, outside_the_domain, (3,), "blocks.1.drop"),
    "accumulation": ({"parts": 2}, wild_labels, (2, 9), "head"),
    "accumulation, NaN": ({"parts": 2}, nan_input, (13,), "stem"),
    "fsdp": ({"adapter": "fsdp"}, wild_labels, (2, 9), "head"),
    "hsdp": ({"adapter": "hsdp"}, nan_input, (13,), "stem"),
    "chunked": ({"adapter": "chunked"}, wild_labels, (2, 9), "head"),
}


def data_fault(name, rule="guard", kind=Job, **options):
    set_up, change, *_ = DATA_FAULTS[name]
    job = kind(spoil=at(1, change), **set_up | options.pop("set_up", {}))
    job.scaler = options.get("scaler")
    return job.start(rule, audit_every=1000, **options).run(BAD_STEP).handle.incidents


def in_one_layer(adapter, rule, factor, **options):
    """A spike in the first block alone, with no replay."""
    job = Job(adapter, ddp_options={"bucket_cap_mb": 1e-6}).start(rule, **options).run(BAD_STEP - 1)
    layer = job.net.blocks[0].down

    def spike(_layer, _inputs, _outputs):
        if this_rank() == 3:
            layer.weight.register_hook(lambda gradient: gradient * factor)

    layer.register_forward_hook(spike)
    return job.run(1).handle.incidents


def device_fault(error, during, *, lasts=True):
    job, calls = Job().start(audit_every=1000).run(BAD_STEP - 1), []

    def spoil(result):
        if lasts or not calls:
            calls.append(result.mul_(1 + error))

    with break_device(job.net.blocks[1].down, during, dist.get_rank() == 2, spoil=spoil):
        return job.run(3).handle.incidents


def junk_on_a_slightly_wrong_device():
    job = Job(spoil=at(1, wild_labels)).start(audit_every=1000)
    with break_device(job.net.stem, "forward", 1e-3 * (dist.get_rank() == 1)):
        return job.run(BAD_STEP).handle.incidents


def a_hook_that_spikes():
    job = Job().start(audit_every=1000).run(BAD_STEP - 1)
    if dist.get_rank() == 2:
        hook_layer(job.net.blocks[1].down, "forward", 300)
    return job.run(1).handle.incidents


def junk_beside_a_rank_with_hooks():
    job = Job(spoil=at(1, wild_labels)).start(audit_every=1000)
    if dist.get_rank() == 0:  # as a logger's are, which add operations and change no value
        job.net.blocks[0].register_full_backward_hook(lambda *_: None)
        job.net.stem.register_forward_hook(lambda _layer, _inputs, output: output.clone())
    return job.run(BAD_STEP).handle.incidents


def a_flood():
    def spoil(step, chunk, x, y):
        if chunk == step % 4 and step > 3:
            nan_input(x, y)

    with logged_incidents() as lines:
        job = Job(spoil=spoil).start(audit_every=1000).run(44)
    return [incident.cause for incident in job.handle.incidents], lines


def a_suspect():
    job = Job(spoil=lambda _step, chunk, x, y: chunk == 0 and nan_input(x, y)).start("medoid")
    return job.run(17).of_kind("suspect"), job.handle.metrics()


def call(_rank, function):
    return function()


def on_all(function, *arguments, **options):
    first, *others = on_ranks(call, 4, partial(function, *arguments, **options))
    assert others == [first] * 3
    return first


def with_a_scaler():
    return data_fault("wild labels", kind=ScaledJob, scaler=torch.GradScaler("cpu", 1024.0))


VARIANTS = {
    "medoid": partial(data_fault, "wild labels", "medoid"),
    "medoid, fsdp": partial(data_fault, "fsdp", "medoid"),
    "pooled": partial(data_fault, "wild labels", chunks=2),
    "own loss": partial(data_fault, "wild labels", kind=OwnLossJob, set_up={"build": OwnLoss}),
    "scaler": with_a_scaler,
}


@pytest.mark.parametrize("name", [*DATA_FAULTS, *VARIANTS])
def test_a_replay_names_the_rows_in_the_jobs_last_step(name):
    (incident,) = on_all(VARIANTS.get(name, partial(data_fault, name)))
    *_, rows, layer = DATA_FAULTS.get(name, DATA_FAULTS["wild labels"])
    assert incident.step == 5
    assert incident.rank == 1
    assert incident.cause == "data"
    assert incident.rows == rows
    assert incident.kind == ("non-finite" if "NaN" in name or name == "hsdp" else "limited")
    assert layer in (None, incident.layer)


@pytest.mark.parametrize("factor", [32, 1000, math.nan])
def test_a_wrong_loss_is_blamed_on_no_row(factor):
    (incident,) = on_all(wrong_loss, factor)
    assert incident.step == 5
    assert incident.rank == 1
    assert incident.cause == "data"
    assert incident.rows == ()
    assert str(incident).endswith("Cause: the loss, or the batch as a whole.")


def test_an_incident_is_one_line():
    (incident,) = on_all(data_fault, "NaN input")
    assert str(incident) == (
        f"step 5: rank 1 on {incident.host}: gradient not finite, first in stem. Left out. "
        "Cause: the data, row 13."
    )


@pytest.mark.parametrize(("kind", "factor"), [("limited", 1e3), ("non-finite", math.nan)])
@pytest.mark.parametrize(
    ("adapter", "rule"),
    [*((d, r) for d in ADAPTERS for r in ("guard", "medoid")), ("fsdp", "sketch")],
)
def test_without_a_replay_the_layer_is_the_bucket_or_the_unit(adapter, rule, kind, factor):
    layer = {"ddp": "blocks.0.down", "chunked": ""}.get(adapter, "blocks.0")
    rule, exchange = ("medoid", rule) if rule == "sketch" else (rule, "auto")
    found = on_all(in_one_layer, adapter, rule, factor, exchange=exchange)
    seen = {(i.step, i.kind, i.rank, i.layer, i.cause, i.rows) for i in found if i.step == 5}
    assert seen == {(5, kind, 3, layer, "unknown", ())}


@pytest.mark.parametrize(
    "fault", [(300, "forward"), (300, "backward"), (math.nan, "forward")], ids=str
)
def test_a_lasting_fault_is_the_device_and_a_passing_one_is_unknown(fault):
    lasting, (passing,) = on_all(device_fault, *fault), on_all(device_fault, *fault, lasts=False)
    assert {(i.step, i.rank, i.cause, i.layer, i.rows) for i in lasting} == {
        (5, 2, "device", "blocks.1.down", ())
    }
    assert [incident.kind for incident in lasting][1:] == ["audit"]
    assert lasting[0].operator == lasting[1].operator != ""
    assert passing.rank == 2
    assert passing.cause == "unknown"
    assert passing.rows == ()
    assert str(passing).endswith("Cause: unknown; replays did not show it.")


def test_a_ranks_own_hook_is_the_code():
    (incident,) = on_all(a_hook_that_spikes)
    assert incident.rank == 2
    assert incident.cause == "code"
    assert incident.layer == "blocks.1.down"


def test_junk_on_a_slightly_wrong_device_is_both():
    found = [(i.kind, i.rank, i.cause, i.rows) for i in on_all(junk_on_a_slightly_wrong_device)]
    assert found == [("limited", 1, "data", (2, 9)), ("audit", 1, "device", ())]


def test_a_rank_with_hooks_of_its_own_is_not_blamed():
    found = on_all(junk_beside_a_rank_with_hooks)
    assert [(i.rank, i.cause, i.rows) for i in found] == [(1, "data", (2, 9))]


def test_a_flood_gets_few_replays_and_few_lines():
    (causes, lines), *others = on_ranks(call, 4, a_flood)
    assert len(causes) == 41
    assert causes[:8] == ["data"] * 8
    assert causes.count("data") <= 10
    assert 10 <= len(lines) <= 20
    assert not any(their_lines for _, their_lines in others)


def test_a_suspect_is_one_incident_and_shows_in_the_metrics():
    (incident,), metrics = on_all(a_suspect)
    assert incident.step == 15
    assert incident.rank == 0
    assert "keeps standing out: its gradient is non-finite" in str(incident)
    counts = [metrics[f"dist_medoid/{key}"] for key in ("suspects", "incidents_non_finite")]
    assert counts == [1, 17]
    assert all(type(value) is float and math.isfinite(value) for value in metrics.values())


@pytest.mark.parametrize("adapter", ["chunked", "plain"])
@pytest.mark.filterwarnings("ignore:one process")
def test_one_process_finds_the_rows_too(adapter):
    job = Job(adapter, spoil=at(0, nan_input)).start(audit_every=1000)
    job.optimizer.step = lambda: None  # with nothing to compare, the NaN reaches the gradient
    (incident,) = job.run(BAD_STEP + 1).of_kind("non-finite")[:1]
    assert incident.step == 5
    assert incident.cause == "data"
    assert incident.rows == (13,)
    assert incident.layer == "stem"


def test_metrics_do_not_wait_for_a_step_that_is_still_running(monkeypatch):
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)  # so that the figures are read late
    job = Job("chunked").start().run(2)
    monkeypatch.setattr("dist_medoid._exchanges.wire.Download.is_done", lambda _self: False)
    before = job.handle.metrics()
    with (looks := Looks()):
        again = job.handle.metrics()
    assert "numpy" not in looks.seen
    monkeypatch.undo()
    assert before == again != job.handle.metrics()
    norms = job.handle.last.norms
    assert job.handle.metrics()["dist_medoid/norm_max"] == norms.max()


def test_a_scalers_own_overflows_are_no_incidents():
    scaler, model = torch.GradScaler("cpu", init_scale=2.0**127), nn.Linear(4, 1)
    handle = dist_medoid.chunked(model, 4, "guard", scaler=scaler)
    for (x,) in handle.split(10 * torch.ones(8, 4)):
        scaler.scale(model(x).sum()).backward()
    assert handle.last.discarded
    assert handle.incidents == []


@pytest.mark.parametrize("at_once", [4, 64])
@pytest.mark.parametrize(
    ("count", "heavy"), [(2, [0]), (7, [6]), (64, [5, 6, 40]), (256, [255]), (8, [0, 1, 2, 5])]
)
def test_the_search_finds_the_heavy_rows(count, heavy, at_once):
    norms = 0.5 + torch.rand(count) / 4
    norms[list(heavy)] *= 20
    measured = []

    def measure(parts):
        measured.append(len(parts))
        return [float(norms[list(rows)].norm()) for rows in parts]

    assert heavy_rows(measure, count, at_once, sound=2 * count**0.5) == tuple(heavy)
    assert len(measured) <= 8
    assert max(measured, default=0) <= at_once


@pytest.mark.parametrize("count", [0, 1, 8, 64])
@pytest.mark.parametrize("spread", [0, 1])
def test_the_search_names_no_row_of_a_batch_that_is_too_large_throughout(count, spread):
    norms = 100 * (spread * torch.randn(count)).exp()

    def measure(parts):
        return [float(norms[list(rows)].norm()) for rows in parts]

    assert heavy_rows(measure, count, 4, sound=3 * count**0.5) == ()
