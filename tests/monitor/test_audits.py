"""Audits: they convict a device that is slightly wrong, or wrong once, and blame no other."""

import json
import math
import os
import random
from contextlib import nullcontext
from functools import partial
from itertools import product

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms.join import Join

import dist_medoid
from dist_medoid._app.incidents.contents import FolderContents

from healthy import mostly_slow
from jobs import Job, Net, break_device, hook_layer, other_sums
from ranks import on_ranks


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
    "chunked": {"adapter": "chunked"},
    "fsdp": {"adapter": "fsdp"},
    "fsdp, accumulation, autocast": {"adapter": "fsdp", "parts": 2, "bf16": True},
    "fsdp, reentrant": {"adapter": "fsdp", "build": partial(Net, reentrant=True)},
    "fsdp, compiled blocks": {"adapter": "fsdp", "prepare": compiled_inside},
    "hsdp": {"adapter": "hsdp", "build": partial(Net, reentrant=False)},
}
RULES = ["mean", "medoid", "guard-strict", "centered-clipping"]
FAULTS = [
    *(("ddp", False, during, "blocks.1.down") for during in ("forward", "backward")),
    ("ddp", False, "forward", "blocks.0.up"),  # which BatchNorm cancels in every gradient
    ("ddp", False, "backward", "blocks.0.norm"),
    *(("ddp", True, during, "blocks.0.down") for during in ("forward", "backward")),
    *((a, False, d, "blocks.0.down") for a in ("fsdp", "hsdp") for d in ("forward", "backward")),
    ("chunked", False, "forward", "head"),
]


def with_and_without(rank, rule, set_up):
    def run(**options):
        random.seed(rank)
        np.random.seed(rank)
        return Job(**set_up).start(rule, **options).run(7)

    plain_bits = run().bits()
    audited = run(audit_every=2)
    return (
        audited.bits() == plain_bits,
        vouched_step(audited),
        audited.of_kind("audit"),
        audited.said,
    )


def vouched_step(job):
    return dict(job.handle.state_dict()["history"])["audits"][1]


@pytest.mark.parametrize(
    ("rule", "name"),
    mostly_slow(
        [*product(["guard"], HEALTHY), *product(RULES, ["ddp", "fsdp"])],
        *product(["guard"], ["accumulation", "reentrant", "python state"]),
        *[("guard", "chunked"), ("guard", "fsdp"), ("medoid", "ddp")],
    ),
)
def test_a_healthy_job_passes_and_ends_on_the_same_bits(rule, name):
    set_up = HEALTHY[name]
    for same_bits, vouched, failures, said in on_ranks(with_and_without, 4, rule, set_up):
        assert same_bits
        assert vouched == 6
        assert failures == []
        assert not [text for _, text in said if "replay" in text]


def faulty(adapter, bf16, during, layer, rule="guard", ranks=(2,), **options):
    job = Job(adapter, bf16=bf16).start(rule, audit_every=4, **options).run(5)
    error = (0.01 if bf16 else 1e-4) * (dist.get_rank() in ranks)
    return job, break_device(job.net.get_submodule(layer), during, error)


def found_and_mended(_rank, *fault):
    job, fault = faulty(*fault)
    with fault:
        job.run(4)
    job.run(4)
    return (
        job.of_kind("audit"),
        job.handle.health,
        job.handle.last.excluded,
        job.said,
        vouched_step(job),
    )


