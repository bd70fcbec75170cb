"""Weights that leave the other ranks', and optimizer steps that had no reduction."""

import gc
import weakref
from functools import partial

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.nn.parallel import DistributedDataParallel

import dist_medoid
from dist_medoid._kernels.checksum import bytes_of
from dist_medoid._monitor.detectors.drift import _parts

from jobs import Job, Net
from ranks import backward, inputs, mlp, on_ranks
from warning_filters import filtered


def values_of(job, name):
    weight = job.net.get_parameter(name)
    return getattr(weight, "_local_tensor", weight).data.view(-1)


def flip_a_bit(job):
    values_of(job, "stem.weight").view(torch.int32)[0] ^= 1 << 12


def swap(job):
    values = values_of(job, "stem.weight")
    values[[3, 4]] = values[[4, 3]]


def lower_the_rate(job):
    job.optimizer.param_groups[0]["lr"] /= 2


def forget_the_moments(job):
    job.optimizer.state.clear()


def drifting(adapter, spoil, ranks, *, steps=1, rule="guard", **options):
    """The first layer's turn comes at step 100."""
    job = Job(adapter).start(rule, on_suspect="ignore", **options)
    job.handle.steps = 98
    job.run(1)
    if dist.get_rank() in ranks:
        spoil(job)
    try:
        job.run(1 + steps)
    except dist_medoid.DriftError as error:
        job.said.append(("DriftError", str(error)))
    state = [v for p in job.net.parameters() for v in (p, *job.optimizer.state[p].values())]
    state = [getattr(v, "_local_tensor", v).flatten().tolist() for v in state]
    return job.of_kind("drift"), job.said, state, job.optimizer.param_groups[0]["lr"]


def at_the_worst_moment():
    job = Job(build=partial(Net, nn.LayerNorm)).start()
    job.handle.steps = 99
    job.run(1)
    if dist.get_rank() == 1:
        flip_a_bit(job)
    return [incident.step for incident in job.run(102).of_kind("drift")]


def unreduced(way, **options):
    net = mlp()
    if way == "chunked":
        ddp, handle = net, dist_medoid.chunked(net, 4, "guard", **options)
    else:
        handle = dist_medoid.attach(ddp := DistributedDataParallel(net), **options)
    optimizer, first_heard = torch.optim.SGD(net.parameters(), 0.01), None
    with filtered("always") as said:
        for step in range(4):
            optimizer.zero_grad()
            skips = step == 2 or way == "chunked"
            with ddp.no_sync() if skips and way == "no_sync" else torch.enable_grad():
                backward(net if skips and way == "inner" else ddp, inputs(step, dist.get_rank()))
            try:
                optimizer.step()
            except dist_medoid.DriftError as error:
                return step, [str(error)], len(handle.incidents)
            first_heard = step if said and first_heard is None else first_heard
    return first_heard, [str(warning.message) for warning in said], len(handle.incidents)


