"""What CUDA and NCCL demand, as far as a machine with no GPU can show it."""

import importlib
import os
import sys
import time
from contextlib import contextmanager
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch._subclasses import FakeTensorMode
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import dist_medoid
from dist_medoid._app.errors import UserError
from dist_medoid._app.trainer.placement import RankPlacement, find_problem
from dist_medoid._app.trainer.ranks import Ranks, explain
from dist_medoid._exchanges import EXCHANGES
from dist_medoid._exchanges.base import Layout
from dist_medoid._exchanges.wire import Wire, count_all_collectives, gather_objects
from dist_medoid._kernels import gpu
from dist_medoid._rules.names import resolve_rule

import reference
from helpers import QUICK, ROOT, cli
from ranks import Given, as_on_a_gpu, backward, flat_gradient, front_adapter, inputs, mlp, on_ranks


def offsets(rank):
    """Every address that a large collective is given, less a multiple of 16."""
    seen, real_scatter = set(), dist.all_to_all_single

    def note(flat, sizes):
        if flat.nbytes > 500:
            seen.update(part.data_ptr() % 16 for part in flat.split(sizes) if len(part))

    def scatter(received, sent, received_sizes, sent_sizes, *more, **options):
        note(received, received_sizes)
        note(sent, sent_sizes)
        return real_scatter(received, sent, received_sizes, sent_sizes, *more, **options)

    def gather(rows, flat, *more, **options):
        if sys._getframe(2).f_code.co_name != "gather_everywhere":  # which is for a few figures
            note(rows, len(flat))
            note(flat, len(flat))
        return real_gather(rows, flat, *more, **options)

    real_gather = dist_medoid._exchanges.wire.all_gather_single
    mock.patch.object(dist, "all_to_all_single", scatter).start()
    mock.patch("dist_medoid._exchanges.wire.all_gather_single", gather).start()
    torch.manual_seed(0)
    sizes, dtypes = [1001, 2402, 1200, 1603], (torch.float32, torch.bfloat16)
    for exchange in ("allgather", "sharded"):
        for sources in (3, 6):
            with as_on_a_gpu():
                _, step = front_adapter(Given(sizes, dtypes), sources, sources, exchange=exchange)
                for _ in range(2):
                    gradients = torch.randint(9, (sources, sum(sizes))).float()
                    assert torch.equal(step(gradients), reference.aggregate(gradients))
    return seen


def test_nccl_is_given_only_aligned_addresses():
    assert on_ranks(offsets, 3) == [{0}] * 3


def on_fake_gpus(rank):
    from torch.testing._internal.distributed.fake_pg import FakeStore

    dist.init_process_group("fake", store=FakeStore(), rank=1, world_size=4)
    device, shapes = torch.device("cuda", 0), []
    # A fake tensor has no values, so any look at one raises. It has no streams or Triton either.
    with (
        mock.patch.object(torch, "get_device_module", return_value=torch.cpu),
        mock.patch("dist_medoid._exchanges.wire.on_device"),
        mock.patch.object(gpu, "DEVICE_TYPES", ()),
        FakeTensorMode(),
    ):
        for name in ("allgather", "sharded"):
            for rule, weights in [
                ("medoid", [0, 0, 1, 0]),
                ("inlier-mean", [0.5, 0, 0.5, 0]),
                ("median", [0.25] * 4),
            ]:
                exchange = EXCHANGES[name](Wire(dist.group.WORLD, device), Layout(4, 4))
                buckets = [torch.empty(1, size, device=device) for size in (1003, 4096)]
                exchange.begin(0)
                for index, bucket in enumerate(buckets):
                    exchange.submit(index, bucket, 0)
                squares = exchange.collect()
                exchange.deliver(buckets, resolve_rule(rule, 4), weights)
                shapes.append((squares.device.type, tuple(squares.shape)))
    dist.destroy_process_group()
    return shapes


@pytest.mark.skipif(torch.__version__ < "2.10", reason="its fake CUDA tensors need a driver")
def test_the_exact_exchanges_run_on_cuda_tensors_without_a_look_at_them():
    assert on_ranks(on_fake_gpus, 1, backend=None) == [[("cuda", (10,))] * 6]


