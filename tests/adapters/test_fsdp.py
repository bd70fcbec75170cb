"""`attach` under FSDP2 and HSDP, against stock FSDP2 and the float64 reference."""

import copy
import math
from dataclasses import dataclass, field
from functools import partial
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.device_mesh import DeviceMesh, init_device_mesh
from torch.distributed.fsdp import CPUOffloadPolicy, MixedPrecisionPolicy, fully_shard
from torch.utils.checkpoint import checkpoint

import dist_medoid
from dist_medoid import SuspectRankError, SuspectRankWarning, attach

import reference
from grids import slow_except
from ranks import flat_gradient, gather, gpu_path_if, inputs, on_ranks
from warning_filters import filtered


class Net(nn.Module):
    """No first dimension but that of `up` divides by the number of ranks, and one is under it."""

    def __init__(self, reentrant=None):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.last = nn.Linear(7, 11), nn.Linear(11, 1)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.LayerNorm(11), nn.Linear(11, 12), nn.Tanh(), nn.Linear(12, 11))
            for _ in range(2)
        )
        self.reentrant = reentrant

    def forward(self, x):
        x = self.first(x)
        for block in self.blocks:
            plain = self.reentrant is None
            x = x + (block(x) if plain else checkpoint(block, x, use_reentrant=self.reentrant))
        return self.last(x).float().square().sum()


def frozen_and_unused():
    model = Net()
    model.blocks[0].requires_grad_(False)
    model.blocks[1][1].bias.requires_grad_(False)
    model.blocks[1][0].unused = nn.Parameter(torch.ones(5))
    return model


def shard(model, mesh, **options):
    for block in model.blocks:
        fully_shard(block, mesh=mesh, **options)
    return fully_shard(model, mesh=mesh, **options)


def mesh_of(*shape):
    return init_device_mesh("cpu", shape, mesh_dim_names=("replicate", "shard")[-len(shape) :])


def whole_gradient(model):
    def whole(parameter):
        gradient = torch.zeros_like(parameter) if parameter.grad is None else parameter.grad
        return gradient.full_tensor().double().flatten()

    return torch.cat([whole(p) for p in model.parameters() if p.requires_grad])


def alike(*key):
    return inputs(0) + inputs(*key) / 50


@dataclass
class Case:
    build: object = Net
    options: dict = field(default_factory=dict)
    dtype: torch.dtype = torch.float32  # of the computation
    syncs: tuple = (True,)  # for each micro-batch
    prepare: object = lambda model: model
    tolerance: float = 1e-5
    factor: float = 1  # of stock's result, against the mean

    def backward(self, model, batch, weight=1):
        for sync, rows in zip(self.syncs, batch.tensor_split(len(self.syncs)), strict=True):
            if hasattr(model, "set_requires_gradient_sync"):
                model.set_requires_gradient_sync(sync)
            (model(rows.to(self.dtype)) * weight).backward()

    def own(self, batch, weight=1):
        """Everyone's gradient, as each would compute it by itself."""
        twin = self.build().to(self.dtype)
        self.backward(twin, batch, weight)
        return gather(flat_gradient(twin))

    def sharded(self, mesh):
        return self.prepare(shard(self.build(), mesh, **self.options))


def half(reduce_dtype, dtype=torch.bfloat16):
    policy = MixedPrecisionPolicy(dtype, reduce_dtype)
    return Case(options={"mp_policy": policy}, dtype=dtype, tolerance=3e-2)


def divided_by_2(model):
    for module in (model, *model.blocks):
        module.set_gradient_divide_factor(2.0)
        module.set_force_sum_reduction_for_comms(True)
    return model


def compiled(model):
    for block in model.blocks:
        block.compile(backend="aot_eager")
    return torch.compile(model, backend="aot_eager")


