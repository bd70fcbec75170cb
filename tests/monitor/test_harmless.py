"""Watching never changes a job: not its weights, its generators, its attributes or its output."""

import io
import random
import sys
import warnings
from contextlib import redirect_stdout

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch import nn

import dist_medoid

from healthy import MODELS, WIDTH, Net, mostly_slow
from jobs import wrap
from ranks import on_ranks


def train(kind, adapter, steps=5, **options):
    """Rank 1 meets a wild row in the last step, so that its batch is replayed too."""
    rank = dist.get_rank()
    with redirect_stdout(printed := io.StringIO()), warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        torch.manual_seed(0)
        model = wrap(net := kind(), adapter, **kind.ddp_options)
        handle = options and dist_medoid.attach(model, "guard", watch_only=True, **options)
        optimizer = torch.optim.SGD(net.parameters(), 0.01, 0.9)
        for seed in (torch.manual_seed, random.seed, np.random.seed):
            seed(rank)
        for step in range(1, steps + 1):
            x, y = torch.randn(16, WIDTH), torch.randn(16, 2)
            y[3] *= 1000 if (step, rank) == (steps, 1) else 1
            optimizer.zero_grad(set_to_none=False)
            net.step(model, x, y)
            optimizer.step()
    tensors = [*net.state_dict().values(), *(p.grad for p in net.parameters() if p.requires_grad)]
    ours = [str(w.message) for w in said if "dist_medoid/" in w.filename]
    result = {
        "tensors": [getattr(t, "_local_tensor", t).tolist() for t in tensors if t is not None],
        "draws": (torch.rand(1).item(), random.random(), np.random.rand()),
        "notes": net.notes(),
        "printed": printed.getvalue(),
        "warnings": sum(w.category is FutureWarning and "layer" in str(w.message) for w in said),
    }
    return result, ours, handle and (handle.incidents, handle.coverage)


def stock_and_watched(_rank, name, adapter, folder):
    kind = MODELS[name]
    return train(kind, adapter)[0], *train(kind, adapter, audit_every=2, incidents=folder)


# The sandbox's own tests cover their kinds with no ranks.
PYTHON_ONLY = {"ClassCounter", "GlobalCounter", "ModuleCounter", "ClosureCounter", "NestedHelper"}
PYTHON_ONLY |= {"NumpyStatistics", "Warns", "Iterates", "CachedTable", "Queues", "WritesAFile"}
GRID = [(name, adapter) for name in MODELS for adapter in MODELS[name].adapters]
QUICK = [(name, "ddp") for name in MODELS.keys() - PYTHON_ONLY]
QUICK += [(name, "fsdp") for name in ("Counter", "KeyQueue", "Prints")]


@pytest.mark.parametrize(("name", "adapter"), mostly_slow(GRID, *QUICK))
def test_a_healthy_job_is_as_it_would_be_unwatched(tmp_path, name, adapter):
    results = on_ranks(stock_and_watched, 3, name, adapter, tmp_path)
    for stock, watched, *_ in results:
        assert watched == stock
    *_, said, (incidents, coverage) = results[0]
    expected = MODELS[name].audits
    causes = [incident.cause for incident in incidents if incident.kind == "audit"]
    assert {incident.kind for incident in incidents} <= {"limited", "audit"}, incidents
    if expected in ("pass", "code"):
        assert coverage["audits"].startswith("on, and all 2 audit(s) passed"), coverage
        assert causes == ["code"] * (expected == "code"), list(map(str, incidents))
        assert said == [], list(map(str, incidents))
        assert [(i.rank, i.cause) for i in incidents if i.step == 5] == [
            (1, "data")
        ] or expected == "code"
    else:
        assert coverage["audits"].startswith("off: no audit has run. 2 could not run")
        assert expected in coverage["audits"]
        assert [expected in text for text in said] == [True]
        assert "device" not in causes


class Failing(Net):
    """Fails in its first replay, on one rank."""

    def middle(self, h):
        h.register_hook(lambda _: self.fail("backward"))
        self.fail("before its collective")
        dist.all_reduce(torch.ones(1))
        self.fail("after its collective")
        return h

    def fail(self, where):
        is_first_replay = "_call_impl" in vars(self) and self.steps == 2
        if is_first_replay and (where, dist.get_rank()) == self.place:
            raise self.error("no luck")

    def step(self, model, x, y):
        self.steps = getattr(self, "steps", 0) + 1
        super().step(model, x, y)


del MODELS["Failing"]


def failing(_rank, adapter, place, error):
    Failing.place, Failing.error = place, error
    return train(Failing, adapter)[0], *train(Failing, adapter, audit_every=2)


@pytest.mark.parametrize("adapter", mostly_slow(["ddp", "fsdp"], "ddp"))
@pytest.mark.parametrize(
    ("where", "rank", "error"),
    [
        ("before its collective", 0, StopIteration),
        ("before its collective", 2, torch.OutOfMemoryError),
        ("after its collective", 1, SystemExit),
        ("backward", 0, KeyError),
        ("backward", 1, dist.DistError),
    ],
)
def test_a_replay_that_fails_on_one_rank_costs_that_audit_alone(adapter, where, rank, error):
    results = on_ranks(failing, 3, adapter, (where, rank), error)
    assert [watched for _, watched, *_ in results] == [stock for stock, *_ in results]
    *_, (notice,), (_, coverage) = results[0]
    assert f"on rank {rank}, {error.__name__}: " in notice
    assert coverage["audits"].startswith(
        "on, and all 1 audit(s) passed, the last at step 4. 1 could"
    )


def raises_by_its_count(rank):
    model, calls = wrap(net := nn.Linear(2, 2), "ddp"), []

    def run_out(*_):
        calls.append(1)
        if (len(calls), rank) == (3, 1):
            raise torch.OutOfMemoryError

    net.register_forward_hook(run_out)
    handle = dist_medoid.attach(model, "guard", audit_every=2)
    for _ in range(6):
        model(torch.randn(4, 2)).sum().backward()
    return handle.metrics()["dist_medoid/audits"], sys.getprofile()


def test_a_hook_that_has_raised_in_a_replay_is_not_made_to_raise_again():
    assert on_ranks(raises_by_its_count, 3) == [(2, None)] * 3
