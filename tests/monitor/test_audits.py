"""Audits: they change nothing, they find a device that is slightly wrong, and blame no other."""

import copy
import json
import os
import random
import re
import threading
from functools import partial

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms.join import Join

import dist_medoid
from dist_medoid._monitor.audit.traces import CELLS, Probe, Trace
from dist_medoid._monitor.audit.vote import Jury

from jobs import Job, Net, add_atomics_noise, break_device, logged_incidents
from ranks import as_on_a_gpu, on_ranks


class Stateful(Net):
    """Draws on all that a replay must put back, and has a parameter that it seldom uses."""

    def __init__(self):
        super().__init__()
        self.rare, self.calls, self.seen = nn.Linear(2, 2), 0, []
        self.register_buffer("level", torch.zeros(8))
        self.total = torch.zeros(())

    def forward(self, x):
        self.calls += 1
        self.seen.append(1)
        self.total += 1
        self.level.lerp_(x.mean(0), 0.1)
        drift = 0.01 * (self.calls + len(self.seen) + self.total.item())
        outputs = super().forward(x.sub_(self.level) + drift + random.random() + np.random.rand())
        return self.rare(outputs) if self.calls % 3 == 0 else outputs


def compiled_inside(model):
    for block in getattr(model, "module", model).blocks:
        block.compile(backend="aot_eager")
    return model


HEALTHY = {
    "ddp": {},
    "autocast": {"bf16": True},
    "accumulation": {"parts": 2, "ddp_options": {"gradient_as_bucket_view": True}},
    "checkpointing": {"build": partial(Net, reentrant=False)},
    "reentrant": {"build": partial(Net, reentrant=True), "ddp_options": {"static_graph": True}},
    "python state": {"build": Stateful, "ddp_options": {"find_unused_parameters": True}},
    "compiled": {"prepare": partial(torch.compile, backend="aot_eager")},
    "compiled blocks": {"prepare": compiled_inside},
    "chunked": {"door": "chunked"},
    "fsdp": {"door": "fsdp"},
    "fsdp, accumulation, autocast": {"door": "fsdp", "parts": 2, "bf16": True},
    "fsdp, reentrant": {"door": "fsdp", "build": partial(Net, reentrant=True)},
    "fsdp, compiled blocks": {"door": "fsdp", "prepare": compiled_inside},
    "hsdp": {"door": "hsdp", "build": partial(Net, reentrant=False)},
}
RULES = ["mean", "medoid", "guard-strict", "centered-clipping"]
FAULTS = [
    *(("ddp", False, where, "blocks.1.down") for where in ("forward", "backward", "weights")),
    ("ddp", False, "forward", "blocks.0.up"),  # which BatchNorm cancels in every gradient
    ("ddp", False, "backward", "blocks.0.drop"),
    *(("ddp", True, where, "blocks.0.down") for where in ("forward", "backward")),
    *(
        (door, False, w, "blocks.0.down")
        for door in ("fsdp", "hsdp")
        for w in ("forward", "backward")
    ),
    ("chunked", False, "forward", "head"),
]


def with_and_without(rule, set_up):
    def run(**options):
        random.seed(dist.get_rank())
        np.random.seed(dist.get_rank())
        return Job(**set_up).start(rule, **options).run(7)

    plain_bits = run().bits()
    audited = run(audit_every=2)
    state = dict(audited.handle.state_dict()["history"])
    return audited.bits() == plain_bits, state["audits"][1], audited.of_kind("audit"), audited.said


def faulty(door, bf16, where, layer, rule="guard", **options):
    job = Job(door, bf16=bf16).start(rule, audit_every=4, **options).run(5)
    error = (0.01 if bf16 else 1e-4) * (dist.get_rank() == 2)
    return job, break_device(job.net.get_submodule(layer), where, error)


def found_and_cleared(*fault):
    job, mend = faulty(*fault)
    job.run(4)
    during = copy.deepcopy(job.handle.health), job.handle.last.excluded
    mend.close()
    job.run(4)
    return job.of_kind("audit"), during, job.handle.health, job.handle.last.excluded, job.said


def raising(folder):
    os.environ["DIST_MEDOID_VERDICT_FILE"] = str(folder / "verdict.json")
    job, _ = faulty("ddp", False, "forward", "head", "medoid", on_suspect="raise")
    with pytest.raises(dist_medoid.SuspectRankError) as caught:
        job.run(10)
    del os.environ["DIST_MEDOID_VERDICT_FILE"]
    resumed = Job().start("medoid", audit_every=4, on_suspect="raise")
    resumed.handle.load_state_dict(job.handle.state_dict())
    return job.steps, caught.value.verdict, resumed.run(2).handle.metrics()["dist_medoid/audits"]