CASES = {
    "plain": Case(),
    "frozen and unused": Case(frozen_and_unused),
    "bfloat16": half(None),
    "bfloat16, reduced in float32": half(torch.float32),
    "float16, divided early": half(None, torch.float16),
    "accumulated without sync": Case(syncs=(False, True)),
    "checkpointing": Case(partial(Net, False)),
    "reentrant checkpointing": Case(partial(Net, True)),
    "offloaded": Case(options={"offload_policy": CPUOffloadPolicy(pin_memory=False)}),
    "not resharded": Case(options={"reshard_after_forward": False}),
    "a divide factor": Case(prepare=divided_by_2, factor=2),
    "compiled": Case(prepare=compiled),
}


def in_case(rank, shape, name, on_gpu):
    mesh, case = mesh_of(*shape), CASES[name]
    close = partial(torch.testing.assert_close, rtol=case.tolerance, atol=case.tolerance)
    stock, guarded, exact = (case.sharded(mesh) for _ in range(3))
    with gpu_path_if(on_gpu):
        handles = attach(guarded, "guard"), attach(exact)

    def step(model, batch, weight=1):
        model.zero_grad()
        with gpu_path_if(on_gpu):
            case.backward(model, batch, weight)
        return whole_gradient(model)

    for index in range(2):
        assert torch.equal(step(guarded, alike(rank, index)), step(stock, alike(rank, index)))
    for bad in (1e3, math.nan):
        batch, weight = inputs(rank, 5) / 3 + inputs(0), bad if rank == 1 else 1
        weight = min(weight, 50) if case.dtype == torch.float16 else weight
        own = case.own(batch, weight)
        result, chosen = step(exact, batch, weight), reference.medoid_index(own)
        close(result, case.factor * own[chosen])
        assert (
            case.tolerance > 1e-5
            or name == "compiled"
            or torch.equal(result, case.factor * own[chosen])
        )
        result, good = step(guarded, batch, weight), own[[0, *range(2, len(own))]]
        if math.isnan(bad):
            close(result, case.factor * good.mean(0))
        else:
            assert (result / case.factor - good.sum(0) / len(own)).norm() < good[0].norm() / 10
        for handle in handles:
            assert handle.last.rejected == (1,)
            close(handle.last.norms[[0, 2]], own[[0, 2]].norm(dim=1))
        assert handles[1].last.selected == chosen
    return [(handle.steps, handle.exchange) for handle in handles]


@pytest.mark.parametrize(
    ("shape", "name", "on_gpu"),
    slow_except(
        [
            *(((4,), name, False) for name in CASES),
            *(
                ((2, 2), name, False)
                for name in ("plain", "frozen and unused", "float16, divided early")
            ),
            *(((2, 2), name, True) for name in ("plain", "bfloat16, reduced in float32")),
        ],
        ((4,), "frozen and unused", False),
        ((4,), "accumulated without sync", False),
        ((2, 2), "bfloat16, reduced in float32", True),
    ),
    ids=str,
)
def test_guard_is_stock_bit_for_bit_and_the_medoid_is_the_references(shape, name, on_gpu):
    results = on_ranks(in_case, 4, shape, name, on_gpu)
    assert results == [[(4, "reduce-scatter"), (2, "sharded")]] * 4


close = partial(torch.testing.assert_close, rtol=1e-5, atol=1e-5)


def every_rule(rank, whole_grid):
    case, batch = Case(), inputs(rank)
    own = case.own(batch, 30 if rank == 3 else 1)
    transposed = DeviceMesh("cpu", torch.arange(6).view(3, 2).T, mesh_dim_names=("r", "s"))
    for mesh, chunks, rules in [
        (transposed, 6, reference.RULES if whole_grid else ["median"]),
        (mesh_of(6), 3, ["medoid", "median", "inlier-mean"][: 3 if whole_grid else 2]),
    ]:
        for rule, clip in zip(rules, [None, 2.0] * 9, strict=False):
            model = case.sharded(mesh)
            handle = attach(model, rule, clip=clip, chunks=chunks)
            case.backward(model, batch, 30 if rank == 3 else 1)
            close(
                whole_gradient(model),
                reference.aggregate(own.view(chunks, -1, own.shape[1]).mean(1), rule, clip),
            )
            assert handle.last.clipped == bool(clip)
    model.zero_grad()
    case.backward(model, batch, math.nan)
    assert handle.last.discarded
    assert whole_gradient(model).isnan().all()
    return handle.health[1].ranks


