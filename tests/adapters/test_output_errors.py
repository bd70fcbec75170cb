"""`handle.last.errors` against the loss's own gradient at the outputs, for each kind of output."""

import copy
import gc
import pickle
import weakref
from collections import OrderedDict
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch._dynamo.utils import counters
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel as DDP
from torch.profiler import profile

import dist_medoid
from dist_medoid._kernels.arithmetic import squared_norm_of_any

from grids import slow_except
from ranks import flat_gradient, gather, gpu_path_if, inputs, mlp, on_ranks

close = partial(torch.testing.assert_close, rtol=1e-5, atol=0, equal_nan=True)


@dataclass
class Box:
    note: str
    logits: torch.Tensor


class Net(nn.Module):
    """`ending` makes what the model returns, from its last hidden values."""

    def __init__(self, ending):
        super().__init__()
        self.body, self.head, self.ending = mlp(), nn.Linear(3, 4), ending

    def forward(self, x):
        return self.ending(self, self.body(x[None]).tanh())  # in 3 dimensions, it returns a view


def cost(logits):
    """Its gradient is `logits`, so the error is their norm."""
    return logits.square().sum() / 2


def with_loss(net, hidden):
    logits = net.head(hidden)
    return OrderedDict(loss=cost(logits), cache=None, logits=logits)


def with_chances(net, hidden):
    logits = net.head(hidden)
    return cost(logits), logits.softmax(-1)


def with_penalty(net, hidden):
    return cost(net.head(hidden)) + sum(
        (p * p).sum() + p.abs().sum() for p in net.head.parameters()
    )


def two_heads(net, hidden):
    weights, biases = net.head.weight.split(2), net.head.bias.split(2)
    return [nn.functional.linear(hidden, *half) for half in zip(weights, biases, strict=True)]


# What the model returns, and the loss that its caller makes of that.
KINDS = {
    "a tensor": (lambda net, h: net.head(h), cost),
    "changed in place": (lambda net, h: net.head(h), lambda out: cost(out.mul_(2)) / 4),
    "a tuple, partly unused": (lambda net, h: (net.head(h), h.exp(), 3), lambda out: cost(out[0])),
    "nested": (lambda net, h: {"a": [Box("", net.head(h))]}, lambda out: cost(out["a"][0].logits)),
    "twice over": (lambda net, h: [net.head(h)] * 2, lambda out: cost(out[1])),
    "two heads": (two_heads, lambda out: cost(out[0]) + cost(out[1])),
    "loss and logits": (with_loss, lambda out: out["loss"]),
    "loss and chances": (with_chances, lambda out: out[0]),
    "a loss": (lambda net, h: cost(net.head(h)), torch.clone),
    "a loss of two heads": (lambda net, h: sum(map(cost, two_heads(net, h))), torch.clone),
    "a loss with a penalty": (with_penalty, torch.clone),
}


def logits_of(batch):
    return Net(KINDS["a tensor"][0])(batch).detach().double()


def open_adapter(adapter, model, **options):
    if adapter == "chunked":
        return model, dist_medoid.chunked(model, dist.get_world_size(), "guard", **options)
    if "DDP" in adapter:
        model = DDP(model, bucket_cap_mb=0.002, find_unused_parameters=adapter != "DDP")
    else:
        shape, names = ((4,), ("s",)) if adapter == "FSDP" else ((2, 2), ("r", "s"))
        mesh = init_device_mesh("cpu", shape, mesh_dim_names=names)
        for part in (model.body[2], model):
            fully_shard(part, mesh=mesh)
    return model, dist_medoid.attach(model, "guard", **options)


def every_kind(rank, adapter):
    for name, (ending, loss) in KINDS.items():
        if "SDP" in adapter and name == "changed in place":
            continue  # FSDP loses its own hook then
        with gpu_path_if(adapter == "HSDP"):
            scaler = torch.amp.GradScaler("cpu", 8)
            model, handle = open_adapter(adapter, Net(ending), scaler=scaler)
            for step in range(2):
                batch = inputs(rank, step)
                model.zero_grad()
                for _ in handle.split(batch) if adapter == "chunked" else [()]:
                    scaler.scale(loss(model(batch))).backward()
        last = handle.last
        close(last.errors, gather(logits_of(batch).norm()), msg=f"{adapter}: {name}")
        close(last.gains, last.norms / last.errors)
    return True


@pytest.mark.parametrize(
    "adapter",
    slow_except(
        ["DDP", "DDP, finding unused parameters", "FSDP", "HSDP", "chunked"], "DDP", "FSDP"
    ),
)
def test_every_kind_of_output_on_every_adapter(adapter):
    assert all(on_ranks(every_kind, 4, adapter))


def accumulated(rank):
    model, handle = open_adapter("DDP", Net(KINDS["a tensor"][0]))
    first, second = inputs(rank, 1), inputs(rank, 2)
    both = gather(logits_of(torch.cat([first, second])).norm())
    for _ in range(2):
        model.zero_grad()
        with model.no_sync():
            cost(model(first)).backward()
            model(first)  # never used
            probe = second.clone().requires_grad_()  # as for a gradient penalty
            torch.autograd.grad(model(probe).sum(), probe, create_graph=True)
        cost(model(second)).backward()
        close(handle.last.errors, both)
    model.zero_grad()
    (cost(model(first)) + cost(model(second))).backward()
    close(handle.last.errors, both)
    cost(model(second)).backward()  # on top of that result, so a step of its own
    twin = copy.deepcopy(model.module)
    twin.zero_grad()
    cost(twin(second)).backward()
    close(handle.last.gains, gather(flat_gradient(twin).norm() / logits_of(second).norm()))
    return True


