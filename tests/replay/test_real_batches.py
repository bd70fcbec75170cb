"""Batches that are objects or Tensor subclasses: finding their tensors, rows and samples."""

import gc
import threading
import weakref
from collections import UserDict, namedtuple
from contextlib import nullcontext
from dataclasses import dataclass
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.testing._internal.two_tensor import TwoTensor
from torch.utils.data import DataLoader

import dist_medoid
from dist_medoid._exchanges.coordinator import Coordinator
from dist_medoid._exchanges.wire import Wire
from dist_medoid._model.batches import recorder as recording
from dist_medoid._model.batches.inputs import Inputs
from dist_medoid._model.batches.recorder import BatchRecorder
from dist_medoid._model.batches.rows import Rows
from dist_medoid._model.batches.samples import follow_loaders
from dist_medoid._model.calls import ForwardCall
from dist_medoid._model.hooks import REPLAY_THREAD
from dist_medoid._model.tensors import named_tensors, plain_view, tensors_in
from dist_medoid._replay.replayer import Replayer

from jobs import break_device
from ranks import on_ranks


@dataclass(slots=True)
class Padded:
    tensors: torch.Tensor
    mask: torch.Tensor = None


class Graph:
    """As PyG's, it keeps its tensors in a store."""

    def __init__(self, **parts):
        self._store = SimpleNamespace(_mapping=parts, _parent=self)

    def __getitem__(self, name):
        return self._store._mapping[name]


class Scan(torch.Tensor):
    calls = 0

    def new_empty(self, size, **options):
        return super().new_empty(size=size, **options)

    @classmethod
    def __torch_function__(cls, *args, **kwargs):
        Scan.calls += 1
        return super().__torch_function__(*args, **kwargs)


X = torch.ones(4, 8)


@pytest.mark.parametrize(
    ("batch", "names"),
    [
        (X, [""]),
        ((1, [X], {"a": X}), ["1.0", "2.a"]),
        (namedtuple("Pair", "x y")(X, X), ["0", "1"]),
        (Padded(X, X), ["tensors", "mask"]),
        (UserDict(input_ids=X), ["input_ids"]),
        ([Graph(x=X, edge_index=X)], ["0.x", "0.edge_index"]),
        (SimpleNamespace(net=nn.Linear(1, 1), kind=Padded, home=torch), []),
        (type("DynamicCache", (SimpleNamespace,), {})(keys=X), []),
        ([list(range(10**5)), X], ["1"]),
    ],
)
def test_tensors_are_found_in_order_and_named(batch, names):
    assert [name for name, _ in named_tensors(batch)] == names
    assert [tensor is X for tensor in tensors_in(batch)] == [True] * len(names)


def test_the_search_runs_no_code_of_the_batch_and_is_bounded():
    called = []
    spies = dict.fromkeys(["__getattribute__", "__iter__", "__len__", "items"], called.append)
    batch = [type("Spy", (base,), spies)() for base in (object, dict, list)]
    chain = X
    for _ in range(5000):
        chain = SimpleNamespace(inner=chain)
    assert tensors_in([*batch, chain]) == []
    assert called == []
    assert len(tensors_in([X] * 10**6)) < 10**5


def test_a_subclass_has_a_plain_view_that_costs_it_no_call():
    scan, calls = X.as_subclass(Scan), Scan.calls
    view = plain_view(scan)
    assert type(view) is torch.Tensor
    assert view.data_ptr() == X.data_ptr()
    assert Scan.calls == calls
    assert plain_view(X) is X


def test_values_that_are_not_one_array_have_no_view():
    nested = torch.nested.nested_tensor([X, X[:1]], layout=torch.jagged)
    others = [X.to_sparse(), nested, X.to("meta"), TwoTensor(X, X), None]
    assert list(map(plain_view, others)) == [None] * len(others)


def test_a_subclass_is_copied_with_its_attributes():
    (scan := X.clone().as_subclass(Scan)).meta = {"spacing": 2}
    inputs, _ = Inputs.take([scan, scan])
    scan.zero_()
    one, other = inputs.build()
    assert one is other
    assert type(one) is Scan
    assert one.meta == {"spacing": 2}
    assert torch.equal(one, X)


@pytest.mark.parametrize(
    ("batch", "count"),
    [
        (Padded(X, X[:, 0]), 4),
        (UserDict(input_ids=torch.ones(2, 9).long(), mask=torch.ones(2, 9).long()), 2),
        (Graph(x=X, edge_index=torch.ones(2, 9).long()), 0),
        (Graph(edge_index=torch.ones(2, 9).long(), x=X), 0),
    ],
)
def test_a_graphs_nodes_are_no_rows(batch, count):
    assert Rows.of([batch]).count == count