def noisy():
    job = Job().start(audit_every=1)
    add_atomics_noise(job.net, 1e-6)
    healthy = job.run(40).of_kind("audit")
    break_device(job.net.blocks[0].down, "backward", 1e-4 * (dist.get_rank() == 1))
    return healthy, job.run(1).of_kind("audit")


def drifted():
    job = Job().start(audit_every=2).run(2)
    job.net.head.weight.data[0, 0] += 0.1 * (dist.get_rank() == 3)
    return [(i.kind, i.rank) for i in job.run(3).handle.incidents]


class Fussy(Net):
    def __init__(self, how):
        super().__init__()
        self.how, self.source = how, torch.Generator().manual_seed(dist.get_rank())
        self.blocks[1].register_forward_pre_hook(self.fail_in_a_replay)

    def fail_in_a_replay(self, *_):
        if self.how == "fails" and dist.get_rank() == 1 and "_call_impl" in vars(self):
            raise RuntimeError("out of memory")

    def forward(self, x, _lock=None):
        noise = torch.randn(x.shape, generator=self.source) * (self.how == "own generator")
        return super().forward(x + noise + dist.get_rank() * (self.how == "by rank"))


UNREPLAYABLE = {
    "ddp, fails": "on rank 1, RuntimeError: out of memory",
    "fsdp, fails": "on rank 1, RuntimeError: out of memory",
    "ddp, own generator": "no majority",
    "ddp, by rank": "no majority",
    "ddp, lock": "its inputs can't be copied",
    "fsdp, lock": "its inputs can't be copied",
    "ddp, join": "under Join",
}


def unreplayable(name):
    door, how = name.split(", ")

    def run(**options):
        prepare = (lambda model: partial(model, _lock=threading.Lock())) if how == "lock" else None
        job = Job(door, partial(Fussy, how), prepare=prepare).start(on_suspect="ignore", **options)
        if how != "join":
            return job.run(6)
        with Join([job.model]):
            return job.run(3 + dist.get_rank())

    plain_bits, job = run().bits(), run(audit_every=2)
    return job.bits() == plain_bits, job.said, job.of_kind("audit")


def everything(rank, folder):
    results = {name: with_and_without("guard", set_up) for name, set_up in HEALTHY.items()}
    for rule in RULES:
        results |= {
            (rule, door): with_and_without(rule, {"door": door}) for door in ("ddp", "fsdp")
        }
    results |= {fault: found_and_cleared(*fault) for fault in FAULTS}
    with as_on_a_gpu(), logged_incidents() as results["logged"]:
        results["gpu path"] = found_and_cleared(*FAULTS[0])
    results["mean"] = found_and_cleared(*FAULTS[0], "mean")
    results |= {name: unreplayable(name) for name in UNREPLAYABLE}
    return results | {"raising": raising(folder), "noisy": noisy(), "drifted": drifted()}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("audits")


@pytest.fixture(scope="module")
def ranks(folder):
    return on_ranks(everything, 4, folder)


@pytest.mark.parametrize("name", [*HEALTHY, *((r, d) for r in RULES for d in ("ddp", "fsdp"))])
def test_a_healthy_job_passes_and_ends_on_the_same_bits(ranks, name):
    for results in ranks:
        same_bits, vouched_step, failures, said = results[name]
        assert (same_bits, vouched_step, failures) == (True, 6, [])
        assert not [text for _, text in said if "replay" in text]


@pytest.mark.parametrize("fault", [*FAULTS, "gpu path"], ids=str)
def test_a_slight_fault_is_found_by_the_next_audit_and_left_out_until_it_passes(ranks, fault):
    (incident,), (health, excluded), health_after, excluded_after, said = ranks[0][fault]
    door, bf16, where, layer = FAULTS[0] if fault == "gpu path" else fault
    chunks = (2, 6) if door == "chunked" else (2,)
    assert (incident.step, incident.rank, incident.cause) == (8, 2, "device")
    assert incident.layer == layer
    assert f"% in {where.replace('weights', 'backward')}, first in {layer}." in str(incident)
    size = float(str(incident).split(" by ")[1].split("%")[0])
    assert size == pytest.approx(1 if bf16 else 0.01, rel=0.4)
    assert {i: c.signs for i, c in enumerate(health) if c.suspect} == dict.fromkeys(
        chunks, ("device",)
    )
    assert (excluded, excluded_after) == (chunks, ())
    assert not any(chunk.suspect for chunk in health_after)
    ((kind, text),) = said
    assert kind == "SuspectRankWarning"
    assert f"rank 2 on {incident.host} (chunk 2) has failed an audit" in text
    assert "last passed an audit at step 4." in text
    assert all(results[fault][0] == [incident] for results in ranks)


