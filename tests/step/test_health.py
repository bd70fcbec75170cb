"""Naming the bad rank."""

import io
import math
import socket
import warnings

import pytest
import torch
from torch.nn.parallel import DistributedDataParallel

import dist_medoid
from dist_medoid import SuspectRankError, SuspectRankWarning

from ranks import Given, flat_gradient, on_ranks


def watched(rank, factor, options):
    torch.manual_seed(rank)
    ddp = DistributedDataParallel(Given([200]))
    handle, named = dist_medoid.attach(ddp, **options), []
    for step in range(1, 41):
        ddp.zero_grad()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                ddp(torch.randn(200) * (factor if rank == 2 else 1)).backward()
            except SuspectRankError as error:
                assert flat_gradient(ddp).norm() < 20  # the step was completed
                named.append((step, str(error)))
        named += [(step, str(w.message)) for w in caught if w.category is SuspectRankWarning]
    return named, [(c.chosen > 0, c.non_finite, c.outlier, c.suspect) for c in handle.health]


@pytest.mark.parametrize("options", [{}, {"watch_only": True}, {"exchange": "sketch"}])
@pytest.mark.parametrize(("factor", "counts"), [(-10, (0, 40)), (math.nan, (40, 0))])
def test_a_persistent_fault_is_named_once_with_rank_and_host(factor, counts, options):
    results = on_ranks(watched, 4, factor, options)
    ((step, message),) = [warning for named, _ in results for warning in named]
    assert step == 15
    assert message.startswith(f"rank 2 on {socket.gethostname()}")
    good = (True, 0, 0, False)
    assert all(health == [good, good, (False, *counts, True), good] for _, health in results)


def test_raising_happens_on_all_ranks_at_once_and_leaves_ddp_usable():
    for named, _ in on_ranks(watched, 3, 100, {"on_suspect": "raise"}):
        assert [step for step, _ in named] == list(range(15, 41))


def steps(handle, model, gradients):
    for gradient in gradients:
        for (chunk,) in handle.split(gradient):
            model(chunk[0]).backward()


def test_heavy_tails_on_every_rank_blame_none():
    model = Given([50])
    handle = dist_medoid.chunked(model, 4, on_suspect="raise")
    steps(handle, model, torch.randn(2000, 4, 50) / torch.randn(2000, 4, 1))
    assert min(chunk.outlier for chunk in handle.health) > 100


def test_state_dict_carries_a_growing_suspicion_over():
    model, gradients = Given([50]), torch.randn(15, 4, 50)
    gradients[:, 1] *= 100
    first, file = dist_medoid.chunked(model, 4), io.BytesIO()
    steps(first, model, gradients[:14])
    torch.save(first.state_dict(), file)
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    second = dist_medoid.chunked(model, 4)
    second.load_state_dict(state)
    with pytest.warns(SuspectRankWarning, match="chunk 1.*in 15 steps"):
        steps(second, model, gradients[14:])
    with pytest.raises(ValueError, match="for 4 chunks, not 5"):
        dist_medoid.chunked(model, 5).load_state_dict(state)
    with pytest.raises(ValueError, match="format 3"):
        second.load_state_dict(state | {"format": 3})
