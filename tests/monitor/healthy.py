"""Healthy models and loops that watching could harm: stateful ones, and ones that go by the rank.

Each is a `Net` whose `middle` does something awkward, and whose `notes` are what it has kept.
"""

import collections
import contextlib
import functools
import itertools
import logging
import queue
import random
import sys
import threading
import types
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn import functional
from torch.nn.utils import parametrizations
from torch.utils.checkpoint import checkpoint

from loops import SummedOverRanks

WIDTH = 8
MODELS = {}
COUNT, FEATURES, TRACKER = 0, [], types.ModuleType("tracker")


def mostly_slow(cases, *quick):
    """A grid's parameters, of which only the `quick` ones run without `-m slow`."""
    assert set(quick) <= set(cases)
    return [
        pytest.param(
            *(case if isinstance(case, tuple) else [case]),
            marks=[] if case in quick else pytest.mark.slow,
        )
        for case in cases
    ]


class Net(nn.Module):
    audits = "pass"  # or "code", or a part of the reason why none can run
    adapters = ("ddp", "fsdp")
    ddp_options = types.MappingProxyType({})

    def __init_subclass__(cls):
        MODELS[cls.__name__] = cls

    def __init__(self):
        super().__init__()
        self.blocks = nn.Sequential(nn.Linear(WIDTH, WIDTH))
        self.head = nn.Linear(WIDTH, 2)
        self.build()

    def build(self):
        pass

    def middle(self, h):
        return h

    def forward(self, x):
        return self.head(self.middle(self.blocks(x).tanh()))

    def step(self, model, x, y):
        functional.mse_loss(model(x), y).backward()

    def notes(self):
        return None


class Counter(Net):
    calls = 0

    def middle(self, h):
        self.calls += 1
        return h * (1 + 0.1 * self.calls)

    def notes(self):
        return self.calls


class ClassCounter(Net):
    def build(self):
        ClassCounter.calls = 0

    def middle(self, h):
        ClassCounter.calls += 1
        return h * (1 + 0.1 * ClassCounter.calls)


class GlobalCounter(Net):
    def build(self):
        globals()["COUNT"] = 0

    def middle(self, h):
        return h * warm_up()


def warm_up():
    global COUNT
    COUNT += 1
    return 1 + 0.1 * COUNT


class ModuleCounter(Net):
    def build(self):
        TRACKER.calls, TRACKER.losses = 0, {}

    def middle(self, h):
        TRACKER.calls += 1
        TRACKER.losses.setdefault("size", []).append(h.detach().norm().item())
        return h * TRACKER.calls

    def notes(self):
        return TRACKER.losses


class ClosureCounter(Net):
    def build(self):
        calls = 0

        def scale(_layer, _inputs, output):
            nonlocal calls
            calls += 1
            return output * (1 + 0.1 * calls)

        self.blocks.register_forward_hook(scale)


@dataclass(slots=True)
class Schedule:
    steps: int = 0


class NestedHelper(Net):
    def build(self):
        self.helper = types.SimpleNamespace(parts={"a": [Schedule()]}, seen=set())

    def middle(self, h):
        self.helper.parts["a"][0].steps += 1
        self.helper.seen.add(len(self.helper.seen))
        return h * self.helper.parts["a"][0].steps

    def notes(self):
        return self.helper.seen


class Window(Net):
    audits = "code"

    def build(self):
        self.sizes = collections.deque(maxlen=3)

    def middle(self, h):
        self.sizes.append(h.detach().abs().mean())
        return h + 0.001 * sum(self.sizes)

    def notes(self):
        return [size.item() for size in self.sizes]


class NumpyStatistics(Net):
    def build(self):
        self.histogram = np.zeros(WIDTH)

    def middle(self, h):
        self.histogram += h.detach().numpy().sum(0)
        return h

    def notes(self):
        return self.histogram.tolist()


class ViaNumpy(Net):
    def build(self):
        self.total = torch.zeros(1)

    def middle(self, h):
        self.total.numpy()[0] += 1
        return h * self.total.item()


class MomentumEncoder(Net):
    adapters = ("ddp",)

    def build(self):
        self.key = nn.Linear(WIDTH, WIDTH).requires_grad_(False)

    def middle(self, h):
        for query, key in zip(self.blocks.parameters(), self.key.parameters(), strict=True):
            key.data = 0.9 * key.data + 0.1 * query.data
        return h + self.key(h)


class LargeAverageInPlace(Net):
    adapters = ("ddp",)

    def build(self):
        self.table = nn.Parameter(torch.ones(1 << 16, WIDTH), requires_grad=False)

    def middle(self, h):
        torch._foreach_lerp_(
            [self.table.data], [self.blocks[0].bias.data.expand_as(self.table)], 0.1
        )
        return h + self.table[:1]


