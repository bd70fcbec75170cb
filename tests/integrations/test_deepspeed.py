"""The real DeepSpeed, by itself and under Accelerate and the Trainer."""

import copy
import importlib
import math
import os
import pickle
from itertools import product
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from dist_medoid import attach, chunked
from dist_medoid._adapters.deepspeed import internals

import reference
from engines import (
    FP16,
    RANKS,
    SET_UPS,
    Job,
    batch,
    config_of,
    engine_for,
    fresh_deepspeed,
    network,
)
from framework_scripts import forget_accelerate
from grids import slow_except
from jobs import break_device
from ranks import on_ranks, own_gradient

WHOLE = [
    name for name, (stage, zero, _) in SET_UPS.items() if stage < 2 and "overlap_comm" not in zero
]
STAGES = [(stage, {}, {}) for stage in range(4)]


@pytest.fixture(scope="module", autouse=True)
def _ranks_with_many_threads():
    with mock.patch("pool.MOST_THREADS", 1000):  # old engines keep theirs, and its import is slow
        yield


def wild_row_at(when):
    def spoil(step, rank, x, _y):
        x[5] *= 1000 if (step, rank) == (when, 1) else 1

    return spoil


def healthy_then_spiked(_rank, name):
    """The stock job, the watched one and the guarded one."""
    kinds = None, {"watch_only": True, "audit_every": 3}, {"rule": "guard"}
    jobs = [Job(SET_UPS[name], options, wild_row_at(12)).run(10) for options in kinds]
    healthy, before = [job.outputs() for job in jobs], jobs[0].error()
    _, watched, guarded = (job.run(2) for job in jobs)
    found = [[(i.kind, i.rank, i.rows) for i in job.handle.incidents] for job in jobs[1:]]
    spiked = [job.outputs() for job in jobs]
    return (
        healthy,
        spiked,
        [job.error() / before for job in jobs],
        found,
        watched.handle.coverage,
        watched.said + guarded.said,
    )


@pytest.mark.parametrize("name", slow_except(SET_UPS, "0", "1", "2, fp16, accumulating", "3"))
def test_a_healthy_step_is_stocks_and_a_spike_is_named_and_stopped(name):
    healthy, spiked, errors, found, coverage, said = on_ranks(healthy_then_spiked, RANKS, name)[0]
    assert healthy[0] == healthy[1] == healthy[2]
    assert spiked[0] == spiked[1]
    assert errors[2] < 1
    is_replayed = SET_UPS[name][0] < 3
    assert coverage["audits"].startswith("on, and all" if is_replayed else "off: a replay would")
    assert [text for text in said if "nothing will look for faulty devices" not in text] == []
    if "fp16" in name:  # where the spike overflows, and stock loses the step
        assert [(kind, rank) for kind, rank, _ in found[1]] == [("non-finite", 1)]
        return
    assert errors[0] > 10
    rows = (37 if "accumulating" in name else 5,) if is_replayed else ()
    assert found == [[("limited", 1, rows)], [("limited", 1, ())]]


def one_step_of(_rank, name, rule):
    def reverse(_step, rank, _x, y):
        y *= -10 if rank == 1 else 1

    job, parts = Job(SET_UPS[name], {"rule": rule}, reverse), 1 + ("accumulating" in name)

    def gradient_of(rank):
        def backward(model):
            for step in range(1, parts + 1):
                reverse(step, rank, *(pair := batch(step, rank)))
                ((model(pair[0].double()) - pair[1]).square().mean() / parts).backward()

        return own_gradient(network().double(), backward)

    def weights():
        return torch.cat([weight.detach().double().flatten() for weight in job.engine.parameters()])

    before = weights()
    job.run(parts)
    gradients = torch.stack(list(map(gradient_of, range(RANKS))))
    close = {torch.float32: 1e-6, torch.float16: 5e-4, torch.bfloat16: 4e-3}[job.dtype]
    expected = before - 0.1 * reference.aggregate(gradients, rule)
    torch.testing.assert_close(weights(), expected, rtol=0, atol=close)
    assert (weights() - (before - 0.1 * gradients.mean(0))).abs().max() > 5 * close
    return job.handle.steps


