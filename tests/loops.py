"""The training loops that people really have: a model, its backward, and DDP's options."""

from contextlib import nullcontext
from functools import partial

import torch
import torch.distributed as dist
from torch import nn
from torch.utils.checkpoint import checkpoint

from ranks import backward as plain
from ranks import mlp


class Wrapped(nn.Module):
    def __init__(self, forward):
        super().__init__()
        self.body, self.extra, self.function = mlp(), nn.Linear(3, 3), forward

    def forward(self, x):
        return self.function(self, x)


def frozen():
    model = mlp()
    model[2].requires_grad_(False)
    return model


def tied():
    model = nn.Sequential(mlp(), nn.Linear(3, 3), nn.Tanh(), nn.Linear(3, 3))
    model[3].weight = model[1].weight
    return model


def mixed_dtypes():
    model = Wrapped(lambda m, x: m.extra(m.body(x).bfloat16()).float())
    model.extra.bfloat16()
    return model


def checkpointed(reentrant):
    return Wrapped(lambda m, x: checkpoint(m.extra, m.body(x), use_reentrant=reentrant))


def branching():
    return Wrapped(lambda m, x: m.extra(m.body(x)) if dist.get_rank() == 1 else m.body(x))


class SummedOverRanks(torch.autograd.Function):
    """A collective in forward and in backward, as SyncBatchNorm, which is GPU-only, has."""

    @staticmethod
    def forward(ctx, x):
        dist.all_reduce(total := x.clone())
        return x + total / 10

    @staticmethod
    def backward(ctx, gradient):
        return SummedOverRanks.forward(ctx, gradient)


def with_collectives():
    return Wrapped(lambda m, x: m.extra(SummedOverRanks.apply(m.body(x))))


def autocast(model, batch):
    with torch.autocast("cpu", torch.bfloat16):
        loss = model(batch).float().square().sum()
    loss.backward()


def accumulating(model, batch):
    with getattr(model, "no_sync", nullcontext)():
        plain(model, batch[:2])
    plain(model, batch[2:])


LOOPS = {
    "no_sync": (mlp, accumulating, {}),
    "no_sync with bucket views": (mlp, accumulating, {"gradient_as_bucket_view": True}),
    "autocast": (mlp, autocast, {}),
    "find_unused_parameters": (branching, plain, {"find_unused_parameters": True}),
    "static_graph": (partial(checkpointed, True), plain, {"static_graph": True}),
    "frozen": (frozen, plain, {}),
    "tied": (tied, plain, {}),
    "mixed dtypes": (mixed_dtypes, plain, {}),
    "checkpointing": (partial(checkpointed, False), plain, {}),
    "reentrant checkpointing": (partial(checkpointed, True), plain, {}),
    "collectives in backward": (with_collectives, plain, {}),
}