@pytest.mark.parametrize("whole_grid", slow_except([False, True], False))
def test_rules_with_clip_and_chunks_on_any_mesh(whole_grid):
    assert on_ranks(every_rule, 6, whole_grid) == [(2, 3)] * 6


def accumulates_with_sync(rank, shape, rule, all_reduce_late):
    case, batches = Case(), [inputs(rank, micro) / 3 + inputs(micro) for micro in range(3)]
    owns = [case.own(batch) for batch in batches]
    model = case.sharded(mesh_of(*shape))
    handle = attach(model, rule, clip=1.0)
    total = sum(reference.aggregate(own, "mean" if rule == "guard" else rule) for own in owns)
    for step in range(2):
        model.zero_grad(set_to_none=not step)
        for micro, batch in enumerate(batches):
            model.set_is_last_backward(micro == 2)
            model.set_requires_all_reduce(micro == 2 or not all_reduce_late)
            model(batch).backward()
        close(whole_gradient(model), total / total.norm())
    return handle.steps


@pytest.mark.parametrize("rule", ["medoid", "guard"])
@pytest.mark.parametrize(
    ("shape", "all_reduce_late"),
    slow_except([((4,), False), ((2, 2), True)], ((2, 2), True)),
    ids=str,
)
def test_accumulation_with_sync_adds_each_result_and_clips_the_sum(shape, rule, all_reduce_late):
    steps = on_ranks(accumulates_with_sync, 4, shape, rule, all_reduce_late)
    assert steps == [6] * 4


def centered(rank, folder, shape, name):
    rule = "centered-clipping:radius=8"
    case, expected = CASES[name], reference.ReferenceCenteredClipping(8)
    model = case.sharded(mesh_of(*shape))
    handle = attach(model, rule)
    for index, bad in enumerate([1, 9, math.nan, 1]):
        batch, weight = inputs(rank, index) / 3 + inputs(0), bad if rank == 1 else 1
        model.zero_grad()
        case.backward(model, batch, weight)
        result = whole_gradient(model) / case.factor
        tolerances = {"rtol": case.tolerance, "atol": case.tolerance}
        close(result, expected(case.own(batch, weight)), **tolerances)
    if folder is None:
        return handle.steps

    dcp.save({"handle": handle}, checkpoint_id=folder)
    state, expected = handle.state_dict(), expected(case.own(inputs(rank), 3))
    whole = state | {"centre": [part.full_tensor() for part in state["centre"]]}
    for load in (
        lambda handle: dcp.load({"handle": handle}, checkpoint_id=folder),
        lambda handle: handle.load_state_dict(whole),
    ):
        model = case.sharded(mesh_of(4))
        load(handle := attach(model, rule))
        case.backward(model, inputs(rank), 3)
        close(whole_gradient(model), expected)
    return handle.steps, float(handle.last.weights.sum()) < 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "name"),
    [
        ((4,), "frozen and unused"),
        ((4,), "a divide factor"),
        ((4,), "offloaded"),
        ((2, 2), "float16, divided early"),
    ],
    ids=str,
)
def test_centered_clipping_is_the_references(shape, name):
    assert on_ranks(centered, 4, None, shape, name) == [4] * 4


def test_centered_clipping_resumes_on_another_mesh(tmp_path):
    assert on_ranks(centered, 4, tmp_path, (2, 2), "plain") == [(5, True)] * 4


