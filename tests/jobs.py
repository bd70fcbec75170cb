"""A small job with dropout and BatchNorm on any adapter, and devices that go wrong in it."""

import logging
import random
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.functional import mse_loss
from torch.nn.parallel import DistributedDataParallel
from torch.utils.checkpoint import checkpoint

import dist_medoid
from dist_medoid._app.trainer.bad_device import broken

from warning_filters import filtered

ROWS = 16


class Block(nn.Module):
    def __init__(self, norm, reentrant=None):
        super().__init__()
        self.up, self.norm, self.drop = nn.Linear(24, 48), norm(48), nn.Dropout(0.1)
        self.down, self.reentrant = nn.Linear(48, 24), reentrant

    def branch(self, x):
        return self.down(self.drop(self.norm(self.up(x)).relu()))

    def forward(self, x):
        if self.reentrant is None:
            return x + self.branch(x)
        return x + checkpoint(self.branch, x, use_reentrant=self.reentrant)


class Net(nn.Module):
    def __init__(self, norm=nn.BatchNorm1d, reentrant=None):
        super().__init__()
        self.stem, self.head = nn.Linear(8, 24), nn.Linear(24, 2)
        self.blocks = nn.Sequential(Block(norm, reentrant), Block(norm, reentrant))

    def forward(self, x):
        return self.head(self.blocks(self.stem(x)))


def wrap(net, adapter, **ddp_options):
    if adapter == "ddp":
        return DistributedDataParallel(net, **ddp_options)
    if adapter in ("fsdp", "hsdp"):
        ranks, device = dist.get_world_size(), next(net.parameters()).device.type
        shape, names = ((ranks,), ("s",)) if adapter == "fsdp" else ((ranks // 2, 2), ("r", "s"))
        if (shape, dist.group.WORLD) not in _MESHES:
            _MESHES[shape, dist.group.WORLD] = init_device_mesh(device, shape, mesh_dim_names=names)
        for module in (*net.blocks, net):
            fully_shard(module, mesh=_MESHES[shape, dist.group.WORLD])
    return net


_MESHES = {}


def this_rank():
    return dist.get_rank() if dist.is_initialized() else 0


@dataclass
class Job:
    """`spoil(step, chunk, x, y)` may change a batch in place."""

    adapter: str = "ddp"
    build: type = Net
    bf16: bool = False
    parts: int = 1  # of each batch, for accumulation
    spoil: object = None
    prepare: object = None  # of the wrapped model, giving what to call
    ddp_options: dict = field(default_factory=dict)
    chunks: int = 8  # under `chunked`
    device: str = "cpu"

    def start(self, rule="guard", **options):
        torch.manual_seed(0)
        self.net = self.build().to(self.device)
        self.model = wrap(self.net, self.adapter, **self.ddp_options)
        if self.adapter == "chunked":
            self.handle = dist_medoid.chunked(self.net, self.chunks, rule, **options)
        else:
            self.handle = dist_medoid.attach(self.model, rule, **options)
        self.call = self.prepare(self.model) if self.prepare else self.model
        self.optimizer = torch.optim.Adam(self.net.parameters(), 1e-3)
        self.steps, self.said = 0, []
        torch.manual_seed(1 + this_rank())
        return self

    def run(self, steps):
        with filtered("always") as said:
            try:
                for _ in range(steps):
                    self.step()
            finally:
                self.said += [(w.category.__name__, str(w.message)) for w in said]
        return self

    def step(self):
        self.steps += 1
        self.optimizer.zero_grad()
        if self.adapter == "chunked":
            ranks = dist.get_world_size() if dist.is_initialized() else 1
            for (chunk,) in self.handle.split(torch.arange(this_rank(), self.chunks, ranks)):
                self.backward(*self.batch(int(chunk)))
        else:
            x, y = self.batch(this_rank())
            for left, piece in enumerate(
                zip(x.chunk(self.parts), y.chunk(self.parts), strict=True)
            ):
                with self.syncing(left == self.parts - 1):
                    self.backward(*piece)
        self.optimizer.step()

    def syncing(self, is_last):
        if self.adapter != "ddp" and self.parts > 1:
            self.model.set_requires_gradient_sync(is_last)
        return self.model.no_sync() if self.adapter == "ddp" and not is_last else nullcontext()

    def batch(self, chunk):
        x = torch.randn(ROWS, 8)
        y = x[:, :2].sin() + 0.1 * torch.randn(ROWS, 2)
        if self.spoil:
            self.spoil(self.steps, chunk, x, y)
        return x.to(self.device), y.to(self.device)

    def backward(self, x, y):
        with torch.autocast(self.device, torch.bfloat16, enabled=self.bf16):
            outputs = self.call(x)
        mse_loss(outputs.float(), y).backward()
        x.zero_()  # as a loader that reuses its buffer does

    def bits(self):
        """Of the weights, the buffers and the generator."""
        tensors = [*self.net.state_dict().values(), torch.get_rng_state()]
        return [getattr(t, "_local_tensor", t).flatten().tolist() for t in tensors]

    def of_kind(self, kind):
        return [incident for incident in self.handle.incidents if incident.kind == kind]


@contextmanager
def logged_incidents():
    """The lines that this rank logs. A spawned rank has no `caplog`."""
    logger, lines = logging.getLogger("dist_medoid.incidents"), []
    logger.addFilter(note := lambda record: lines.append(record.getMessage()))
    try:
        yield lines
    finally:
        logger.removeFilter(note)


def break_device(layer, during, error, rate=1.0, spoil=None):
    """The layer's kernel goes wrong, in forward or in backward, until this is closed."""
    draw, fault = random.Random(0), ExitStack()

    def sometimes(result):
        if draw.random() < rate:
            spoil(result) if spoil else result.mul_(1 + error)

    if error:
        fault.enter_context(broken(layer, during, sometimes))
    return fault


def hook_layer(layer, where, error):
    """Code of one rank's own changes the layer's output, its input's gradient or its weight's."""

    def wrong(values):
        return values * (1 + error)

    def in_backward(_layer, inputs):
        (passed := inputs[0].clone()).register_hook(wrong)
        return passed

    if where == "forward":
        return layer.register_forward_hook(lambda _layer, _inputs, output: wrong(output))
    if where == "backward":
        return layer.register_forward_pre_hook(in_backward)
    return layer.weight.register_hook(wrong)


@contextmanager
def other_sums(*, at_random):
    """Products add their terms in another order: a fixed one, or as atomics do, any."""
    order = random.SystemRandom() if at_random else None

    def product(a, b):
        wide = torch.promote_types(a.dtype, torch.float32)
        parts = list(zip(a.to(wide).tensor_split(4, 1), b.to(wide).tensor_split(4), strict=True))
        parts = order.sample(parts, 4) if order else parts[::-1]
        sums = [torch.mm(x, y, out=x.new_empty(0)) for x, y in parts]
        return (sums[0] + sums[1]).to(a.dtype).to(wide) + (sums[2] + sums[3]).to(a.dtype)

    with torch.library._scoped_library("aten", "IMPL") as kernels:
        with filtered("ignore"):
            kernels.impl("mm", lambda a, b: product(a, b).to(a.dtype), "CPU")
            if not at_random:
                kernels.impl("addmm", lambda c, a, b: (product(a, b) + c).to(a.dtype), "CPU")
        yield