def differing_by_design():
    """An ignored parameter, a sharded optimizer, an idle model's zeros, and a repeated step."""
    first, second = mlp(), mlp()
    DistributedDataParallel._set_params_and_buffers_to_ignore_for_model(first, ["0.weight"])
    models = [DistributedDataParallel(first), DistributedDataParallel(second)]
    handles = [dist_medoid.attach(model, "guard", on_suspect="ignore") for model in models]
    parameters = [*first.parameters(), *second.parameters()]
    optimizer = ZeroRedundancyOptimizer(parameters, torch.optim.Adam, lr=1e-3)
    for handle in handles:
        handle.steps = 97
    with filtered("error"):
        for step in range(24):
            optimizer.zero_grad(set_to_none=False)
            backward(models[step // 3 % 2], inputs(step, dist.get_rank()))
            optimizer.step()
            optimizer.step()
    return [i for handle in handles for i in handle.incidents if i.kind == "drift"]


def is_freed():
    job = Job().start(audit_every=1).run(2)
    net = weakref.ref(job.net)
    del job
    gc.collect()
    gc.collect()  # DDP's reducer lets go of its hook's state only as it is freed itself
    return net() is None


def swap_and_lower_the_rate(job):
    swap(job)
    lower_the_rate(job)


def swap_and_forget_the_moments(job):
    swap(job)
    forget_the_moments(job)


repairing = partial(drifting, on_drift="repair")
SCENARIOS = {
    "bit": partial(drifting, "ddp", flip_a_bit, [2], steps=12),
    "swap": partial(drifting, "ddp", swap, [0], rule="medoid"),
    "repaired bit": partial(repairing, "ddp", flip_a_bit, [2]),
    "chunked": partial(drifting, "chunked", swap, [1]),
    "hsdp": partial(repairing, "hsdp", swap, [3]),
    "halves": partial(repairing, "ddp", swap, [2, 3]),
    "raise": partial(drifting, "ddp", swap, [1], on_drift="raise"),
    "mean": partial(drifting, "ddp", swap, [1], rule="mean"),
    "mean, asked": partial(drifting, "ddp", swap, [1], rule="mean", on_drift="warn"),
    "ignore": partial(drifting, "ddp", swap, [1], on_drift="ignore"),
    "rate": partial(repairing, "ddp", swap_and_lower_the_rate, [0]),
    "moments": partial(repairing, "ddp", swap_and_forget_the_moments, [3]),
    "worst": at_the_worst_moment,
    **{way: partial(unreduced, way) for way in ("none", "inner", "no_sync")},
    "outside split": partial(unreduced, "chunked"),
    "inner, raise": partial(unreduced, "inner", on_drift="raise"),
    "by design": differing_by_design,
    "freed": is_freed,
}


def scenario(_rank, name):
    return SCENARIOS[name]()


def run(name):
    return on_ranks(scenario, 4, name)


@pytest.mark.parametrize(
    ("name", "rank", "values"),
    [("bit", 2, 1), ("swap", 0, 2), ("chunked", 1, 2), ("mean, asked", 1, 2)],
)
def test_one_warning_names_the_rank_the_parameter_and_the_difference(name, rank, values):
    ((incident,), ((category, text),), *_), *others = run(name)
    assert incident.step == 101
    assert incident.rank == rank
    assert incident.layer == "stem"
    assert category == "DriftWarning"
    assert f"rank {rank} on {incident.host}: its weights differ" in text
    assert f"in {values} value(s) of stem.weight, by up to " in text
    assert [results[:2] for results in others] == [([incident], [])] * 3


def test_the_difference_is_the_true_one():
    ranks = run("swap")
    right, wrong = (torch.tensor(ranks[rank][2][0]) for rank in (1, 0))
    gap = float(ranks[0][1][0][1].split("by up to ")[1].split()[0])
    assert gap == pytest.approx(float((right - wrong).abs().max()), rel=0.01)


def test_a_bit_that_flips_just_after_its_turn_is_found_within_110_steps():
    assert run("worst")[0] == [201]


def test_the_parts_hold_every_byte_once():
    weights = [torch.randn(size).to(torch.bfloat16) for size in (1, 0, 333, 7, 1000)]
    pieces = [piece for part in range(20) for piece in _parts(weights, part, part + 1)]
    assert torch.equal(torch.cat(pieces), torch.cat(list(map(bytes_of, weights))))


@pytest.mark.parametrize("name", ["repaired bit", "rate", "moments"])
def test_repair_leaves_the_weights_and_the_optimizers_identical(name):
    (incident,), _, *state = (ranks := run(name))[0]
    assert "Repaired from the majority" in str(incident)
    assert [list(results[2:]) for results in ranks] == [state] * 4
    assert state[1] == 1e-3


@pytest.mark.parametrize(("name", "pair"), [("halves", (2, 0)), ("hsdp", (3, 1))])
def test_with_no_majority_nobody_is_blamed_or_repaired(name, pair):
    (incident,), *_ = (ranks := run(name))[0]
    assert incident.rank is None
    assert incident.layer == "stem"
    assert all(f"rank {rank} on" in str(incident) for rank in pair)
    assert "nothing to repair from" in str(incident)
    assert ranks[pair[0]][2] != ranks[pair[1]][2]


def of_three_replicas(_rank):
    return repairing("hsdp", swap_and_forget_the_moments, [3])


def test_hsdp_is_repaired_from_the_other_replicas():
    results = on_ranks(of_three_replicas, 6)
    assert {tuple(incident.rank for incident in found) for found, *_ in results} == {(3,)}
    assert results[1][2] == results[3][2] == results[5][2] != results[0][2]


def test_raise_reaches_every_rank():
    assert [[category for category, _ in said] for _, said, *_ in run("raise")] == [
        ["DriftError"]
    ] * 4


@pytest.mark.parametrize("name", ["mean", "ignore"])
def test_nothing_is_checked_unasked(name):
    assert [results[:2] for results in run(name)] == [([], [])] * 4


def test_reduced_steps_are_not_reported():
    assert [results[:2] for results in run("none")] == [(None, [])] * 4


@pytest.mark.parametrize("way", ["inner", "no_sync", "outside split", "inner, raise"])
def test_a_single_step_with_no_reduction_is_reported_at_once(way):
    for step, (message,), incidents in run(way):
        assert step == (0 if way == "outside split" else 2)
        assert incidents >= 1
        assert "not reduced" in message
        assert "no_sync()" in message


def test_what_differs_by_design_is_no_alarm():
    assert run("by design") == [[]] * 4


def test_the_model_is_not_kept_alive():
    assert all(run("freed"))


def compiled_optimizer(_rank):
    model = DistributedDataParallel(mlp())
    dist_medoid.attach(model, "guard")
    graphs = []
    optimizer = torch.optim.Adam(model.parameters())
    step = torch.compile(optimizer.step, backend=lambda graph, _: graphs.append(graph) or graph)
    for _ in range(3):
        backward(model, inputs(dist.get_rank()))
        step()
    return len(graphs)


def test_a_compiled_optimizer_stays_one_graph():
    assert on_ranks(compiled_optimizer, 2) == [1, 1]
