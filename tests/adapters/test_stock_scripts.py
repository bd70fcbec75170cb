"""Scripts that run under stock DDP, and must run with the one line too."""

import copy
import math
import pickle
import warnings
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel as DDP

import dist_medoid
from dist_medoid import attach

import reference
from ranks import (
    Given,
    as_on_a_gpu,
    assert_is_medoid,
    backward,
    flat_gradient,
    gather,
    inputs,
    mlp,
    on_ranks,
    own_gradient,
)

close = partial(torch.testing.assert_close, rtol=1e-5, atol=1e-6)


def frozen_things(rank):
    batch = inputs(rank)
    for frozen in (slice(None), slice(0, 2)):
        ddp = DDP(nn.Sequential(nn.Linear(7, 7).requires_grad_(False), *mlp()))
        ddp.module[1:][frozen].requires_grad_(False)
        handle = attach(ddp)
        ddp.module[1:].requires_grad_(True)
        teacher = copy.deepcopy(ddp).requires_grad_(False)

        def distil(model, teacher=teacher):
            (model(batch) - teacher(batch) + 1).square().sum().backward()

        own = own_gradient(ddp.module, distil)
        distil(ddp)
        assert_is_medoid(ddp, own)
        teacher(batch.clone().requires_grad_()).sum().backward()
        with pytest.raises(RuntimeError, match="attach on the copy"):
            teacher.requires_grad_(True)(batch)
    return handle.steps


def test_frozen_copies_and_models_that_are_frozen_when_attached():
    assert on_ranks(frozen_things, 3) == [1] * 3


class Restless(nn.Module):
    """Does with its buffers all that a module may."""

    def __init__(self, lengths_differ):
        super().__init__()
        self.body, self.lengths_differ = nn.Sequential(nn.BatchNorm1d(7), mlp()), lengths_differ
        for name in ("last_batch", "aliased"):
            self.register_buffer(name, torch.zeros(5, 7))
        for name in ("total", "growing", "dropped", "given"):
            self.register_buffer(name, torch.zeros(1))
        self.register_buffer("late", None)

    def forward(self, batch):
        self.last_batch, self.aliased.data = batch, batch
        self.total = self.total + batch.sum()
        more = 1 + int(batch[0, 0] > 0) * self.lengths_differ
        self.growing = torch.cat([self.growing, batch[0, :more]])
        self.dropped, self.late = None, batch[0].double()
        return self.body(batch)


def restless_buffers(rank):
    for rule, is_ddp, on_gpu in [
        ("medoid", True, False),
        ("medoid", False, True),
        ("guard", True, True),
        ("guard", False, False),
        ("mean", False, False),
    ]:
        model = Restless(lengths_differ=not is_ddp)  # stock DDP needs one shape on all ranks
        wrapped = DDP(model) if is_ddp else model
        with as_on_a_gpu() if on_gpu else warnings.catch_warnings():
            handle = attach(wrapped, rule) if is_ddp else dist_medoid.chunked(model, 6, rule)
            model.given = given = torch.ones(1)
            for step in range(4):
                batches = torch.cat([inputs(rank, step, turn) for turn in range(2 - is_ddp)])
                kept, factor = batches.clone(), math.nan if step == 2 or rank == 0 else 1
                wrapped.zero_grad()
                for (batch,) in [(batches,)] if is_ddp else handle.split(batches):
                    (wrapped(batch).square().sum() * factor).backward()
                assert torch.equal(batches, kept)
                assert model.dropped is None
                assert model.given is given
                if step != 2 and (rule == "medoid" or (rule == "guard" and rank == 0)):
                    turn, source = divmod(handle.last.selected, 3)
                    assert torch.equal(model.last_batch, inputs(source, step, turn))
                    assert torch.equal(model.aliased, model.last_batch)
                    assert rule == "guard" or torch.equal(model.late, model.last_batch[0].double())
                    assert rule == "guard" or not is_ddp or model.growing[-1] == model.late[0]
    return handle.steps


