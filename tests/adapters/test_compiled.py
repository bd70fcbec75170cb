"""torch.compile round a whole step, in which Dynamo sees the hooks that backward calls."""

from itertools import product

import pytest
import torch
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

import dist_medoid

from grids import slow_except
from ranks import backward, inputs, mlp, on_ranks
from warning_filters import filtered

RULES = ("mean", "guard", "guard-strict", "medoid", "median", "centered-clipping")


def gradients(rank, adapter, rule, compiled):
    model = mlp()
    if adapter == "chunked":
        handle = dist_medoid.chunked(model, 6, rule, clip=9)
    else:
        if adapter == "DDP":
            model = DistributedDataParallel(model)
        elif adapter == "FSDP":
            fully_shard(model, mesh=init_device_mesh("cpu", (3,)))
        with filtered("ignore"):
            handle = dist_medoid.attach(model, rule, clip=9)

    def step(batch):
        for (rows,) in handle.split(batch) if adapter == "chunked" else [(batch,), (batch,)]:
            backward(model, rows)

    traced = set()

    def backend(graph, _inputs):
        traced.update(node.meta.get("stack_trace") or "" for node in graph.graph.nodes)
        return graph

    torch.compiler.reset()
    step = torch.compile(step, backend=backend) if compiled else step
    for index in range(2):
        model.zero_grad()
        step(inputs(rank, index))
    assert not [trace for trace in traced if "dist_medoid/" in trace]
    grads = (p.grad.to_local() if adapter == "FSDP" else p.grad for p in model.parameters())
    return handle.steps, [gradient.tolist() for gradient in grads]


def compiled_and_eager(rank, adapter, rule):
    return gradients(rank, adapter, rule, True), gradients(rank, adapter, rule, False)


@pytest.mark.parametrize(
    ("adapter", "rule"),
    slow_except(
        product(["DDP", "FSDP", "chunked", "plain"], RULES),
        ("DDP", "guard"),
        ("FSDP", "medoid"),
        ("chunked", "guard-strict"),
        ("plain", "mean"),
    ),
)
def test_a_compiled_step_gives_the_eager_ones_bits_and_none_of_our_code_is_traced(adapter, rule):
    for compiled, eager in on_ranks(
        compiled_and_eager, 1 if adapter == "plain" else 3, adapter, rule
    ):
        assert compiled == eager
