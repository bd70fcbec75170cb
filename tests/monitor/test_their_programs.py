"""What other people's programs showed, each cut down to a loop of our own."""

from unittest import mock

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader

import dist_medoid
from dist_medoid._monitor.samples import follow_loaders

from ranks import on_ranks


def delayed(rank, late, waits, is_wrapped):
    """Rank 1 loses time at `late`, and rank 0 makes up for it at `waits`, as a collective would."""
    clock = mock.patch("dist_medoid._monitor.stopwatch.time").start().perf_counter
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
    assert (rank, text in line) == (1, True), line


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
    assert (incident.step, incident.rank, incident.cause) == (31, None, "weights")
    assert "x their size" in str(incident)
    assert "after the learning rate rose 1,000x" in str(incident)


def test_a_warm_up_that_goes_by_epochs_is_none():
    assert on_ranks(normalized, 2, 1e-6, 2e-3)[0] == []