def gathers_on(rank):
    current = []

    @contextmanager
    def device_index(index):
        current.append(index)
        yield
        current.append(None)

    def all_gather_object(*arguments, real=dist.all_gather_object):
        current.append("gathered")
        real(*arguments)

    with (
        mock.patch.object(torch.accelerator, "device_index", device_index, create=True),
        mock.patch.object(dist, "all_gather_object", all_gather_object),
    ):
        assert gather_objects(dist.group.WORLD, rank, torch.device("cuda", rank)) == [0, 1]
    return current


def test_settings_are_gathered_on_the_models_device_whatever_the_current_one():
    assert on_ranks(gathers_on, 2) == [[0, "gathered", None], [1, "gathered", None]]


def bound_to_a_device(rank):
    """Two stages of a pipeline, each under HSDP, of which one attaches."""
    mesh = init_device_mesh("cpu", (2, 2, 2), mesh_dim_names=("stage", "replicate", "shard"))
    model, world = fully_shard(mlp(), mesh=mesh["replicate", "shard"]), dist.group.WORLD
    if rank >= 4:
        return None
    world.bound_device_id = device = torch.device("cpu", 0)
    with mock.patch.object(dist.distributed_c10d, "_get_split_source") as splits_the_world:
        handle = dist_medoid.attach(model, "guard")
    assert world.bound_device_id == device
    world.bound_device_id = None
    backward(model, inputs(rank))
    return splits_the_world.called, len(handle.last.norms)


def test_a_stages_group_is_not_split_from_the_worlds_which_would_wait_for_the_others():
    assert on_ranks(bound_to_a_device, 8) == [(False, 4)] * 4 + [None] * 4


def launches(rank):
    sys.path.insert(0, str(ROOT))
    return importlib.import_module("benchmarks.speed.operations").count_a_bucket("guard")


def test_a_guard_takes_seven_launches_a_bucket_with_its_all_reduce():
    assert on_ranks(launches, 2) == [7, 7]


def test_capturing_a_step_in_a_cuda_graph_is_refused():
    handle = dist_medoid.chunked(mlp(), 3, "guard")
    handle._monitor.wire.device = torch.device("cuda")
    capturing = mock.patch.object(torch.cuda, "is_current_stream_capturing", return_value=True)
    with capturing, pytest.raises(RuntimeError, match="make_graphed_callables"):
        next(handle.split(torch.ones(3, 7)))


def test_any_accelerator_gets_a_side_stream_and_mps_keeps_its_figures_on_the_cpu():
    with (
        mock.patch.object(torch.xpu, "Stream") as stream,
        mock.patch.object(torch.accelerator, "device_index", create=True) as device_index,
    ):
        Wire(mock.Mock(rank=lambda: 0, size=lambda: 2), torch.device("xpu", 1))
    stream.assert_called_once_with(priority=-1)
    device_index.assert_called_once_with(1)
    assert [gpu.figures_device(torch.device(kind)).type for kind in ("mps", "xpu")] == [
        "cpu",
        "xpu",
    ]


@pytest.mark.parametrize(
    ("text", "start", "end"),
    [
        (
            "NCCL error in: NCCLUtils.cpp:94, invalid usage\nncclInvalidUsage: wrong use\n"
            "Last error:\nDuplicate GPU detected",
            "NCCL failed on rank 2",
            "Duplicate GPU detected",
        ),
        (
            "NCCL error: remote process exited\nncclRemoteError: network\n"
            "Last error:\nsocketProgress: Connection closed",
            "rank 2 lost contact",
            "socketProgress: Connection closed",
        ),
        ("[gloo/transport] Read error\nframe #0", "rank 2 lost contact", "Read error"),
    ],
)
def test_nccls_own_cause_is_kept_and_not_called_lost_contact(text, start, end):
    message = explain(dist.DistBackendError(text), 2, 600)
    assert message.startswith(start)
    assert message.endswith(end)
    assert "\n" not in message


