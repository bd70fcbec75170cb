"""Several chunks in one process. test_exchanges.py has this adapter on several ranks."""

import copy
import math

import pytest
import torch
from torch import nn

import dist_medoid

import reference
from ranks import backward, flat_gradient, mlp, on_ranks, own_gradient


def convnet():
    layers = [nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4), nn.Flatten(), nn.Linear(16, 2)]
    return nn.Sequential(*layers).to(memory_format=torch.channels_last)


def take_step(handle, model, batch):
    for (images,) in handle.split(batch):
        backward(model, images)


def test_gradient_and_batchnorm_are_the_chosen_chunks():
    model = convnet()
    handle = dist_medoid.chunked(model, 4)
    optimizer = torch.optim.AdamW(model.parameters(), fused=True)
    for step in range(6):
        batch = torch.randn(18, 3, 4, 4)
        batch[0] = math.nan if step % 2 else 1
        twins = [copy.deepcopy(model) for _ in range(4)]
        for twin, images in zip(twins, batch.tensor_split(4), strict=True):
            twin.zero_grad()
            backward(twin, images)
        chosen = twins[reference.medoid_index(torch.stack([flat_gradient(twin) for twin in twins]))]
        take_step(handle, model, batch)
        assert torch.equal(flat_gradient(model), flat_gradient(chosen))
        assert all(map(torch.equal, model.buffers(), chosen.buffers()))
        assert all(p.grad.stride() == p.stride() for p in model.parameters())
        optimizer.step()


def test_the_mean_of_chunks_is_the_whole_batchs_gradient():
    model, batch = mlp(), torch.randn(12, 7)
    whole = own_gradient(model, lambda twin: backward(twin, batch))
    take_step(dist_medoid.chunked(model, 3, "mean"), model, batch)
    torch.testing.assert_close(3 * flat_gradient(model), whole, rtol=1e-5, atol=1e-6)


def test_an_abandoned_or_non_finite_step_leaves_the_buffers_alone():
    model = convnet()
    handle, before = dist_medoid.chunked(model, 3), copy.deepcopy(list(model.buffers()))
    for (images,) in handle.split(torch.randn(6, 3, 4, 4)):
        backward(model, images)
        break
    assert handle.steps == 0
    take_step(handle, model, torch.full((6, 3, 4, 4), math.nan))
    assert handle.last.discarded
    handle.last = None  # as a loop may, to see whether the next backward steps
    assert handle.last is None
    assert all(map(torch.equal, model.buffers(), before))


def test_misuse_is_named():
    model = mlp()
    model[0].requires_grad_(False)
    handle = dist_medoid.chunked(model, 3)
    with pytest.raises(ValueError, match="at least 3"):
        handle.split(torch.ones(2, 7))
    with pytest.raises(ValueError, match="one length"):
        handle.split(torch.ones(6, 7), torch.ones(5))
    with pytest.raises(RuntimeError, match="call backward in the loop"):
        list(handle.split(torch.ones(6, 7)))
    model[0].requires_grad_(True)
    with pytest.raises(RuntimeError, match="unfrozen"):
        handle.split(torch.ones(6, 7))
    with pytest.raises(ValueError, match="positive whole number"):
        dist_medoid.chunked(model, 0)


def unlike_starts(rank):
    torch.manual_seed(rank)
    model = convnet()
    dist_medoid.chunked(model, 4)
    return model[0].weight.tolist()


def test_ranks_start_from_the_first_ranks_weights():
    assert on_ranks(unlike_starts, 2) == [convnet()[0].weight.tolist()] * 2