class KeyQueue(Net):
    def build(self):
        self.register_buffer("keys", torch.zeros(64, WIDTH))
        self.register_buffer("place", torch.zeros(1, dtype=torch.long))

    def middle(self, h):
        result = h + self.keys.mean(0)
        gathered = [torch.empty_like(h) for _ in range(dist.get_world_size())]
        dist.all_gather(gathered, h.detach())
        self.keys[int(self.place)] = torch.cat(gathered).mean(0)
        self.place += 1
        return result


class Codebook(Net):
    def build(self):
        self.register_buffer("codes", torch.randn(5, WIDTH))

    def middle(self, h):
        nearest = torch.cdist(h, self.codes).argmin(1)
        chosen = self.codes[nearest]
        self.codes.data.index_add_(0, nearest, 0.01 * (h.detach() - chosen))
        return h + (chosen - h).detach()


class ClampedWeight(Net):
    adapters = ("ddp",)

    def middle(self, h):
        self.head.weight.data.mul_(0.99).clamp_(-0.3, 0.3)
        return h


class RenormedEmbedding(Net):
    adapters = ("ddp",)

    def build(self):
        self.table = nn.Embedding(4, WIDTH, max_norm=1)

    def middle(self, h):
        return h + self.table(torch.arange(len(h)) % 4)


class SpectralNorm(Net):
    adapters = ("ddp",)

    def build(self):
        self.extra = parametrizations.spectral_norm(nn.Linear(WIDTH, WIDTH))
        self.older = nn.utils.spectral_norm(nn.Linear(WIDTH, WIDTH))

    def middle(self, h):
        return self.older(self.extra(h))


class Norms(Net):
    def build(self):
        self.batch = nn.BatchNorm1d(WIDTH, momentum=None)
        self.instance = nn.InstanceNorm1d(2, track_running_stats=True)

    def middle(self, h):
        return self.instance(self.batch(h).view(-1, 2, 4)).flatten(1)


class Observer(Net):
    def build(self):
        self.observer = torch.ao.quantization.MovingAverageMinMaxObserver()

    def middle(self, h):
        return self.observer(h)


class GrowingCache(Net):
    ddp_options = types.MappingProxyType({"broadcast_buffers": False})

    def build(self):
        self.longest = 0
        self.register_buffer("table", torch.zeros(0), persistent=False)

    def middle(self, h):
        if (length := int(h[0, 0].abs() * 10) + 1) > self.longest:
            self.longest, self.table = length, torch.linspace(1, 2, length)
        return h * self.table.mean()

    def notes(self):
        return self.longest


@functools.lru_cache
def table_of(length):
    values = []
    for index in range(length):
        values.append(1 / (1 + index))
    return values


class CachedTable(Net):
    def build(self):
        table_of.cache_clear()

    def middle(self, h):
        return h * sum(table_of(1 + int(100 * h[0, 0].abs())))

    def notes(self):
        return [len(table_of(length)) for length in range(102)]


class Recurrent(Net):
    def build(self):
        self.cell, self.state = nn.GRUCell(WIDTH, WIDTH), None

    def middle(self, h):
        h = self.cell(h, self.state)
        self.state = h.detach()
        return h


class TaskAttribute(Net):
    ddp_options = types.MappingProxyType({"find_unused_parameters": True})
    adapters = ("ddp",)

    def build(self):
        self.task, self.experts = 0, nn.ModuleList(nn.Linear(WIDTH, WIDTH) for _ in range(2))

    def middle(self, h):
        return self.experts[self.task](h)

    def step(self, model, x, y):
        self.task = int(y[0, 0] > 0)
        super().step(model, x, y)
        self.task = None


class EveryGenerator(Net):
    def build(self):
        rank = dist.get_rank()
        self.own = torch.Generator().manual_seed(rank), random.Random(rank)
        self.numpys = {"new": np.random.default_rng(rank), "old": np.random.RandomState(rank)}

    def middle(self, h):
        draws = self.own[1].random() + self.numpys["new"].random() + self.numpys["old"].rand()
        noise = torch.randn(h.shape, generator=self.own[0]) + draws
        return functional.dropout(h, 0.2) + 0.1 * (noise + random.random() + np.random.rand())


class Reseeding(Net):
    def middle(self, h):
        torch.manual_seed(int(1000 * h[0, 0].abs()))
        return functional.dropout(h, 0.2)


class ByRank(Net):
    audits = "most ranks compute something else"

    def forward(self, x):
        return super().forward(x + dist.get_rank())