def test_gpus_are_told_apart_by_uuid_and_host():
    assert (
        find_problem([RankPlacement("a", "x"), RankPlacement("a", "y"), RankPlacement("b", "z")])
        is None
    )
    assert find_problem([RankPlacement("a"), RankPlacement("a")]) is None
    assert "ranks 0 and 2 on a would share" in find_problem(
        [RankPlacement("a", gpu) for gpu in "xyxy"]
    )


def with_a_broken_driver(rank, folder):
    if rank != 1:  # these have GPUs, and would start NCCL
        mock.patch(
            "dist_medoid._app.trainer.train.choose_device", return_value=torch.device("cuda", 0)
        ).start()
        mock.patch.object(
            torch.cuda, "get_device_properties", return_value=mock.Mock(uuid=rank)
        ).start()
    os.environ["LOCAL_RANK"] = "0"  # each on a node of its own
    with mock.patch("dist_medoid._app.console.log.error") as error:
        code = cli("train", *QUICK, "--timeout=30", "--out", folder)
    return code, str(error.call_args.args[1])[:6]


def test_a_node_that_finds_no_gpu_fails_every_rank_at_once(tmp_path):
    assert on_ranks(with_a_broken_driver, 3, tmp_path, backend=None) == [(2, "rank 1")] * 3


def leaves_beside_a_slow_rank(rank, connected):
    def connect(*arguments, real=dist.init_process_group, **options):
        real(*arguments, **options)
        if rank == 2:
            time.sleep(0.5)
            connected.touch()

    joining = Ranks.from_environment().joined(torch.device("cpu"), 60, 0, "no GPU")
    with (
        mock.patch.object(dist, "init_process_group", connect),
        pytest.raises(UserError, match="no GPU"),
        joining,
    ):
        pass
    return connected.exists()


def test_no_rank_leaves_while_another_is_still_connecting(tmp_path):
    waited = on_ranks(leaves_beside_a_slow_rank, 3, tmp_path / "connected", backend=None)
    assert waited == [True] * 3


def few_figures(rank):
    odd = torch.tensor([[-0.0, torch.nan, -torch.inf], [rank, 5e-324, -1]], dtype=torch.float64)
    every = [odd, torch.tensor([-rank, 1, -128], dtype=torch.int8), torch.tensor([rank - 1])]
    by_ring = [Wire(dist.group.WORLD, odd.device).gather_everywhere(each) for each in every]
    with (
        mock.patch("dist_medoid._exchanges.wire.MOST_RANKS_IN_A_RING", 2),
        mock.patch("dist_medoid._exchanges.wire.all_gather_single", None),
    ):
        by_tree = [Wire(dist.group.WORLD, odd.device).gather_everywhere(each) for each in every]
    return [[(t.shape, t.dtype, t.numpy().tobytes()) for t in ts] for ts in (by_ring, by_tree)]


def test_on_many_ranks_an_all_reduce_gathers_the_figures_bit_for_bit():
    for by_ring, by_tree in on_ranks(few_figures, 3):
        assert by_tree == by_ring


def collectives_of_watching(rank):
    model = torch.nn.Sequential(*(torch.nn.Linear(600, 600) for _ in range(3)))
    optimizer, counts = torch.optim.SGD(model.parameters(), 0), []
    with as_on_a_gpu(), mock.patch("dist_medoid._adapters.observed.open_wire", Wire):
        handle = dist_medoid.attach(model, watch_only=True, skip_checks=["drift"])
        for _ in range(5):
            model.zero_grad()
            model(torch.randn(8, 600)).square().mean().backward()
            before = count_all_collectives()
            optimizer.step()
            counts.append(count_all_collectives() - before)
        own = float(flat_gradient(model).norm())
        assert float(handle.last.norms[rank]) == pytest.approx(own, rel=1e-5)
    return counts[1:], len(handle._monitor.reducer.squares)


def test_watching_a_model_of_several_buckets_takes_one_gather_a_step():
    assert on_ranks(collectives_of_watching, 3) == [([1] * 4, 2)] * 3