@pytest.mark.parametrize(
    ("adapter", "bf16", "during", "layer"),
    mostly_slow(FAULTS, FAULTS[2], FAULTS[5]),
)
def test_a_slight_fault_is_found_by_the_next_audit_and_stays_out(adapter, bf16, during, layer):
    results = on_ranks(found_and_mended, 4, adapter, bf16, during, layer)
    (incident,), health, excluded, ((kind, text),), vouched = results[0]
    chunks = (2, 6) if adapter == "chunked" else (2,)
    assert incident.step == 8
    assert incident.rank == 2
    assert incident.cause == "device"
    assert incident.layer == layer
    operator = "aten.addmm" if during == "forward" else "aten.mm"
    assert incident.operator == ("aten.native_batch_norm_backward" if "norm" in layer else operator)
    assert f"{incident.operator} in the {during} of {layer} gave another result" in str(incident)
    size = float(str(incident).split(" by ")[1].split("%")[0])
    assert size == pytest.approx(1 if bf16 else 0.01, rel=0.4)
    signs = {index: chunk.signs for index, chunk in enumerate(health) if chunk.suspect}
    assert signs == dict.fromkeys(chunks, ("device",))
    assert excluded == chunks
    assert vouched == 4
    assert kind == "SuspectRankWarning"
    assert f"rank 2 on {incident.host} (chunk 2) has failed an audit" in text
    assert "last passed an audit at step 4." in text
    assert all(found == [incident] for found, *_ in results)


def test_the_mean_names_the_device_and_leaves_nothing_out():
    (incident,), health, excluded, *_ = on_ranks(found_and_mended, 4, *FAULTS[0], "mean")[0]
    assert incident.rank == 2
    assert health[2].signs == ("device",)
    assert not health[2].excluded
    assert excluded == ()


@pytest.mark.parametrize(
    ("size", "bad"),
    mostly_slow([(2, (1,)), (2, (0,)), (4, (2, 3)), (4, (0, 1))], (2, (0,))),
    ids=str,
)
def test_with_no_majority_float64_says_who_is_wrong(size, bad):
    incidents, *_ = on_ranks(found_and_mended, size, *FAULTS[0], "guard", bad)[0]
    assert [(i.rank, i.cause) for i in incidents] == [(rank, "device") for rank in bad]


def test_the_sound_device_among_faulty_ones_is_not_blamed():
    (incident,), health, _, ((kind, text),), vouched = on_ranks(
        found_and_mended, 4, *FAULTS[0], "guard", (0, 1, 2)
    )[0]
    assert incident.rank is None
    assert incident.layer == "blocks.1.down"
    assert incident.cause == "unknown"
    assert kind == "SuspectRankWarning"
    assert text == str(incident)
    assert "disagree" in text
    assert not any(chunk.suspect for chunk in health)
    assert vouched == 12


SPOILS = {
    "a flipped sign": lambda result: result.view(-1)[result.abs().argmax()].neg_(),
    "four zeros": lambda result: result.view(-1)[20:24].zero_(),
    "NaN": lambda result: result.view(-1)[7:8].fill_(math.nan),
}


def struck_once(rank, name, during, bf16, folder):
    job, calls = Job(bf16=bf16).start(audit_every=2, incidents=folder).run(1), []

    def in_the_replay(result):
        calls.append(1)
        if len(calls) == 2:
            SPOILS[name](result)

    with break_device(job.net.blocks[1].up, during, rank == 1, spoil=in_the_replay):
        return job.run(3).of_kind("audit"), vouched_step(job)


@pytest.mark.parametrize(("during", "bf16"), [("forward", False), ("backward", True)])
@pytest.mark.parametrize("name", mostly_slow(SPOILS, "a flipped sign"))
def test_one_strike_convicts_and_leaves_a_proof_that_can_be_rerun(tmp_path, name, during, bf16):
    (incident,), vouched = on_ranks(struck_once, 3, name, during, bf16, tmp_path)[0]
    assert incident.step == 2
    assert incident.rank == 1
    assert incident.cause == "device"
    assert vouched == 0
    (entry,) = FolderContents.read(tmp_path).entries
    proof = torch.load(tmp_path / entry.proof, weights_only=True)
    _, operator, overload = proof["operator"].split(".")
    again = getattr(getattr(torch.ops.aten, operator), overload)(*proof["args"], **proof["kwargs"])
    wrong, right = proof["results"]
    assert torch.equal(again, right)
    assert not torch.equal(again, wrong)
    torch.testing.assert_close(again, proof["expected"].to(again.dtype))