def per_unit_sketches(rank):
    case, model = Case(), Case().sharded(mesh_of(4))
    handle, batch = attach(model, exchange="sketch"), inputs(rank)
    own = case.own(batch)
    names = [name for name, p in model.named_parameters() for _ in range(p.numel())]
    units = [
        torch.tensor([name.startswith(prefix) for name in names])
        for prefix in ("blocks.0", "blocks.1", ("first", "last"))
    ]

    size = 5 * torch.pdist(own[:, units[0]]).max().item()

    def spoil(_block, _inputs, _outputs):
        """One block of rank 2, by too little to stand out in the whole model."""
        if rank == 2:
            model.blocks[0][0].bias.register_hook(lambda gradient: gradient + size / 11**0.5)

    model.blocks[0][0].register_forward_hook(spoil)
    case.backward(model, batch)
    result = whole_gradient(model)
    picks = [[torch.equal(result[unit], g[unit]) for g in own].index(True) for unit in units]
    assert picks[0] != 2
    assert handle.last.weights.nonzero().flatten().tolist() == sorted(set(picks))
    return handle.exchange, 2 in handle.last.outliers, handle.health[2].outlier


def test_the_sketch_decides_for_each_unit_and_one_units_flag_counts():
    assert on_ranks(per_unit_sketches, 4) == [("sketch", True, 1)] * 4


def names_the_rank(rank, rule, options):
    case, mesh, named = Case(), mesh_of(2, 2), []
    stock, weight = case.sharded(mesh), -20 if rank == 3 else 1
    case.backward(stock, alike(rank), weight)
    model = case.sharded(mesh)
    handle = attach(model, rule, **options)
    with filtered("always") as caught:
        for _ in range(17):
            model.zero_grad()
            try:
                case.backward(model, alike(rank), weight)
            except SuspectRankError as error:
                named.append(str(error)[:9])
    named += [str(w.message)[:9] for w in caught if w.category is SuspectRankWarning]
    if options.get("watch_only"):
        assert torch.equal(whole_gradient(model), whole_gradient(stock))
    else:
        assert handle.last.excluded == (3,)
        close(whole_gradient(model), case.own(alike(rank))[:3].mean(0))
    return named


@pytest.mark.parametrize(
    ("rule", "options"),
    slow_except(
        [
            ("guard", {"watch_only": True}),
            ("medoid", {"watch_only": True}),
            ("medoid", {"watch_only": True, "exchange": "sketch"}),
            ("inlier-mean", {"on_suspect": "exclude"}),
            ("guard-strict", {"on_suspect": "raise"}),
        ],
        ("guard", {"watch_only": True}),
        ("inlier-mean", {"on_suspect": "exclude"}),
    ),
    ids=str,
)
def test_under_hsdp_the_single_bad_rank_is_named(rule, options):
    named = on_ranks(names_the_rank, 4, rule, options)
    if options.get("on_suspect") == "raise":
        assert named == [["rank 3 on"] * 3] * 4
    else:
        assert named == [["rank 3 on"], [], [], []]


def tensor_parallel(rank, rule, options):
    from torch.distributed.tensor.parallel import (
        ColwiseParallel,
        RowwiseParallel,
        parallelize_module,
    )

    mesh, case = init_device_mesh("cpu", (3, 2), mesh_dim_names=("dp", "tp")), Case()
    chunk = rank // 2

    def build():
        model = Net()
        for block in model.blocks:
            parallelize_module(block, mesh["tp"], {"1": ColwiseParallel(), "3": RowwiseParallel()})
        return shard(model, mesh["dp"])

    model, clipping = build(), reference.ReferenceCenteredClipping(5)
    handle = attach(model, rule, **options)
    with filtered("always") as caught:
        for step in range(17):
            batch, weight = inputs(chunk, step) / 3 + inputs(0), 1e9 if chunk == 1 else 1
            model.zero_grad()
            case.backward(model, batch, weight)
            if step < 3 and "clip" in options:
                own = case.own(batch, weight)[::2]
                expected = {
                    "medoid": own[reference.medoid_index(own)],
                    "guard": own[0] + own[2],
                }.get(rule, clipping(own))
                close(whole_gradient(model), 2 * expected / expected.norm())
                close(handle.last.norms, own.norm(dim=1))
    seen = [str(w.message)[:12] for w in caught if w.category is SuspectRankWarning]
    # A fault in one rank's half of a split layer alone.
    model.zero_grad()
    split = model.blocks[0][1]
    split.register_forward_hook(partial(spoil_weight, rank == 5))
    case.backward(model, batch)
    assert 2 in handle.last.non_finite
    assert whole_gradient(model).isfinite().all()
    shared = gather(model.first.weight.grad.full_tensor())
    assert torch.equal(shared[0], shared[1])
    return seen


