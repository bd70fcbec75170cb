"""Replays against what CUDA does and a CPU does not, each acted out where it lies there."""

import itertools

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy, embedding, embedding_bag
from torch.nn.parallel import DistributedDataParallel
from torch.utils._python_dispatch import TorchDispatchMode

import dist_medoid
from dist_medoid._replay.dispatch import has_bad_index
from dist_medoid._replay.operators import traits_of

from ranks import flat_gradient, on_ranks

aten = torch.ops.aten


def audited(net, batches, **options):
    """The handle, and each step's gradient."""
    model = DistributedDataParallel(net, broadcast_buffers=False)
    handle = options and dist_medoid.attach(model, "guard", watch_only=True, **options)
    gradients = []
    for batch in batches:
        model.zero_grad()
        model(batch).square().mean().backward()
        gradients.append(flat_gradient(net).tolist())
    return handle, gradients


class Graphed(nn.Module):
    """As `make_graphed_callables` has it: no operator writes its results, which never move."""

    def __init__(self, launch):
        super().__init__()
        torch.manual_seed(0)
        self.weight = nn.Parameter(torch.randn(600, 600))
        static = {"x": torch.zeros(4, 600), "y": torch.zeros(4, 600), "dw": torch.zeros(600, 600)}

        class Function(torch.autograd.Function):
            @staticmethod
            def forward(_context, x, weight):
                static["x"].copy_(x)
                launch()
                with torch._C._DisableTorchDispatch():
                    torch.mm(static["x"], weight, out=static["y"])
                return static["y"].detach()

            @staticmethod
            def backward(_context, gradient):
                with torch._C._DisableTorchDispatch():
                    torch.mm(static["x"].T, gradient, out=static["dw"])
                return None, static["dw"].detach()

        Function.__module__ = "torch.cuda.graphs"
        self.function = Function

    def forward(self, x):
        return self.function.apply(x, self.weight)


def replay_a_graph():
    """torch's own method, up to the driver."""
    with pytest.raises((TypeError, AttributeError)):
        torch.cuda.CUDAGraph.replay(object())


def with_static_buffers(rank, launch):
    batches = torch.randn(4, 4, 600, generator=torch.Generator().manual_seed(rank))
    _, stock = audited(Graphed(launch), batches)
    handle, ours = audited(Graphed(launch), batches, audit_every=2)
    return ours == stock, handle.coverage["audits"]


@pytest.mark.parametrize(
    ("launch", "reason"),
    [(replay_a_graph, "it runs a CUDA graph"), (bool, "reuses the memory of .grad")],
)
def test_a_graphed_model_keeps_its_gradients_and_is_said_to_be_unaudited(launch, reason):
    for is_stock, coverage in on_ranks(with_static_buffers, 3, launch):
        assert is_stock
        assert coverage.startswith("off: no audit has run. 2 could not run")
        assert reason in coverage


class Attention(nn.Module):
    def __init__(self):
        super().__init__()
        self.q, self.k, self.v = (nn.Linear(16, 16) for _ in range(3))

    def forward(self, x):
        parts = self.q(x), self.k(x), self.v(x)
        return aten._scaled_dot_product_efficient_attention(*parts, None, True)[0]


def with_cudas_attention(rank, error):
    garbage = itertools.count(1000 * rank)

    def forward(q, k, v, *_, **__):
        outputs = aten._scaled_dot_product_flash_attention_for_cpu(q, k, v)
        return *outputs, torch.tensor(next(garbage)), torch.tensor(next(garbage))

    def backward(gradient, q, k, v, _bias, output, lse, *_, **__):
        if q.dtype == torch.float64:
            raise NotImplementedError
        dq, dk, dv = aten._scaled_dot_product_flash_attention_for_cpu_backward(
            gradient.contiguous(), q, k, v, output, lse, 0.0, False
        )
        return dq * (1 + error * (rank == 1)), dk, dv, None

    with torch.library._scoped_library("aten", "IMPL") as kernels:
        kernels.impl("_scaled_dot_product_efficient_attention", forward, "CPU")
        kernels.impl("_scaled_dot_product_efficient_attention_backward", backward, "CPU")
        handle, _ = audited(Attention(), torch.randn(2, 4, 2, 32, 16), audit_every=2)
    return [(incident.rank, incident.cause) for incident in handle.incidents]