class OneRankScales(Net):
    audits = "code"

    def middle(self, h):
        return h * (1.5 if dist.get_rank() == 2 else 1)


class OneRankSamples(Net):
    audits = "code"

    def build(self):
        self.seen = []
        if dist.get_rank() == 0:
            self.blocks.register_forward_hook(
                lambda _m, _x, h: self.seen.append(h.flatten()[torch.randint(8, ())].item())
            )

    def middle(self, h):
        return functional.dropout(h, 0.2)

    def notes(self):
        return self.seen


class OneRankLogs(Net):
    def build(self):
        self.seen = {}
        if dist.get_rank() == 0:
            self.head.register_forward_pre_hook(self.note)
            self.head.register_full_backward_hook(lambda _m, _in, out: self.note(_m, out))

    def note(self, _module, values):
        self.seen[len(self.seen)] = values[0].detach().tanh().std().item()

    def notes(self):
        return self.seen


class FeaturesByHook(Net):
    def build(self):
        FEATURES.clear()
        self.blocks.register_forward_hook(lambda _m, _x, h: FEATURES.append(h))

    def step(self, model, x, y):
        loss = functional.mse_loss(model(x), y) + sum(h.square().mean() for h in FEATURES)
        FEATURES.clear()
        loss.backward()


class AuxiliaryLoss(Net):
    def middle(self, h):
        self.balance = h.mean(0).square().sum()
        return h

    def step(self, model, x, y):
        (functional.mse_loss(model(x), y) + self.balance).backward()

    def notes(self):
        return self.balance.item()


class GradientStatistics(Net):
    adapters = ("ddp",)

    def build(self):
        fisher = self.fisher = {"total": 0.0}

        def add(gradient):
            fisher["total"] += gradient.square().sum().item()

        self.head.weight.register_hook(add)

    def notes(self):
        return self.fisher


class Freezing(Net):
    adapters = ("ddp",)

    def build(self):
        self.outside = [torch.ones(WIDTH, requires_grad=True)]

    def middle(self, h):
        self.outside[0].requires_grad_(not self.outside[0].requires_grad)
        return h * self.outside[0]

    def notes(self):
        return self.outside[0].requires_grad, self.outside[0].grad.tolist()


class SwitchesModes(Net):
    def build(self):
        self.drop = nn.Dropout(0.5)

    def middle(self, h):
        self.drop.train(not self.drop.training)
        return self.drop(h)


class ChangesItsInput(Net):
    def forward(self, x):
        return super().forward(x.mul_(2))


class TakesAClosure(Net):
    def forward(self, x, then, lock, calls):
        with lock:
            calls.append(1)
        return then(super().forward(x))

    def step(self, model, x, y):
        self.calls, shift = getattr(self, "calls", []), y[0]
        outputs = model(x, lambda h: h + shift, threading.Lock(), self.calls)
        functional.mse_loss(outputs, y).backward()

    def notes(self):
        return len(self.calls)


class TakesATeacher(Net):
    def build(self):
        self.others = [nn.Sequential(nn.Linear(WIDTH, 2), nn.BatchNorm1d(2))]

    def forward(self, x, teacher):
        return super().forward(x) + teacher(x)

    def step(self, model, x, y):
        functional.mse_loss(model(x, self.others[0]), y).backward()

    def notes(self):
        return self.others[0][1].running_mean.tolist(), self.others[0][0].bias.grad.tolist()


class TwoColumns(Net):
    def step(self, model, x, y):
        functional.mse_loss(model(x) + model(x.flip(1)), y).backward()


class KeepsItsGraph(Net):
    adapters = ("ddp",)

    def build(self):
        self.norm, self.slopes = nn.BatchNorm1d(WIDTH), []

    def middle(self, h):
        return self.norm(h)

    def step(self, model, x, y):
        loss = functional.mse_loss(model(x.requires_grad_()), y)
        loss.backward(retain_graph=True)
        self.slopes.append(torch.autograd.grad(loss, x)[0].sum().item())

    def notes(self):
        return self.slopes


class Forces(Net):
    adapters = ("ddp",)

    def forward(self, x):
        energy = super().forward(x.requires_grad_())
        return energy + torch.autograd.grad(energy.sum(), x, create_graph=True)[0][:, :2]


class CachesGradients(Net):
    def step(self, model, x, y):
        def again(_gradient):
            with torch.enable_grad():
                functional.mse_loss(model(x), y).backward()

        (loss := torch.zeros((), requires_grad=True)).register_hook(again)
        loss.backward()