@pytest.mark.parametrize(
    ("name", "rule"),
    slow_except(
        [*((name, "medoid") for name in WHOLE), ("1", "median")],
        ("0, bf16, accumulating", "medoid"),
        ("1", "median"),
    ),
)
def test_a_rule_acts_where_a_rank_holds_its_whole_gradient(name, rule):
    assert on_ranks(one_step_of, RANKS, name, rule) == [1] * RANKS


def with_overflows(_rank, stage):
    """The scale starts so high that every rank overflows."""
    set_up = stage, {}, {"fp16": FP16["fp16"] | {"initial_scale_power": 22, "hysteresis": 1}}
    stock, guarded = (Job(set_up, options).run(12) for options in (None, {"rule": "guard"}))
    assert guarded.engine.skipped_steps > 2
    assert abs(guarded.engine.skipped_steps - stock.engine.skipped_steps) <= 1
    assert guarded.error() == pytest.approx(stock.error(), rel=0.1)
    return guarded.handle.last.norms.tolist()


@pytest.mark.parametrize("stage", slow_except([1, 2, 3], 2))
def test_its_loss_scaler_sees_an_overflow_and_norms_are_unscaled(stage):
    assert all(0.1 < norm < 3 for norm in on_ranks(with_overflows, RANKS, stage)[0])


def with_a_nan(_rank, set_up):
    def spoil(step, rank, x, _y):
        x[0, 0] *= math.nan if (step, rank) == (3, 2) else 1

    job = Job(set_up, {"rule": "guard"}, spoil).run(3)
    return job.handle.last.non_finite, job.error() < 1.5


@pytest.mark.parametrize("set_up", STAGES)
def test_a_guard_leaves_a_nan_out(set_up):
    assert on_ranks(with_a_nan, RANKS, set_up) == [((2,), True)] * RANKS


def by_other_calls(_rank, stage):
    """A plain `backward`, and then accumulation that the script itself ends with `step`."""

    def train(options, is_managed):
        job = Job((stage, {}, {"managed_gradient_accumulation": is_managed}), options)
        for step in range(1, 9):
            x, y = batch(step, dist.get_rank())
            wild_row_at(8)(step, dist.get_rank(), x, y)
            loss = (job.engine(x) - y).square().mean()
            loss.backward() if is_managed else job.engine.backward(loss)
            if is_managed or step % 2 == 0:
                job.engine.step()
        return job.error() < 2

    return [train(o, managed) for managed in (True, False) for o in (None, {"rule": "guard"})]


@pytest.mark.parametrize("stage", slow_except([1, 2], 2))
def test_a_guard_acts_however_the_engine_is_driven(stage):
    assert on_ranks(by_other_calls, RANKS, stage) == [[False, True, False, True]] * RANKS