@pytest.mark.parametrize(("error", "found"), [(0, []), (0.05, [(1, "device")])])
def test_a_seed_that_attention_never_wrote_hides_no_fault_and_makes_none(error, found):
    assert on_ranks(with_cudas_attention, 3, error) == [found] * 3


@pytest.mark.parametrize(
    ("operator", "unwritten"),
    [
        (aten._scaled_dot_product_flash_attention_backward, {"philox_seed", "philox_offset"}),
        (aten._scaled_dot_product_cudnn_attention_backward, {"philox_seed", "philox_offset"}),
        (aten._flash_attention_backward, {"rng_state", "unused"}),
        (aten._cudnn_rnn_backward, {"reserve"}),
        (aten.cudnn_batch_norm_backward, {"reserveSpace"}),
        (aten._ctc_loss_backward, {"log_alpha"}),
        (aten._thnn_fused_lstm_cell_backward_impl, set()),
    ],
)
def test_nor_does_other_scratch_count_as_an_input(operator, unwritten):
    traits = traits_of(operator.default)
    assert traits.unread & {*traits.names} == unwritten


class Table(nn.Module):
    """It grows with the input, and its values depend on its length."""

    def __init__(self, width, in_a_dict):
        super().__init__()
        self.head, self.length, self.width = nn.Linear(8, 2), 0, width
        self.caches = {} if in_a_dict else None

    def forward(self, positions):
        if len(positions) > self.length:
            self.length = len(positions)
            table = torch.full((self.length, self.width), 1 / self.length)
            (vars(self) if self.caches is None else self.caches)["table"] = table
        table = self.table if self.caches is None else self.caches["table"]
        return self.head(table[positions][:, :8])


def with_a_growing_table(rank, *arguments):
    batches = [torch.arange(1500 + 200 * rank)] * 6
    handle, _ = audited(Table(*arguments), batches, audit_every=2)
    return handle.coverage["audits"], [i for i in handle.incidents if i.kind == "audit"]


@pytest.mark.parametrize(("width", "in_a_dict"), [(1024, False), (8, True)])
def test_a_table_that_cannot_be_lent_with_its_length_is_never_read(width, in_a_dict):
    for coverage, incidents in on_ranks(with_a_growing_table, 3, width, in_a_dict):
        assert coverage.startswith("off: no audit has run. 3 could not run")
        assert "table, which had another shape" in coverage
        assert incidents == []


def test_a_small_table_is_lent():
    for coverage, incidents in on_ranks(with_a_growing_table, 3, 8, False):
        assert coverage.startswith("on, and all 3")
        assert incidents == []


class Checked(TorchDispatchMode):
    is_bad = False

    def __torch_dispatch__(self, operator, _types, args=(), kwargs=None):
        traits = traits_of(operator)
        self.is_bad |= has_bad_index(traits.name, traits.named((args, kwargs or {})))
        return operator(*args, **(kwargs or {}))


INDEXING = {
    "index": lambda t, i: t[i],
    "second dimension": lambda t, i: t[:, i],
    "after a mask": lambda t, i: t[None][torch.ones(1, 4, dtype=torch.bool), i],
    "index_put": lambda t, i: t.index_put_((i,), t[0].clone()),
    "index_select": lambda t, i: t.index_select(-1, i),
    "index_add": lambda t, i: t.index_add(0, i, t[:1]),
    "index_fill": lambda t, i: t.index_fill_(1, i, 0),
    "gather": lambda t, i: t.gather(1, i[None]),
    "scatter_add": lambda t, i: t.scatter_add_(0, i[None], t.clone()),
    "take": lambda t, i: t.take(i),
    "embedding": lambda t, i: embedding(i, t),
    "embedding_bag": lambda t, i: embedding_bag(i[None], t),
    "cross_entropy": lambda t, i: cross_entropy(t[:1], i),
}


@pytest.mark.parametrize("name", INDEXING)
def test_an_index_is_refused_exactly_where_the_cpus_kernel_would_raise(name):
    for index in (-100, -21, -20, -6, -5, -4, -1, 0, 3, 4, 5, 19, 20):
        raised = False
        with Checked() as checked:
            try:
                INDEXING[name](torch.ones(4, 5), torch.tensor([index]))
            except (IndexError, RuntimeError):
                raised = True
        assert checked.is_bad == raised, index
