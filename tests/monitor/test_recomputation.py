"""Between audits, activation checkpointing's two forwards convict a device, and never the code."""

import random
from functools import partial

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.utils import checkpoint

from healthy import mostly_slow
from jobs import Block, Job, Net, break_device
from ranks import on_ranks

NEVER = 10**6


def struck_once(rank, adapter, reentrant, bf16, call):
    """The fifth call is step 3's first forward, and the sixth its second."""
    job, calls = (
        Job(adapter, partial(Net, nn.LayerNorm, reentrant), bf16).start(audit_every=NEVER),
        [],
    )

    def spoil(result):
        calls.append(1)
        if len(calls) == call:
            result.view(-1)[result.argmax()].neg_()

    with break_device(job.net.blocks[1].up, "forward", rank == 1, spoil=spoil):
        job.run(5)
    return job.of_kind("audit"), job.handle.last.excluded, job.handle.coverage["recomputation"]


@pytest.mark.parametrize(("bf16", "call"), [(False, 5), (True, 6)])
@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("adapter", mostly_slow(["ddp", "fsdp"], "ddp"))
def test_one_wrong_value_in_either_forward_convicts(adapter, reentrant, bf16, call):
    (incident,), excluded, coverage = on_ranks(struck_once, 3, adapter, reentrant, bf16, call)[0]
    assert incident.step == 3
    assert incident.rank == 1
    assert incident.layer == "blocks.1"
    assert incident.cause == "device"
    assert excluded == (1,)
    assert coverage == "on, and has compared 5 step(s)."


class Unsteady(Block):
    def __init__(self, how):
        super().__init__(nn.LayerNorm, reentrant=False)
        self.how, self.calls, self.longest = how, 0, 1
        self.dice = random.Random(dist.get_rank())

    def branch(self, x):
        self.calls += 1
        if self.how == "counts" or (self.how == "counts on one rank" and dist.get_rank() == 1):
            x = x * (1 + self.calls % 2)
        if self.how == "seldom draws":
            x = x * (2 if self.dice.random() < 0.05 else 1)
        if self.how == "grows a cache":
            x, self.longest = x * self.longest, 2 if (self.calls, dist.get_rank()) == (7, 2) else 1
        return super().branch(x)

    def forward(self, x):
        if self.how != "selective":
            return super().forward(x)
        contexts = partial(
            checkpoint.create_selective_checkpoint_contexts, [torch.ops.aten.addmm.default]
        )
        return x + checkpoint.checkpoint(self.branch, x, use_reentrant=False, context_fn=contexts)


def healthy(_rank, how):
    def build():
        (net := Net(nn.LayerNorm, False)).blocks[1] = Unsteady(how)
        return net

    def prepare(model):
        if how == "compiled":
            model.module.blocks[0].compile(backend="aot_eager", fullgraph=True)
        return model

    plain, job = (
        Job("ddp", build, prepare=prepare).start(audit_every=every).run(12)
        for every in (None, NEVER)
    )
    causes = {incident.cause for incident in job.of_kind("audit")}
    return job.bits() == plain.bits(), causes - {"code"}, job.handle.coverage["recomputation"]


@pytest.mark.parametrize(
    "how",
    mostly_slow(
        ["counts", "counts on one rank", "seldom draws", "grows a cache", "selective", "compiled"],
        *("counts on one rank", "grows a cache"),
    ),
)
def test_a_block_that_differs_by_its_code_is_left_out(how):
    same_bits, causes, coverage = on_ranks(healthy, 3, how)[0]
    assert same_bits
    assert causes == set()
    assert coverage.startswith("on, and has compared 12 step(s).")
    assert ("1 block(s) are left out" in coverage) == (how not in ("selective", "compiled"))