def test_a_device_that_passes_again_is_logged(ranks):
    _failed, passed = ranks[0]["logged"]
    assert re.fullmatch(r"step 12: rank 2 on .*: passes its audit again.", passed)


def test_the_mean_names_the_device_and_leaves_nothing_out(ranks):
    (incident,), (health, excluded), *_ = ranks[0]["mean"]
    assert (incident.rank, health[2].signs, health[2].excluded, excluded) == (
        2,
        ("device",),
        False,
        (),
    )


def test_raise_gives_every_rank_a_verdict_and_a_resumed_job_is_audited_at_once(ranks, folder):
    written = json.loads((folder / "verdict.json").read_text())
    assert (written["step"], written["vouched_step"], written["ranks"]) == (8, 4, [2])
    assert [results["raising"] for results in ranks] == [(9, written, 1)] * 4


def test_atomics_noise_is_no_fault_and_hides_none(ranks):
    healthy, (incident,) = ranks[0]["noisy"]
    assert (healthy, incident.rank, incident.layer) == ([], 1, "blocks.0.down")


def test_other_weights_are_not_blamed_on_the_device(ranks):
    assert ranks[0]["drifted"] == [("drift", 3)]


@pytest.mark.parametrize(("name", "reason"), UNREPLAYABLE.items())
def test_a_model_that_cannot_be_replayed_gets_one_notice_and_trains_on(ranks, name, reason):
    ((_, notice),) = ranks[0][name][1]
    assert notice.startswith("this model can't be replayed")
    assert reason in notice
    assert [results[name][::2] for results in ranks] == [(True, [])] * 4
    assert not any(results[name][1] for results in ranks[1:])


def of_two(rank):
    job = Job().start(audit_every=1)
    add_atomics_noise(job.net, 1e-4)
    healthy = job.run(20).of_kind("audit")
    break_device(job.net.blocks[1].down, "forward", 1e-4 * rank)
    return healthy, job.run(2).of_kind("audit"), job.handle.health, job.said


def test_two_ranks_are_said_to_disagree():
    healthy, (incident, _), health, ((kind, text),) = on_ranks(of_two, 2)[0]
    assert healthy == []
    assert (incident.rank, incident.layer, incident.cause) == (None, "blocks.1.down", "unknown")
    assert (kind, text) == ("SuspectRankWarning", str(incident))
    assert "disagree" in text
    assert not any(chunk.suspect for chunk in health)


PROBES = tuple(Probe("weights", f"layer{index}.weight") for index in range(6))


def simulated(ranks, error_of, audits, hardware=lambda rank: ""):
    """The verdicts, when `error_of(rank)` is a replay's relative error."""
    truth, offset = np.random.default_rng(0).normal(size=(2, len(PROBES), CELLS))
    jury = Jury()

    def replay():
        return [
            Trace(PROBES, truth + offset * error_of(r), 1e-5, hardware(r)) for r in range(ranks)
        ]

    return [jury.judge(replay(), replay) for _ in range(audits)]


@pytest.mark.parametrize("ranks", [2, 3, 4, 8])
@pytest.mark.parametrize("chance", [0.02, 0.15, 0.5])
def test_noise_that_strikes_any_rank_now_and_then_convicts_none(ranks, chance):
    draw = random.Random(ranks)
    verdicts = simulated(ranks, lambda _rank: 1e-3 * (draw.random() < chance), audits=150)
    assert not any(verdict.convictions for verdict in verdicts)
    assert not any(verdict.disputes for verdict in verdicts)


def test_a_rare_fault_adds_up_over_audits():
    draw = random.Random(0)
    verdicts = simulated(4, lambda rank: 1e-3 * (rank == 1 and draw.random() < 0.1), audits=200)
    assert {rank for verdict in verdicts for rank in verdict.convictions} == {1}


def test_several_bad_devices_are_found_among_many_and_unlike_ones_are_not_compared():
    errors = {5: 1e-4, 90: np.nan} | dict.fromkeys(range(200, 256), 1e-2)
    (verdict,) = simulated(256, lambda r: errors.get(r, 0), 1, hardware=lambda r: str(r >= 200))
    assert set(verdict.convictions) == {5, 90}
    assert len(verdict.passed) == 254


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"audit_every": 0}, "audit_every must be a positive whole number"),
        ({"audit_every": True}, "audit_every must be a positive whole number"),
        ({"on_drift": "repiar"}, "did you mean 'repair'"),
        ({"incidents": True}, "incidents must be the path of a folder"),
        ({"incidents": __file__}, "can't keep incidents in"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dist_medoid.chunked(Net(), 4, **options)