def recorded(net, for_replays=True):
    """A recorder, and a function that runs one forward and backward before its eyes."""
    info = SimpleNamespace(module=net, entries=[net], place=(0, "host"), scratch=tuple)
    info.weights = info.leaves = lambda: dict(net.named_parameters())
    info.replicas, info.without_reduction = Wire(None, torch.device("cpu")), nullcontext
    info.move = lambda inputs: inputs
    recorder = BatchRecorder(info, for_replays=for_replays)

    def run(batch):
        recorder.before_forward(call := ForwardCall(net, (batch,), {}, 0))
        recorder.after_forward(call, outputs := net(batch))
        outputs.sum().backward()

    return info, recorder, run


class Pooled(nn.Linear):
    def forward(self, graph):
        nodes = super().forward(graph["x"])
        return nodes.sum(0, keepdim=True) if self.out_features == 1 else nodes


def loaded_graphs(_rank, outputs):
    follow_loaders()
    info, recorder, run = recorded(Pooled(8, outputs))
    clouds = [torch.randn(3 + size, 8) for size in range(6)]
    *_, last = DataLoader(clouds, 2, collate_fn=lambda some: Graph(x=torch.cat(some)))
    run(last)
    recorder.close_step()
    rows = Replayer(info, recorder, Coordinator(info.replicas)).run(0).rows
    return rows, recorder.samples(0, [0]), recorder.all_samples(0)


@pytest.mark.parametrize("outputs", [1, 2], ids=["for each graph", "for each node"])
def test_concatenated_samples_have_names_and_no_rows(outputs):
    assert on_ranks(loaded_graphs, 1, outputs) == [(0, (), (4, 5))]


def named_by_hand(_rank, names):
    _, recorder, run = recorded(nn.Linear(8, 2))
    for some in names:
        recorder.names = some
        run(torch.randn(2, 8))
    recorder.close_step()
    return recorder.all_samples(0)


@pytest.mark.parametrize(
    ("names", "found"),
    [([["a", "b"], torch.tensor([7, 8])], ("a", "b", 7, 8)), ([["a", "b"], None], ())],
)
def test_a_steps_samples_are_all_known_or_none(names, found):
    assert on_ranks(named_by_hand, 1, names) == [found]


def accumulated(_rank):
    _, recorder, run = recorded(net := nn.Linear(8, 2), for_replays=False)
    with (
        mock.patch.object(recording, "_MOST_BYTES", 3 * X.nbytes),
        mock.patch.object(recording, "tensors_in", wraps=tensors_in) as searches,
        mock.patch.object(net, "named_modules") as walks,
    ):
        for _ in range(100):
            run(X)
    recorder.close_step()
    return [f.inputs is not None for f in recorder.last[0]], searches.call_count, walks.call_count


def test_accumulation_keeps_the_latest_forwards_and_does_linear_work():
    ((kept, searches, walks),) = on_ranks(accumulated, 1)
    assert kept == [False] * 96 + [True] * 4
    assert searches <= 200
    assert walks == 0


def dropped(_rank):
    gc.collect()
    gc.disable()
    try:
        others = set(threading.enumerate())
        info, recorder, run = recorded(nn.Linear(8, 2))
        run(X)
        recorder.close_step()
        (replayer := Replayer(info, recorder, Coordinator(info.replicas))).run(0)
        (thread,), weight = set(threading.enumerate()) - others, weakref.ref(info.module.weight)
        del info, recorder, run, replayer
        thread.join(60)
        return thread.name.startswith(REPLAY_THREAD), thread.is_alive(), weight() is not None
    finally:
        gc.enable()


def test_a_dropped_model_and_its_replays_thread_end_without_a_collection():
    ((is_ours, is_running, is_kept),) = on_ranks(dropped, 1)
    assert is_ours
    assert not is_running
    assert not is_kept


class Boxed(nn.Sequential):
    def forward(self, batch):
        return Padded(super().forward(batch.tensors))


def with_a_fault(rank, kind):
    torch.manual_seed(0)
    net = Boxed(nn.Linear(8, 16), nn.BatchNorm1d(16), nn.Linear(16, 2))
    handle = dist_medoid.attach(
        model := DistributedDataParallel(net), "guard", audit_every=2, on_suspect="ignore"
    )
    torch.manual_seed(rank)
    for step in range(1, 7):
        x, y = torch.randn(16, 8), torch.randn(16, 2)
        y[3] *= 1000 if (step, rank) == (3, 0) else 1
        with break_device(net[2], "forward", 1e-3 * ((step, rank) == (6, 2))):
            (model(Padded(x.as_subclass(kind))).tensors - y).square().mean().backward()
    return [(i.rank, i.cause, i.rows) for i in handle.incidents], int(net[1].num_batches_tracked)


@pytest.mark.parametrize("kind", [torch.Tensor, Scan])
def test_a_job_on_objects_is_audited_and_explained(kind):
    incidents, forwards = on_ranks(with_a_fault, 3, kind)[0]
    assert incidents == [(0, "data", (3,)), (2, "device", ())]
    assert forwards == 6