def test_squares_add_up_over_forwards_and_backwards():
    assert all(on_ranks(accumulated, 2))


def hugging_face(rank, lora, only_loss, checkpointing):
    from peft import LoraConfig, get_peft_model
    from transformers import LlamaConfig, LlamaForCausalLM

    class OnlyLoss(nn.Module):
        def __init__(self, inner):
            super().__init__()
            self.inner = inner

        def forward(self, **batch):
            return {"loss": self.inner(**batch).loss}

    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2}
    tokens = torch.randint(32, (2, 6), generator=torch.Generator().manual_seed(rank))
    torch.manual_seed(0)
    inner = LlamaForCausalLM(LlamaConfig(vocab_size=32, num_hidden_layers=2, **sizes))
    if checkpointing:
        inner.gradient_checkpointing_enable({"use_reentrant": False})
    inner = get_peft_model(inner, LoraConfig(target_modules=["v_proj"])) if lora else inner
    model = DDP(OnlyLoss(inner) if only_loss else inner, find_unused_parameters=not lora)
    handle = dist_medoid.attach(model, "guard")
    model(input_ids=tokens, labels=tokens)["loss"].backward()
    chances = inner(input_ids=tokens).logits.detach().double().softmax(-1)[:, :-1]
    expected = (chances - nn.functional.one_hot(tokens[:, 1:], 32)).norm() / 10
    close(handle.last.errors, gather(expected))
    return True


@pytest.mark.parametrize(("lora", "only_loss", "checkpointing"), [(0, 0, 0), (1, 0, 1), (1, 1, 0)])
def test_hugging_face_models_with_lora_and_with_only_a_loss(lora, only_loss, checkpointing):
    assert all(on_ranks(hugging_face, 2, lora, only_loss, checkpointing))


compile_ = partial(torch.compile, backend="aot_eager")


def in_place(model):
    model.compile(backend="aot_eager", fullgraph=True)
    return model


# The kind of output, what is done inside and outside DDP, and whether it is `chunked` instead.
COMPILED = {
    "outside": ("a tensor", lambda m: m, compile_, False),
    "with its loss": ("loss and logits", lambda m: m, compile_, False),
    "inside": ("a tensor", partial(compile_, fullgraph=True), lambda m: m, False),
    "in place": ("a tensor", in_place, None, True),
}


def compiled(rank, name):
    def graphs(rule, kind, inner, outer, in_turns):
        torch.compiler.reset()
        counters.clear()
        model = inner(Net(KINDS[kind][0]))
        model = model if in_turns else outer(DDP(model))
        if rule:
            adapter = partial(dist_medoid.chunked, chunks=2) if in_turns else dist_medoid.attach
            handle = adapter(model, rule=rule)
        for step in range(3):
            model.zero_grad()
            for _ in handle.split(torch.ones(1)) if rule and in_turns else [()]:
                KINDS[kind][1](model(inputs(rank, step))).backward()
        if rule:
            seen = gather(logits_of(inputs(rank, 2)).norm())
            # A loss that is inside the compiled graph hides the outputs' gradient.
            close(handle.last.errors, seen if kind == "a tensor" else seen * torch.nan)
        return counters["stats"]["unique_graphs"], counters["stats"]["calls_captured"]

    assert graphs("guard", *COMPILED[name]) == graphs(None, *COMPILED[name]) > (0, 0)
    return True


@pytest.mark.parametrize("name", slow_except(COMPILED, "outside"))
def test_compiling_makes_the_graphs_that_it_makes_without_us(name):
    assert all(on_ranks(compiled, 2, name))


def test_nothing_stays_on_the_model_and_no_tensor_is_kept():
    model = mlp()
    handle, gradients = dist_medoid.chunked(model, 2, "guard"), []
    for (rows,) in handle.split(inputs(0)):
        cost(copy.deepcopy(model)(rows * 9)).backward()  # a copy reports to nobody
        outputs = model(rows)
        outputs.register_hook(lambda gradient: gradients.append(weakref.ref(gradient)))
        cost(outputs).backward()
    gc.collect()
    assert [gradient() for gradient in gradients] == [None, None]
    close(handle.last.errors[1], outputs.detach().double().norm())
    assert b"dist_medoid" not in pickle.dumps(model)


@pytest.mark.parametrize("rule", ["mean", "medoid"])
def test_other_rules_see_no_error(rule):
    handle = dist_medoid.chunked(model := mlp(), 3, rule)
    for (rows,) in handle.split(inputs(0)):
        cost(model(rows)).backward()
    assert handle.last.gains.isnan().tolist() == [True] * len(handle.last.norms)


def test_a_gradient_of_any_layout_is_measured_without_a_wide_copy():
    values = torch.randn(64, 50, 400)
    half = values.bfloat16()
    for each in (values, half, half.transpose(0, 1), values[:, :1].expand(-1, 9, -1), values * 1j):
        with profile(profile_memory=True) if each.dtype == half.dtype else nullcontext() as seen:
            square = squared_norm_of_any(each)
        close(square, each.abs().double().square().sum()[None], rtol=1e-4)
        assert seen is None or max(event.cpu_memory_usage for event in seen.events()) < half.nbytes
    close(squared_norm_of_any(values[0].to_sparse()), values[0].double().square().sum()[None])