def spoil_weight(is_bad, layer, _inputs, _outputs):
    layer.weight.register_hook(lambda gradient: gradient * (math.nan if is_bad else 1))


@pytest.mark.parametrize(
    ("rule", "options"),
    slow_except(
        [
            ("medoid", {"clip": 2.0}),
            ("guard", {"clip": 2.0}),
            ("centered-clipping:radius=5", {"clip": 2.0}),
            ("medoid", {"exchange": "sketch"}),
        ],
        ("guard", {"clip": 2.0}),
    ),
    ids=str,
)
def test_tensor_parallel_ranks_decide_together_and_count_shared_parameters_once(rule, options):
    assert on_ranks(tensor_parallel, 6, rule, options) == [["ranks 2-3 on"]] + [[]] * 5


def pipeline(rank):
    from torch.distributed.pipelining import PipelineStage, ScheduleGPipe

    mesh = init_device_mesh("cpu", (2, 3), mesh_dim_names=("pp", "dp"))
    index, chunk = divmod(rank, 3)
    batch, picks = inputs(chunk)[:4] / 3 + inputs(0)[:4], []

    def stages():
        torch.manual_seed(0)
        return [nn.Sequential(nn.Linear(7, 7), nn.Tanh(), nn.Linear(7, 7)) for _ in range(2)]

    def loss(outputs, _targets):
        return outputs.square().sum() * (1e9 if chunk == 1 else 1)

    twin = nn.Sequential(*stages())
    (sum(loss(twin(rows), None) for rows in batch.split(2)) / 2).backward()
    own = gather(flat_gradient(twin[index]), mesh["dp"].get_group())
    for rule in ("medoid", "guard"):
        model = stages()[index]
        fully_shard(model[0], mesh=mesh["dp"])
        handle = attach(fully_shard(model, mesh=mesh["dp"]), rule)
        stage = PipelineStage(model, index, 2, torch.device("cpu"), group=mesh["pp"].get_group())
        schedule = ScheduleGPipe(stage, 2, loss_fn=loss)
        for _ in range(2):
            model.zero_grad()
            schedule.step(target=batch) if index else schedule.step(batch)
            expected = own[reference.medoid_index(own)] if rule == "medoid" else own[::2].sum(0) / 3
            close(whole_gradient(model), expected)
        picks.append((handle.steps, handle.last.rejected, handle.health[1].ranks))
    return picks


@pytest.mark.skipif(torch.__version__ < "2.10", reason="its pipelines abort on gloo")
def test_each_stage_of_a_pipeline_rejects_its_bad_rank():
    assert on_ranks(pipeline, 6) == [[(2, (1,), (1,))] * 2] * 3 + [[(2, (1,), (4,))] * 2] * 3


def resumes(rank, folder, rule):
    def run(stops):
        for start, stop in zip([0, *stops], stops, strict=False):
            with torch.device("meta"):
                model = shard(Net(), mesh_of(3))
            handle = attach(model, rule, on_suspect="ignore")
            model.to_empty(device="cpu")
            model.load_state_dict(shard(Net(), mesh_of(3)).state_dict())
            state, optimizer = (
                {"model": model, "handle": handle},
                torch.optim.SGD(model.parameters(), 1e-3),
            )
            if start:
                dcp.load(state, checkpoint_id=folder / f"{rule}-{start}")
            for step in range(start, stop):
                optimizer.zero_grad()
                factor = -8 if rank == 1 else 30 if step % 12 == rank else 1
                (model(alike(rank, step)) * factor).backward()
                optimizer.step()
            dcp.save(state, checkpoint_id=folder / f"{rule}-{stop}")
        assert handle.health[1].suspect
        return [p.full_tensor().tolist() for p in model.parameters()], handle.state_dict()

    return run([24]) == run([12, 24])


