"""What other people's programs showed, each cut down to a loop of our own."""

import threading
from functools import partial
from unittest import mock

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader

import dist_medoid
from dist_medoid._model.batches.samples import follow_loaders
from dist_medoid._stacks import locate, stack_of

from healthy import mostly_slow
from ranks import on_ranks


def delayed(rank, late, waits, is_wrapped, steps_a_batch=1):
    """Rank 1 loses time at `late`, and rank 0 makes up for it at `waits`, as a collective would."""
    clock = mock.patch("dist_medoid._monitor.timer.time").start().perf_counter
    clock.return_value = 0.0

    def reach(place):
        clock.return_value += 0.01 + 0.05 * (place == (late if rank == 1 else waits))

    def collate(rows):
        reach("loader")
        return torch.stack(rows)

    follow_loaders()
    net = nn.Sequential(nn.Linear(8, 2))
    net[0].register_forward_hook(lambda *_: reach("forward"))
    model = DistributedDataParallel(net) if is_wrapped else net
    handle = dist_medoid.attach(model, "guard", watch_only=True, skip_checks=["drift"])
    optimizer = torch.optim.SGD(net.parameters(), 0)
    for batch in DataLoader(torch.randn(200, 8) + rank, 4, collate_fn=collate):
        for _ in range(steps_a_batch):
            reach("before forward")
            loss = model(batch).mean()
            reach("before backward")
            loss.backward()
            reach("after backward")
            optimizer.step()
            optimizer.zero_grad()
    return [(each.rank, str(each)) for each in handle.incidents if each.kind == "slow"]


@pytest.mark.parametrize(
    ("late", "waits", "is_wrapped", "text"),
    [
        pytest.param("loader", "before forward", True, "in its loader", id="tokens are counted"),
        pytest.param("before backward", None, True, "around backward", id="it loads ahead"),
        pytest.param("after backward", None, False, "around backward", id="and reduces by hand"),
        pytest.param("forward", "before backward", True, "in forward", id="the loss gathers"),
    ],
)
def test_a_slow_rank_is_named_wherever_it_is_late_and_not_one_that_waits(
    late, waits, is_wrapped, text
):
    ((rank, line),) = on_ranks(delayed, 2, late, waits, is_wrapped)[0]
    assert rank == 1, line
    assert text in line, line


def test_a_slow_loader_is_named_in_a_job_that_steps_twice_for_each_batch():
    ((rank, line),) = on_ranks(delayed, 2, "loader", None, True, 2)[0]
    assert rank == 1, line
    assert "in its loader" in line, line
    assert "costs the job 36%" in line, line


class Loader:
    def __init__(self):
        self.drawn = 0

    def __iter__(self):
        return self

    def __next__(self):
        self.drawn += 1
        return 0


def holds_its_loader(_rank, draws):
    """As an engine's hook does, that looks at its loader before each forward."""
    net, loader = nn.Linear(8, 2), Loader()

    def look(*_):
        next(Loader())
        if loader is not None and draws:
            next(loader)

    net.register_forward_pre_hook(look)
    handle = dist_medoid.attach(model := DistributedDataParallel(net), "guard", audit_every=1)
    for _ in range(3):
        model(torch.randn(4, 8)).sum().backward()
    return handle.coverage["audits"], loader.drawn


def test_an_iterator_stops_an_audit_only_if_the_forward_draws_from_it():
    text, drawn = on_ranks(holds_its_loader, 2, False)[0]
    assert "all 3 audit(s) passed" in text, text
    assert drawn == 0, text
    text, drawn = on_ranks(holds_its_loader, 2, True)[0]
    assert "draws from an iterator, a Loader" in text, text
    assert drawn == 3, text


def normalized(rank, first_rate, later_rate):
    """Its gradient does not grow with its weights, and one of those starts at zero."""
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(8, 16), nn.Linear(16, 16), nn.Linear(16, 4), nn.LayerNorm(4))
    nn.init.zeros_(net[1].weight)
    handle = dist_medoid.attach(model := DistributedDataParallel(net), "guard", watch_only=True)
    optimizer = torch.optim.Adam(net[:3].parameters(), first_rate)
    net[3].weight.data.fill_(0.5)
    torch.manual_seed(rank)
    for step in range(1, 101):
        optimizer.param_groups[0]["lr"] = first_rate if step < 30 else later_rate
        x = torch.randn(64, 8)
        net.zero_grad()
        cross_entropy(model(x), x[:, :4].argmax(1)).backward()
        optimizer.step()
    return [incident for incident in handle.incidents if incident.kind == "spike"]


def test_weights_that_blow_up_under_a_steady_gradient_are_one_incident():
    (incident,) = on_ranks(normalized, 2, 1e-3, 1.0)[0]
    assert incident.step == 31
    assert incident.rank is None
    assert incident.cause == "weights"
    assert "x their size" in str(incident)
    assert "after the learning rate rose 1,000x" in str(incident)


def test_a_warm_up_that_goes_by_epochs_is_none():
    assert on_ranks(normalized, 2, 1e-6, 2e-3)[0] == []


def adapters(rank, pairs):
    """Every other trained matrix starts at zero, and grows a thousandfold when the rate jumps."""
    torch.manual_seed(0)
    net = nn.Sequential(*(nn.Linear(8, 8, bias=False) for _ in range(2 * pairs)))
    for up in net[1::2]:
        nn.init.zeros_(up.weight)
    net.forward = lambda x: x + sum(net[i + 1](net[i](x)) for i in range(0, len(net), 2))
    handle = dist_medoid.attach(model := DistributedDataParallel(net), "guard", watch_only=True)
    optimizer = torch.optim.Adam(net.parameters())
    torch.manual_seed(rank)
    for step in range(1, 51):
        optimizer.param_groups[0]["lr"] = 1e-6 if step < 30 else 1e-3
        net.zero_grad()
        model(torch.randn(16, 8)).square().mean().backward()
        optimizer.step()
    return [str(incident) for incident in handle.incidents if incident.kind == "spike"]


@pytest.mark.parametrize("pairs", mostly_slow([1, 7, 8, 16], 1, 8))
def test_nor_are_adapters_that_start_at_zero(pairs):
    assert on_ranks(adapters, 2, pairs)[0] == []


def test_a_wait_in_a_hook_of_ours_is_in_what_the_user_called():
    framework = {"__name__": "framework"}
    source = "def update(optimizer):\n    optimizer.step()"
    exec(compile(source, "/another/environment/site-packages/framework.py", "exec"), framework)
    ours = {"__name__": "wire", "look": partial(stack_of, threading.get_ident()), "seen": []}
    source = "def gather(*_):\n    seen.append(look()[1:])"
    exec(compile(source, "/site-packages/dist_medoid/_exchanges/wire.py", "exec"), ours)
    optimizer = torch.optim.SGD([torch.zeros(1)])
    optimizer.register_step_pre_hook(ours["gather"])
    optimizer.step()
    framework["update"](optimizer)
    found = [
        ("(test_their_programs.py:" in f.line, f.call, f.is_in_collective)
        for f in map(locate, ours["seen"])
    ]
    assert found == [(True, "step", True), (True, "update", True)]