class Experts(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.net = network()
        torch.manual_seed(dist.get_rank())
        moe = importlib.import_module("deepspeed.moe.layer").MoE
        self.experts = moe(16, torch.nn.Linear(16, 16), RANKS, RANKS, use_rts=False)

    def forward(self, x):
        return self.net(x + self.experts(x)[0] / 100)


def with_experts(_rank):
    fresh_deepspeed()
    stock, job = (Job(SET_UPS["0"], None, wild_row_at(9), build=Experts) for _ in range(2))
    with pytest.raises(ValueError, match=r"it has experts.*so it can only be watched"):
        attach(job.engine, "guard")
    handle = attach(job.engine, watch_only=True)
    assert job.run(9).outputs() == stock.run(9).outputs()
    return [(i.step, i.rank) for i in handle.incidents], handle.coverage["drift"][:35]


def test_an_engine_that_takes_no_rule_can_be_watched():
    expected = [(9, 1)], "off: the engine can only be watched"
    assert on_ranks(with_experts, RANKS) == [expected] * RANKS


def of_an_unknown_version(_rank, name):
    """One in which all that we look for by name has gone."""
    stock, job = (Job(SET_UPS[name], None, wild_row_at(20)) for _ in range(2))
    with mock.patch.object(internals, "hasattr", return_value=False, create=True):
        with pytest.raises(ValueError, match=r"private parts have moved.*it can only be watched"):
            attach(job.engine, "guard")
        handle = attach(job.engine, watch_only=True)
    assert job.run(20).outputs() == stock.run(20).outputs()
    return [(incident.step, incident.rank) for incident in handle.incidents]


@pytest.mark.parametrize(
    ("name", "step"), slow_except([("2", 20), ("0, bf16, accumulating", 10)], ("2", 20))
)
def test_an_unknown_version_is_watched(name, step):
    assert on_ranks(of_an_unknown_version, RANKS, name) == [[(step, 1)]] * RANKS


def alone(_rank):
    stock, job = (Job(SET_UPS["2"], o).run(3) for o in (None, {"rule": "medoid"}))
    return job.outputs() == stock.outputs(), job.handle.steps, job.handle.last.norms.item() < 3


@pytest.mark.slow
def test_one_process_steps_as_stock():
    assert on_ranks(alone, 1, fresh=True) == [(True, 3, True)]


def with_a_faulty_kernel(rank):
    job = Job(SET_UPS["2"], {"rule": "guard", "audit_every": 2}).run(2)
    with break_device(job.engine.module[0], "backward", 0.01 * (rank == 2)):
        job.run(2)
    return [(i.rank, i.cause) for i in job.handle.incidents]


def test_an_audit_names_a_faulty_device():
    assert on_ranks(with_a_faulty_kernel, RANKS) == [[(2, "device")]] * RANKS


def resumed(_rank, stage, folder):
    def start():
        return Job((stage, {}, {}), {"rule": "guard"}, wild_row_at(9))

    whole = start().run(7)
    whole.engine.save_checkpoint(folder, client_state={"mine": 1})
    later, weights_alone = start(), start()
    _, client_state = later.engine.load_checkpoint(folder)
    weights_alone.engine.load_checkpoint(folder, load_optimizer_states=False)
    assert later.handle.steps == 7
    assert weights_alone.handle.steps == 0
    assert client_state["mine"] == 1
    later.steps = 7
    assert later.run(3).outputs() == whole.run(3).outputs()
    assert later.handle.state_dict() == whole.handle.state_dict()
    stock = Job((stage, {}, {}))
    stock.engine.load_checkpoint(folder)
    stock.engine.save_checkpoint(folder, "without us")
    weights_alone.engine.load_checkpoint(folder)
    return weights_alone.handle.steps, later.handle.health[1].limited


@pytest.mark.parametrize("stage", slow_except([0, 2, 3], 2))
def test_the_handle_rides_in_its_checkpoints(stage, tmp_path):
    assert on_ranks(resumed, RANKS, stage, str(tmp_path)) == [(0, 1)] * RANKS


def refusals(_rank):
    def refused(reason, engine, *arguments, kind=ValueError, **options):
        with pytest.raises(kind, match=reason):
            attach(engine, *arguments, **options)

    refused("'medoid' needs each rank's whole gradient, and ZeRO 3", engine_for(network(), 3))
    refused("and overlap_comm", engine_for(network(), *SET_UPS["1, overlapped"]))
    engine = engine_for(network(), 2)
    refused("ZeRO 2 reduces each part.*Use rule='guard'", engine)
    refused("set gradient_clipping", engine, "guard", clip=1.0)
    refused("can't reach DeepSpeed's own copies", engine, "guard", on_drift="repair")
    refused("unknown rule 'gaurd'", engine, "gaurd", watch_only=True)
    refused("holds a DeepSpeed engine", torch.nn.Sequential(engine), kind=TypeError)
    with mock.patch.object(engine, "pipeline_parallelism", True):
        refused("it is a pipeline", engine, watch_only=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(type(engine.optimizer), "reduce_ipg_grads")
        refused(
            r"DeepSpeed 0\.\S+, whose private parts have moved: reduce_ipg_grads", engine, "guard"
        )
    attach(engine, "guard")
    refused("attached already", engine, "guard")
    with pytest.raises(TypeError, match="holds a DeepSpeed engine"):
        chunked(engine, RANKS)

    for protect in (
        lambda m: attach(DistributedDataParallel(m), "guard"),
        lambda m: chunked(m, RANKS),
    ):
        protect(model := network())
        with pytest.raises(TypeError, match=r"Call deepspeed\.initialize first"):
            engine_for(model, 1)
        assert b"dist_medoid" not in pickle.dumps(model)
        assert engine_for(twin := copy.deepcopy(model), 1).module is twin


def test_what_it_cant_do_is_refused_with_the_reason():
    on_ranks(refusals, RANKS)


class Regression(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.net = network()

    def forward(self, x, labels):
        return {"loss": (self.net(x) - labels).square().mean()}


def as_under_its_launcher():
    """With no GPU, Accelerate would take each rank for a job of its own."""
    from accelerate import DistributedType, PartialState

    backend = "gloo", DistributedType.MULTI_CPU
    mock.patch.object(PartialState, "_prepare_backend", return_value=backend).start()
    fresh_deepspeed()
    forget_accelerate()
    os.environ["ACCELERATE_USE_DEEPSPEED"] = "true"


def under_accelerate(stage, rule, folder, *, is_spiked, resumes=False):
    from accelerate import Accelerator, DeepSpeedPlugin

    as_under_its_launcher()
    config = config_of(stage, rest={"gradient_accumulation_steps": 2})
    accelerator, net = Accelerator(deepspeed_plugin=DeepSpeedPlugin(config)), Regression()
    model, optimizer = accelerator.prepare(net, torch.optim.SGD(net.parameters(), 0.1))
    handle = rule and attach(model, rule, scaler=accelerator.scaler)
    if resumes:
        accelerator.load_state(folder)
    for step in range(1, 1 if resumes else 13):
        x, y = batch(step, dist.get_rank())
        wild_row_at(12 * is_spiked)(step, dist.get_rank(), x, y)
        with accelerator.accumulate(model):
            accelerator.backward(model(x, y)["loss"])
            optimizer.step()
    accelerator.save_state(folder)
    return model, handle


def under_the_trainer(stage, rule, folder, *, is_spiked, resumes=False):
    from transformers import Trainer, TrainingArguments

    from dist_medoid.integrations.transformers import MedoidCallback

    as_under_its_launcher()
    x, y = (torch.cat(some) for some in zip(*(batch(s, 0) for s in range(12 * RANKS)), strict=True))
    x[-1] *= 1000 if is_spiked else 1
    arguments = TrainingArguments(
        folder,
        deepspeed=config_of(stage, rest={"gradient_accumulation_steps": "auto"}),
        max_steps=6,
        per_device_train_batch_size=32,
        gradient_accumulation_steps=2,
        train_sampling_strategy="sequential",
        optim="sgd",
        learning_rate=0.1,
        lr_scheduler_type="constant",
        max_grad_norm=0,
        report_to="none",
        disable_tqdm=True,
    )
    samples = [{"x": row, "labels": labels} for row, labels in zip(x, y, strict=True)]
    trainer = Trainer(Regression(), arguments, train_dataset=samples)
    if callback := rule and MedoidCallback(trainer, rule=rule):
        trainer.add_callback(callback)
    trainer.train(resumes or None)
    return trainer.model_wrapped, callback and callback.handle


def under_a_framework(_rank, train, stage, folder):
    def loss_after(rule, **options):
        model, handle = train(stage, rule, folder, **options)
        assert type(model).__name__ == "DeepSpeedEngine"
        with torch.no_grad():
            return float(model(*batch(99, 0))["loss"]), handle

    stock, guarded = (loss_after(rule, is_spiked=False)[0] for rule in (None, "guard"))
    (ruined, _), (saved, handle) = (loss_after(rule, is_spiked=True) for rule in (None, "guard"))
    again, later = loss_after("guard", is_spiked=True, resumes=True)
    forget_accelerate()
    assert guarded == stock
    assert saved == again < 1.1 * stock < ruined / 2
    return len(handle.incidents), handle.steps, later.steps


@pytest.mark.parametrize(
    ("train", "stage"),
    slow_except(product([under_accelerate, under_the_trainer], [1, 2, 3]), (under_accelerate, 1)),
)
def test_a_guard_works_under_a_framework_and_resumes(train, stage, tmp_path):
    steps = 6 if stage == 1 else 12
    assert (
        on_ranks(under_a_framework, RANKS, train, stage, str(tmp_path))
        == [(1, steps, steps)] * RANKS
    )