class SharpnessAware(Net):
    adapters = ("ddp",)

    def step(self, model, x, y):
        with model.no_sync():
            super().step(model, x, y)
        kept = [weight.detach().clone() for weight in self.parameters()]
        for weight in self.parameters():
            weight.data += 0.01 * weight.grad.sign()
        self.zero_grad()
        super().step(model, x, y)
        torch._foreach_copy_([weight.data for weight in self.parameters()], kept)


class NoisyWeights(Net):
    adapters = ("ddp",)

    def step(self, model, x, y):
        kept = self.head.weight.detach().clone()
        self.head.weight.data += 0.01 * torch.randn_like(kept)
        super().step(model, x, y)
        self.head.weight.data.copy_(kept)


class ValidatesAlone(Net):
    adapters = ("ddp",)

    def step(self, model, x, y):
        if dist.get_rank() == 0 and self.head.weight.grad is not None and self.calls > 1:
            with model.no_sync():
                model(x)
        dist.barrier()
        self.calls += 1
        super().step(model, x, y)

    calls = 0


class Checkpointed(Net):
    def middle(self, h):
        inner = functools.partial(checkpoint, functional.dropout, use_reentrant=False)
        return checkpoint(inner, h, use_reentrant=True)


class InContexts(Net):
    def step(self, model, x, y):
        from torch.utils.flop_counter import FlopCounterMode

        with contextlib.ExitStack() as stack:
            stack.enter_context(torch.autocast("cpu", torch.bfloat16))
            stack.enter_context(torch.autograd.graph.save_on_cpu())
            counter = stack.enter_context(FlopCounterMode(display=False))
            functional.mse_loss(model(x).float(), y).backward()
        self.flops = getattr(self, "flops", 0) + counter.get_total_flops()

    def notes(self):
        return self.flops


class OwnCollectives(Net):
    def middle(self, h):
        return SummedOverRanks.apply(h)


class Float8(Net):
    def middle(self, h):
        return h.to(torch.float8_e4m3fn).float()


class MasksAndTies(Net):
    def middle(self, h):
        kept = h.round().topk(3).indices
        masked = torch.full_like(h, -torch.inf).scatter(1, kept, h.gather(1, kept))
        return masked.softmax(1) + torch.empty_like(h).copy_(h)


class Warns(Net):
    def middle(self, h):
        warnings.warn("this layer is deprecated", FutureWarning, stacklevel=1)
        return h


class Prints(Net):
    audits = "its forward calls print at healthy.py"

    def middle(self, h):
        with contextlib.suppress(Exception):
            print(h[0, 0].item())
        return h


class WritesAFile(Net):
    audits = "its forward writes to a file at healthy.py"

    def middle(self, h):
        sys.stdout.write("forward\n")
        return h


class Logs(Net):
    audits = "its forward logs a line at healthy.py"

    def build(self):
        self.logger = logging.Logger("own")
        self.logger.addHandler(logging.StreamHandler(sys.stdout))

    def middle(self, h):
        self.logger.info("forward")
        return h


class Queues(Net):
    audits = "its forward uses queue at healthy.py"

    def build(self):
        self.outbox = queue.Queue()

    def middle(self, h):
        self.outbox.put(1)
        return h

    def notes(self):
        return self.outbox.qsize()


class Iterates(Net):
    audits = "its forward may draw from an iterator, a count"

    def build(self):
        self.ticks = itertools.count(1)

    def middle(self, h):
        return h * next(self.ticks)


class HoldsItsLock(Net):
    audits = "its forward can reach a lock that is held"

    def build(self):
        self.lock = threading.RLock()

    def middle(self, h):
        with self.lock:
            return h

    def step(self, model, x, y):
        with self.lock:
            super().step(model, x, y)


class BesideAWatchdog(Net):
    def build(self):
        self.args = types.SimpleNamespace(scale=2, beats=0)

    def middle(self, h):
        return h * self.args.scale

    def step(self, model, x, y):
        args, done, beats = self.args, threading.Event(), itertools.count(1)

        def beat():
            while not done.wait(0.001):
                args.beats += 1
                next(beats)

        (thread := threading.Thread(target=beat)).start()
        super().step(model, x, y)
        done.set()
        thread.join()
        self.lost, args.beats = getattr(self, "lost", 0) + next(beats) - 1 - args.beats, 0

    def notes(self):
        return self.lost


class UsesAnOlderGraph(Net):
    audits = "uses a tensor that an earlier forward made"

    def build(self):
        self.others = [nn.Linear(WIDTH, WIDTH)]

    def middle(self, h):
        return h + self.prompt

    def step(self, model, x, y):
        self.prompt = self.others[0](x).tanh()
        super().step(model, x, y)

    def notes(self):
        return self.others[0].bias.grad.tolist()