@pytest.mark.parametrize("rule", ["guard", "guard-strict"])
@pytest.mark.slow
def test_a_run_built_on_the_meta_device_resumes_through_dcp_on_the_same_bits(tmp_path, rule):
    assert on_ranks(resumes, 3, tmp_path, rule) == [True] * 3


def other_shapes(rank):
    """Several roots, units that are lists of modules, BatchNorm, and a GradScaler."""
    for rule in ("medoid", "guard"):
        torch.manual_seed(0)
        inner = nn.Sequential(nn.BatchNorm1d(7), nn.Linear(7, 5), nn.Linear(5, 5))
        model = nn.Sequential(inner, nn.Linear(5, 2))
        twin, scaler = copy.deepcopy(model), torch.amp.GradScaler("cpu", 64)
        for part in ([inner[1], inner[2]], inner, model[1]):
            fully_shard(part, mesh=mesh_of(3))
        handle = attach(model, rule, scaler=scaler)
        for each in (twin, model):
            scaler.scale(
                each(inputs(rank) * (math.nan if rank == 0 else 1)).square().sum()
            ).backward()
        own = gather(flat_gradient(twin))
        close(whole_gradient(model), own[1] if rule == "medoid" else own[1:].mean(0))
        close(handle.last.norms[1:], own[1:].norm(dim=1) / 64)
        means = gather(twin[0][0].running_mean)
        assert torch.equal(inner[0].running_mean, means[2 if (rule, rank) == ("guard", 2) else 1])
    return handle.steps


def test_several_roots_lists_batchnorm_and_a_scaler():
    assert on_ranks(other_shapes, 3) == [1] * 3


def refusals(rank):
    from torch.distributed.fsdp import FullyShardedDataParallel

    mesh = mesh_of(4)

    def refused(message, model, **options):
        with pytest.raises((TypeError, ValueError), match=message):
            attach(model, **options)

    def fails(message, model):
        with pytest.raises(RuntimeError, match=message):
            model(inputs(rank)).backward()

    refused("FSDP1", FullyShardedDataParallel(Net(), device_id=torch.device("cpu")))
    refused("would skip the hook", shard(Net(), mesh_of(4, 1)))
    refused("can't make 8 chunks", shard(Net(), mesh), chunks=8)
    refused("clip is 1 on rank 0", shard(Net(), mesh), clip=1 + rank)
    model = Net()
    fully_shard(model.blocks[0], mesh=mesh_of(2, 2)["shard"])
    refused("different ranks", fully_shard(model, mesh=mesh))
    model = shard(Net(), mesh)
    state = model._get_fsdp_state()
    with mock.patch.dict(vars(state)):
        del state._comm_ctx
        refused("private parts have moved: _comm_ctx", model)
    with pytest.raises(TypeError, match="FSDP would average"):
        dist_medoid.chunked(model, 4)
    attach(model)
    refused("attached already", model)

    model.blocks[0].set_custom_reduce_scatter(object())
    fails("blocks.0 was replaced", model)
    attach(inner := shard(Net(), mesh))
    fails("sharded after", fully_shard(nn.Sequential(inner), mesh=mesh))
    attach(model := shard(Net(), mesh))
    model.last.weight.register_post_accumulate_grad_hook(lambda _: None)
    fails("steps during backward", model)
    attach(model := shard(Net(), mesh))
    with mock.patch(
        "dist_medoid._adapters.fsdp._ReduceScatter.__call__"
    ):  # as when FSDP goes round it
        fails("without our hook", model)
    return dist.get_rank()


def test_what_would_be_averaged_is_refused_or_an_error():
    assert on_ranks(refusals, 4) == [0, 1, 2, 3]


def one_process(rank):
    model = shard(Net(), mesh_of(1))
    with pytest.warns(UserWarning, match="nothing to compare"):
        handle = attach(model, clip=0.5)
    model(inputs(0)).backward()
    return handle.steps, round(float(whole_gradient(model).norm()), 5)


def test_one_process_runs_with_a_notice():
    assert on_ranks(one_process, 1) == [(1, 0.5)]
