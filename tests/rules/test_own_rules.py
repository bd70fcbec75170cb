"""A user's own rule: on whole gradients, by name, and when it goes wrong."""

import math

import pytest
import torch
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

import dist_medoid
from dist_medoid import CoordinateRule, DistanceRule, GradientRule, aggregate

from ranks import Given, flat_gradient, front_adapter, gpu_path_if, mlp, on_ranks


@GradientRule
def least_norm(gradients):
    return gradients[gradients.norm(dim=1).argmin()]


@GradientRule
def ramp(gradients):
    """It shows the order of the values, and writes to its input."""
    return gradients.mul_(torch.arange(gradients.shape[1])).mean(0)


def made():
    return least_norm


def undecorated(gradients):
    return gradients[0]


@GradientRule
def raises(gradients):
    return gradients[0] * {}["missing"]


def against_float64(_rank, sources, chunks, on_gpu):
    torch.manual_seed(0)
    for rule in (least_norm, ramp):
        with gpu_path_if(on_gpu):
            handle, step = front_adapter(Given([3, 50, 11]), sources, chunks, rule=rule)
            for spoiled in (False, False, True):
                gradients = torch.randn(sources, 64)
                gradients[0, 9] *= math.nan if spoiled else 1
                rows = gradients.double().view(chunks, -1, 64).mean(1)[int(spoiled) :]
                torch.testing.assert_close(
                    step(gradients), rule.function(rows.clone()), rtol=1e-5, atol=1e-5
                )
                if rule is least_norm:
                    assert handle.last.selected == rows.norm(dim=1).argmin() + spoiled
                    assert handle.last.weights[handle.last.selected] == 1
        assert handle.exchange == "allgather"


@pytest.mark.parametrize(
    ("sources", "chunks", "on_gpu"), [(4, 4, False), (4, 4, True), (8, 8, False), (4, 2, False)]
)
def test_it_gets_the_finite_chunks_in_the_models_order(sources, chunks, on_gpu):
    on_ranks(against_float64, 4, sources, chunks, on_gpu)


def test_it_sees_no_loss_scale():
    model, scaler = Given([4]), torch.amp.GradScaler("cpu", 1024)
    capped = GradientRule(lambda gradients: gradients.clamp(max=2).mean(0))
    handle = dist_medoid.chunked(model, 2, capped, scaler=scaler)
    for (row,) in handle.split(torch.tensor([[1.0] * 4, [5.0] * 4])):
        scaler.scale(model(row[0])).backward()
    assert flat_gradient(model).tolist() == [1.5 * 1024] * 4


@pytest.mark.parametrize("rule", [least_norm, f"{__file__}:least_norm", f"{__name__}:made"])
def test_aggregate_takes_it_itself_or_by_name(rule):
    gradients = torch.tensor([[3.0, 4], [math.nan, 0], [0, 2]])
    assert aggregate(gradients, rule, clip=1).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (f"{__file__}:least_nrom", "did you mean 'least_norm'"),
        (f"{__file__}:undecorated", "is a function, and not a rule: decorate"),
        (f"{__file__}:raises", r"raises failed: KeyError: 'missing' \(test_own_rules.py:\d+\)"),
        (__file__, "name the rule too"),
        ("nowhere.py:rule", "there is no file"),
        ("krum:faulty", "must be a whole number"),
        ("R-CSGD-Mini", "needs a clip"),
    ],
)
def test_a_slip_in_its_name_is_explained(rule, message):
    with pytest.raises(ValueError, match=message):
        aggregate(torch.ones(3, 2), rule)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [("R-SGD-Mini", "medoid"), ("r_csgd_mini", "medoid"), ("MoM", "median"), ("SGD", "mean")],
)
def test_the_papers_names(theirs, ours):
    gradients = torch.randn(4, 9)
    assert torch.equal(aggregate(gradients, theirs, 0.5), aggregate(gradients, ours, 0.5))


def on_the_last_columns(values):
    if (values == 7).any():
        raise KeyError("seven")
    return values[0]


FAILING = {
    "raises": (GradientRule(lambda g: {}["missing"]), "missing"),
    "shape": (GradientRule(lambda g: g), r"of shape \(64,\); got \(3, 64\)"),
    "none": (GradientRule(lambda g: None), "got NoneType"),
    "index": (GradientRule(lambda g: g.argmin(0)), "torch.int64"),
    "NaN": (GradientRule(lambda g: g[0] * math.nan), "returned NaN or Inf"),
    "weights": (DistanceRule(lambda d: "the first"), "non-negative weights.*the first"),
    "one rank's columns": (CoordinateRule(on_the_last_columns), "seven"),
    "one rank's NaN": (CoordinateRule(lambda v: 1 / (v[0] - 7)), "returned NaN or Inf"),
}


def failing(_rank, name, sources):
    rule, message = FAILING[name]
    exchange = "auto" if isinstance(rule, GradientRule) else "sharded"
    _, step = front_adapter(
        Given([64]), sources, 3 if sources == 3 else sources, rule=rule, exchange=exchange
    )
    gradients = torch.randn(sources, 64)
    gradients[:, -1] = 7
    with pytest.raises(Exception, match=message.replace("3, 64", f"{sources}, 64")):
        step(gradients)


@pytest.mark.parametrize("sources", [3, 6])
@pytest.mark.parametrize("name", FAILING)
def test_a_failure_stops_every_rank_with_its_cause(name, sources):
    on_ranks(failing, 3, name, sources, timeout=60)


def refusals(_rank):
    with pytest.raises(ValueError, match="needs whole gradients, so allgather"):
        dist_medoid.attach(DistributedDataParallel(mlp()), least_norm, "sharded")
    with pytest.raises(ValueError, match="FSDP2 never holds"):
        dist_medoid.attach(fully_shard(mlp(), mesh=init_device_mesh("cpu", (3,))), least_norm)


def test_it_is_refused_on_a_sharded_exchange_and_under_fsdp():
    on_ranks(refusals, 3)
