"""`centered-clipping` on real ranks, against the float64 reference."""

import io
import math
from contextlib import nullcontext
from functools import partial

import pytest
import torch
import torch.distributed as dist
from torch.amp import GradScaler
from torch.distributed.algorithms.join import Join
from torch.nn.parallel import DistributedDataParallel as DDP

from dist_medoid import aggregate, attach, chunked

import reference
from grids import slow_except
from loops import LOOPS
from ranks import (
    Given,
    flat_gradient,
    front_adapter,
    gather,
    gpu_path_if,
    inputs,
    mlp,
    on_ranks,
    own_gradient,
)

RULE, SIZES = "centered-clipping:radius=9", [7, 33, 20]
close = partial(torch.testing.assert_close, rtol=1e-5, atol=1e-5)


def awkward_steps(sources, count=14):
    torch.manual_seed(0)
    for index in range(count):
        gradients = torch.randn(sources, 60) + index / 10
        gradients[index % sources] *= {2: math.nan, 3: 0, 4: 1e30, 5: -4}.get(index % 7, 1)
        yield gradients


def follows_the_reference(rank, sources, chunks, exchange, clip, on_gpu):
    shares = []
    with gpu_path_if(on_gpu):
        options = {"rule": RULE, "exchange": exchange, "clip": clip}
        handle, step = front_adapter(Given(SIZES), sources, chunks, **options)
        expected = reference.ReferenceCenteredClipping(9)
        for index, gradients in enumerate(awkward_steps(sources)):
            if index == 6:  # the centre must outlast a step that gives nothing
                assert step(gradients * math.nan).isnan().all()
            if index == 8:  # and a lone survivor is still clipped
                gradients[sources // chunks :] = math.nan
                gradients *= 5
            pooled = gradients.double().view(chunks, -1, 60).mean(1)
            close(step(gradients), expected(pooled, clip))
            shares.append(float(handle.last.weights.sum()))
    return min(shares), max(shares)


@pytest.mark.parametrize(
    ("ranks", "set_up"),
    slow_except(
        [
            (1, (3, 3, "auto", None, False)),
            (4, (4, 4, "allgather", None, False)),
            (4, (4, 4, "sharded", 3.0, False)),
            (4, (4, 4, "sharded", None, True)),
            (4, (4, 2, "sharded", None, False)),
            (4, (8, 8, "allgather", None, True)),
        ],
        (1, (3, 3, "auto", None, False)),
        (4, (4, 4, "sharded", 3.0, False)),
        (4, (8, 8, "allgather", None, True)),
    ),
    ids=str,
)
def test_every_step_is_the_references(ranks, set_up):
    for least, most in on_ranks(follows_the_reference, ranks, *set_up):
        assert least < 0.5
        assert most == pytest.approx(1)


def in_loop(rank, name):
    build, backward, options = LOOPS[name]
    model, expected = DDP(build(), **options), reference.ReferenceCenteredClipping(0.1)
    handle = attach(model, "centered-clipping:radius=0.1")
    tolerance = 3e-3 if name == "mixed dtypes" else 1e-5
    for index in range(3):
        run = partial(backward, batch=inputs(rank, index))
        own = gather(own_gradient(model.module, run))
        model.zero_grad()
        run(model)
        close(flat_gradient(model), expected(own), rtol=tolerance, atol=tolerance)
        assert handle.last.weights.sum() < 1
    return handle.steps


# With collectives in backward, no rank has a gradient by itself.
@pytest.mark.parametrize(
    "name",
    slow_except(
        [name for name in LOOPS if name != "collectives in backward"], "no_sync", "mixed dtypes"
    ),
)
def test_every_loop_follows_the_reference(name):
    assert on_ranks(in_loop, 3, name) == [3] * 3


def accumulates_under_a_scaler_and_join(rank):
    """The scale doubles at every step, and rank 2 runs out of data."""
    model, scaler = DDP(Given(SIZES)), GradScaler("cpu", growth_interval=1)
    attach(model, RULE, scaler=scaler)
    optimizer, expected = (
        torch.optim.SGD(model.parameters(), 0),
        reference.ReferenceCenteredClipping(9),
    )
    steps = torch.stack(list(awkward_steps(3, 12))).nan_to_num(1).clamp(-9, 9).view(4, 3, 3, 60)
    with Join([model]):
        for index, micro_batches in enumerate(steps[: 2 if rank == 2 else 4]):
            optimizer.zero_grad()
            for gradients in micro_batches:
                scaler.scale(model(gradients[rank])).backward()
            scaler.step(optimizer)
            scaler.update()
            present = 3 if index < 2 else 2
            close(flat_gradient(model), sum(expected(g[:present]) for g in micro_batches))


def resumes(rank):
    handle, step = front_adapter(Given(SIZES), 3, 3, rule=RULE)
    *before, after = awkward_steps(3, 6)
    for gradients in before:
        step(gradients)
    torch.save(handle.state_dict(), stored := io.BytesIO())
    state = torch.load(io.BytesIO(stored.getvalue()), weights_only=True)
    resumed, resumed_step = front_adapter(Given(SIZES), 3, 3, rule=RULE)
    resumed.load_state_dict(state)
    assert torch.equal(resumed_step(after), step(after))

    guarded, _ = front_adapter(Given(SIZES), 3, 3, rule="guard")
    guarded.load_state_dict(state)
    resumed.load_state_dict(guarded.state_dict())
    close(resumed_step(after), reference.ReferenceCenteredClipping(9)(after))
    other, _ = front_adapter(Given([60]), 3, 3, rule=RULE)
    with pytest.raises(ValueError, match="other parameters"):
        other.load_state_dict(state)
    assert other.steps == 0


def excludes_a_suspect(rank):
    handle, step = front_adapter(Given(SIZES), 3, 3, rule=RULE, on_suspect="exclude")
    torch.manual_seed(0)
    with pytest.warns(match="rank 1") if dist.get_rank() == 0 else nullcontext():
        for _ in range(20):
            gradients = (torch.randn(3, 60) / 3 + 1) * torch.tensor([[1], [-20], [1]])
            result = step(gradients)
    assert handle.last.excluded == (1,)
    close(result, gradients[::2].double().mean(0))


@pytest.mark.parametrize(
    "check", [accumulates_under_a_scaler_and_join, resumes, excludes_a_suspect]
)
def test_in_training(check):
    assert on_ranks(check, 3) == [None] * 3


def test_aggregate_starts_from_zero():
    for gradients in awkward_steps(5):
        close(
            aggregate(gradients, RULE).double(), reference.ReferenceCenteredClipping(9)(gradients)
        )
    assert aggregate(torch.tensor([[0.5], [-8.0]]), "centered-clipping").tolist() == [-0.25]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"rule": "centered-clipping:radius=0"}, "must be above 0"),
        ({"rule": RULE, "exchange": "sketch"}, "use the sharded exchange"),
        ({"rule": RULE, "watch_only": True}, "watch with 'guard'"),
    ],
)
def test_what_cannot_work_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        chunked(mlp(), 3, **options)