def by_hook(rank, adapter, where):
    job = Job(adapter).start(audit_every=2)
    if rank == 2:
        hook_layer(job.net.blocks[0].down, where, 1e-4)
    return job.run(6).of_kind("audit"), job.handle.last.excluded, job.said, vouched_step(job)


@pytest.mark.parametrize(
    ("adapter", "where"),
    mostly_slow(
        [*product(["ddp"], ["forward", "backward", "weights"]), ("fsdp", "forward")],
        ("ddp", "forward"),
    ),
)
def test_a_ranks_own_hook_is_code_and_is_told_of_once(adapter, where):
    (incident,), *rest = on_ranks(by_hook, 4, adapter, where)[0]
    assert incident.rank == 2
    assert incident.layer == "blocks.0.down"
    assert incident.cause == "code"
    assert rest == [(), [], 6]


def raising(_rank, folder):
    os.environ["DIST_MEDOID_VERDICT_FILE"] = str(folder / "verdict.json")
    job, fault = faulty("ddp", False, "forward", "head", "medoid", on_suspect="raise")
    with fault, pytest.raises(dist_medoid.SuspectRankError) as caught:
        job.run(10)
    resumed = Job().start("medoid", audit_every=4, on_suspect="raise")
    resumed.handle.load_state_dict(job.handle.state_dict())
    return job.steps, caught.value.verdict, resumed.run(1).handle.metrics()["dist_medoid/audits"]


def test_raise_gives_every_rank_a_verdict_and_a_resumed_job_is_audited_at_once(tmp_path):
    results = on_ranks(raising, 4, tmp_path)
    written = json.loads((tmp_path / "verdict.json").read_text())
    assert written["step"] == 8
    assert written["vouched_step"] == 4
    assert written["ranks"] == [2]
    assert results == [(8, written, 1)] * 4


def noisy(rank, at_random, bf16, size):
    with other_sums(at_random=at_random) if at_random or rank == 0 else nullcontext():
        job = Job(bf16=bf16).start(audit_every=1).run(8)
        healthy = job.of_kind("audit"), vouched_step(job), job.said[:]
        error = (0.05 if bf16 else 1e-4) * (rank == size - 1)
        with break_device(job.net.blocks[0].down, "backward", error):
            return healthy, job.run(1).of_kind("audit")


@pytest.mark.parametrize(
    ("at_random", "bf16", "size"),
    mostly_slow(
        [(True, False, 4), (True, False, 2), (True, True, 3), (False, False, 3), (False, True, 3)],
        (True, False, 2),
    ),
)
def test_other_orders_of_sums_are_no_fault_and_hide_none(at_random, bf16, size):
    healthy, (incident,) = on_ranks(noisy, size, at_random, bf16, size)[0]
    assert healthy == ([], 8, [])
    assert incident.rank == size - 1
    assert incident.layer == "blocks.0.down"
    assert incident.cause == "device"


def drifted(rank):
    job = Job().start(audit_every=2).run(2)
    job.net.head.weight.data[0, 0] += 0.1 * (rank == 3)
    with break_device(job.run(3).net.head, "forward", 1e-4 * (rank == 1)):
        return [(i.kind, i.rank) for i in job.run(1).handle.incidents]


def test_other_weights_are_not_blamed_on_the_device_and_end_no_audit():
    assert on_ranks(drifted, 4)[0] == [("drift", 3), ("audit", 1)]


def joined(rank):
    def run(**options):
        job = Job().start(on_suspect="ignore", **options)
        with Join([job.model]):
            return job.run(3 + rank)

    plain_bits, job = run().bits(), run(audit_every=2)
    return job.bits() == plain_bits, job.said, job.handle.coverage["audits"]


def test_under_join_there_is_one_notice_and_training_goes_on():
    (same, ((_, notice),), coverage), *others = on_ranks(joined, 4)
    assert same
    assert "under Join" in notice
    assert coverage[:22] == "off: no audit has run."
    assert others == [(True, [], coverage)] * 3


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