def test_buffers_may_be_rebound_resized_or_unset_and_the_callers_tensors_stay_as_they_are():
    assert on_ranks(restless_buffers, 3) == [4] * 3


def clip_accumulated(rank):
    for rule, views, pattern in [
        ("inlier-mean", False, "ssss"),
        ("guard", True, "ssss"),
        ("mean", False, "snsnns"),
        ("medoid", True, "nss"),
    ]:
        ddp = DDP(Given([3, 3]), bucket_cap_mb=1e-6, gradient_as_bucket_view=views)
        scaler = torch.amp.GradScaler("cpu", 64)
        handle, micro = attach(ddp, rule, clip=1, scaler=scaler), 10 * torch.eye(6)[: len(pattern)]
        for step in range(3):
            ddp.zero_grad(set_to_none=step == 1)
            for kind, gradient in zip(pattern, micro, strict=True):
                with ddp.no_sync() if kind == "n" else warnings.catch_warnings():
                    scaler.scale(ddp(gradient)).backward()
            close(flat_gradient(ddp) / 64, reference.aggregate(micro.sum(0)[None], "mean", clip=1))
    return handle.last.clipped


def test_clip_acts_on_the_whole_steps_gradient_with_or_without_no_sync():
    assert on_ranks(clip_accumulated, 3) == [True] * 3


def complex_parameters(rank):
    torch.manual_seed(0)
    stock, ours = (DDP(nn.Linear(7, 3, dtype=torch.cfloat)) for _ in range(2))
    ours.load_state_dict(stock.state_dict())
    attach(ours, "guard")
    for step in range(3):
        for model in (stock, ours):
            model(inputs(rank, step).cfloat()).abs().sum().backward()
    return torch.equal(gather(ours.module.weight.grad)[0], stock.module.weight.grad)


def test_complex_parameters():
    assert on_ranks(complex_parameters, 2) == [True] * 2


@pytest.mark.parametrize("rule", ["medoid", "krum:faulty=2", "guard-strict"])
def test_a_plain_model_in_one_process_steps_as_it_would_and_is_clipped(rule):
    model = nn.Sequential(nn.BatchNorm1d(7), mlp())
    with pytest.warns(UserWarning, match="nothing to compare") as caught:
        handle = attach(model, rule, chunks=8, clip=20, on_suspect="exclude")
    assert len(caught) == 1
    assert handle.last is None
    for factor in (1e-3, 1e3):

        def accumulate(model, factor=factor):
            for rows in inputs(0).split(3):
                (model(rows).square().sum() * factor).backward()

        own = own_gradient(model, accumulate)  # on a copy, whose hook is idle
        model.zero_grad()
        accumulate(model)
        close(flat_gradient(model), reference.aggregate(own[None], "mean", clip=20))
        close(handle.last.norms, own.norm()[None])
        assert handle.last.selected == 0
        assert handle.last.rejected == ()
        assert handle.last.clipped == (factor > 1)
    backward(pickle.loads(pickle.dumps(model)), inputs(0))
    assert handle.steps == 4
    assert handle.health[0].chosen == 4
    with pytest.warns(UserWarning, match="saved with 8 chunks"):
        handle.load_state_dict(dist_medoid.chunked(mlp(), 8).state_dict())
    assert handle.steps == 0


def test_mistakes_are_named_in_one_process_too(monkeypatch):
    with pytest.raises(ValueError, match="did you mean 'medoid'"):
        attach(mlp(), "mediod")
    with pytest.raises(ValueError, match="under half of 4"):
        attach(mlp(), "krum:faulty=2", chunks=4)
    monkeypatch.setenv("WORLD_SIZE", "4")  # under torchrun, before the group has started
    with pytest.raises(TypeError, match="Wrap the model first"):
        attach(mlp())
