"""What `dist-medoid run` finds inside a job. Each rank starts as that command would start it."""

import copy
import gc
import io
import os
import runpy
from contextlib import redirect_stderr
from functools import partial
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import fp16_compress_hook
from torch.distributed.algorithms.join import Join

import dist_medoid
from dist_medoid._app.incidents.contents import FolderContents
from dist_medoid._app.launch.attaching import Attaching
from dist_medoid._compat import store_of
from dist_medoid._exchanges import rendezvous
from dist_medoid._inject import Injection

import engines
import reducing
from ranks import on_ranks

RANKS = 3


def _injected(_rank, job, before, folder, flags):
    stock = before and before()
    injection = Injection(Attaching.parse(flags).options(folder), str(folder))
    os.environ.update(injection.added_to(os.environ))
    startup = Path(os.environ["PYTHONPATH"].split(os.pathsep)[0], "sitecustomize.py")
    runpy.run_path(str(startup), run_name="sitecustomize")
    with redirect_stderr(said := io.StringIO()):
        try:
            result = job()
        except SystemExit as stop:
            result = stop.code
    lines = [line for line in said.getvalue().splitlines() if line.startswith("dist-medoid: ")]
    return stock, result, [line.removeprefix("dist-medoid: ") for line in lines]


@pytest.fixture
def inside(tmp_path):
    """Gives the job's stock result, its result under the command, what was said, and incidents."""

    def run(job, *, ranks=RANKS, with_stock=True, **flags):
        results = on_ranks(
            _injected, ranks, job, job if with_stock else None, tmp_path, flags, fresh=True
        )
        found = [(e.step, e.kind, e.rank) for e in FolderContents.read(tmp_path).entries]
        stock, result, said = zip(*results, strict=True)
        return stock[0], result[0], [line for lines in said for line in lines], found

    return run


def spiked(kind, steps=10):
    return kind().run(steps, steps).result()


WRAPPED = {
    reducing.Ddp: "under DDP",
    reducing.CompiledDdp: "under DDP",
    reducing.Fsdp: "under FSDP2",
    reducing.FsdpWithNoRoot: "under FSDP2",
}
OTHERS = [reducing.ByHand, reducing.InTheOptimizer, reducing.DdpWithItsOwnHook, reducing.Fsdp1]


@pytest.mark.parametrize("kind", [*WRAPPED, *OTHERS])
def test_watching_keeps_the_bits_and_names_the_spike(inside, kind):
    stock, watched, (said,), found = inside(partial(spiked, kind), audit_every=4)
    assert watched == stock
    assert found == [(10, "limited", 1)]
    assert said.startswith("watching")
    assert "Sequential (" in said
    assert WRAPPED.get(kind, "as its own code reduces it, from step 3") in said


@pytest.mark.parametrize(
    ("kind", "rule"), [*((k, "guard") for k in WRAPPED), (reducing.Ddp, "medoid")]
)
def test_a_rule_stops_the_spike(inside, kind, rule):
    (_, ruined), (_, saved), (said,), _ = inside(partial(spiked, kind), rule=rule)
    assert saved < 1 < 10 < ruined
    assert said.startswith(f"applying {rule} to")


def by_the_library(kind):
    dist_medoid.attach((job := kind()).model, "medoid", clip=0.5)
    return job.run(3, 1).result()


def by_the_command(kind):
    return kind().run(3, 1).result()


@pytest.mark.parametrize("kind", [reducing.Ddp, reducing.Fsdp])
def test_a_rule_acts_from_the_first_step_as_attach_does(inside, kind):
    _, result, *_ = inside(partial(by_the_command, kind), with_stock=False, rule="medoid", clip=0.5)
    assert result == on_ranks(alone, RANKS, partial(by_the_library, kind))[0]


def stepping(kind):
    try:
        kind().run(1)
    except Exception:  # as a loop that skips bad batches does
        return "went on"
    return "stepped"


@pytest.mark.parametrize(
    ("kind", "reason"),
    [
        (reducing.ByHand, "a rule needs a DistributedDataParallel model"),
        (reducing.DdpWithItsOwnHook, "it has a communication hook already"),
        (reducing.Fsdp1, "FSDP1"),
    ],
)
def test_a_rule_that_cant_be_applied_stops_the_job(inside, kind, reason):
    _, code, (said, *_), _ = inside(partial(stepping, kind), with_stock=False, rule="guard")
    assert code == 2
    assert said[:30] == "can't apply guard to Sequentia"
    assert reason in said, said
    assert "can't attach" not in said, said


def healthy(kind):
    return kind().run(6).result()


@pytest.mark.parametrize(("kind", "rule"), [(reducing.Scaled, None), (reducing.ScaledDdp, "guard")])
def test_it_finds_the_scaler(inside, kind, rule):
    stock, result, (said,), found = inside(partial(healthy, kind), rule=rule)
    assert result == stock
    assert found == []
    assert "with its GradScaler" in said


class Student(nn.Sequential):
    pass


class Distilling(reducing.ByHand):
    """A holder that is never called has the student, a teacher and an average."""

    def build(self):
        student = Student(*super().build())
        self.holder = nn.Sequential(student, copy.deepcopy(student), copy.deepcopy(student))
        return student

    def loss(self, x, y):
        with torch.no_grad():
            taught = self.holder[1](x)
        return super().loss(x, y + taught / 10)


class DistillingUnderDdp(reducing.Ddp, Distilling):
    def wrap(self, net):
        self.holder[1] = nn.parallel.DistributedDataParallel(nn.Sequential(*self.holder[1]))
        return super().wrap(net)


@pytest.mark.parametrize("kind", [Distilling, DistillingUnderDdp])
def test_it_takes_the_model_that_is_trained(inside, kind):
    stock, result, (said,), _ = inside(partial(healthy, kind))
    assert result == stock
    assert said[:18] == "watching Student ("


class Freezing(reducing.ByHand):
    def optimize(self, weights):
        gc.freeze()
        return super().optimize(weights)


def test_it_finds_a_model_that_the_collector_has_frozen(inside):
    *_, found = inside(partial(spiked, Freezing), with_stock=False)
    assert found == [(10, "limited", 1)]


def attaching_by_itself(kind, after):
    handle = dist_medoid.attach(
        (job := kind().run(after)).model, "medoid", watch_only=kind in OTHERS
    )
    return job.run(3).result(), handle.steps


@pytest.mark.parametrize(
    ("kind", "after"),
    [(reducing.Ddp, 0), (reducing.Ddp, 3), (reducing.Fsdp, 3), (reducing.ByHand, 3)],
)
def test_a_script_that_attaches_by_itself_is_left_alone(inside, kind, after):
    job = partial(attaching_by_itself, kind, after)
    _, result, said, _ = inside(job, with_stock=False)
    assert result == on_ranks(alone, RANKS, job)[0]
    assert said[bool(after) :] == ["the job calls dist_medoid by itself, and is left alone."]


def alone(_rank, job):
    return job()


def each_its_own_model():
    return reducing.Wrapped().run(22 + 3 * dist.get_rank()).result()


def one_rank_trains():
    result = dist.get_rank() != 1 or reducing.Wrapped().run(22).result()
    dist.barrier()
    return result


def joining():
    with Join([(job := reducing.DdpWithItsOwnHook()).model]):
        job.run(3 + dist.get_rank())
    return job.result()


@pytest.mark.parametrize("job", [each_its_own_model, one_rank_trains, joining])
def test_ranks_that_dont_step_together_are_not_made_to(inside, job):
    stock, result, (said,), _ = inside(job)
    assert result == stock
    assert said[:23] == "not watching Sequential"


class Bypassed(reducing.Ddp):
    def loss(self, x, y):
        return (self.net(x) - y).square().mean()


def test_a_wrapper_that_is_bypassed_is_named(inside):
    *_, found = inside(partial(healthy, Bypassed), with_stock=False)
    assert {kind for _, kind, _ in found} == {"drift"}


def briefly():
    return mock.patch("dist_medoid._attach.unedited.attaching.FIRST_WAIT", 0.3)


def first_rank_tries_the_model():
    job = reducing.Ddp()
    if dist.get_rank() == 0:
        with briefly():
            job.model(torch.ones(1, 16))
    dist.barrier()
    return job.run(10, 10).result()


def one_rank_starts_late():
    job, store = reducing.Ddp(), store_of(dist.group.WORLD)
    key = f"gone/{store.add(f'runs/{dist.get_rank()}', 1)}"
    job.net.register_forward_hook(lambda *_: store.set(key, ""))
    if dist.get_rank() == 2:
        store.wait([key])
    with briefly():
        job.run(1)
    return job.run(9, 10).result()


def in_eval_mode():
    """As to freeze BatchNorm."""
    (job := reducing.Ddp()).model.eval()
    return job.run(10, 10).result()


def adds_its_hook_late():
    job = reducing.Ddp().run(2)
    job.model.register_comm_hook(state=None, hook=fp16_compress_hook)
    return job.run(8, 10).result()


def wraps_it_again():
    job = reducing.Ddp().run(3)
    job.first, job.model = job.model, job.wrap(nn.Sequential(job.net))  # so both are watched
    return job.run(7, 10).result()


class Scripted(reducing.Ddp):
    def build(self):
        return torch.jit.script(nn.Sequential(*super().build(), nn.BatchNorm1d(4).eval()))


@pytest.mark.parametrize(
    ("job", "how", "step"),
    [
        (first_rank_tries_the_model, "under DDP, on", 10),
        (one_rank_starts_late, "under DDP, from step 2", 10),
        (in_eval_mode, "under DDP, from step 2", 10),
        (adds_its_hook_late, "as its own code reduces it, from step 5", 10),
        (wraps_it_again, "under DDP, on", 7),
        (partial(spiked, Scripted), "Off: causes, recomputation, audits.", 10),
    ],
)
def test_an_unusual_use_of_ddp_keeps_its_bits_and_gets_no_false_line(inside, job, how, step):
    stock, result, said, found = inside(job, audit_every=4)
    assert result == stock
    assert found == [(step, "limited", 1)]
    assert how in said[-1]


def test_a_rule_acts_after_one_rank_has_tried_the_model_and_not_beside_another_hook(inside):
    _, (_, error), (said,), _ = inside(first_rank_tries_the_model, with_stock=False, rule="guard")
    assert error < 1
    assert "under DDP, on" in said
    _, code, said, _ = inside(adds_its_hook_late, with_stock=False, rule="guard")
    assert code == 2
    assert "a communication hook of its own" in said[-1]


def restarted(kind):
    """torchrun keeps its store, and only the host that failed counts the restart."""
    kind().run(3)
    rendezvous._asked.clear()
    os.environ["TORCHELASTIC_RESTART_COUNT"] = str(int(dist.get_rank() == 1))
    return spiked(kind)


@pytest.mark.parametrize("kind", [reducing.Ddp, reducing.ByHand])
def test_a_restarted_job_is_watched(inside, kind):
    *_, found = inside(partial(restarted, kind), with_stock=False)
    assert found == [(10, "limited", 1)]


def two_engines():
    first = engines.Job(engines.SET_UPS["1"]).run(2)
    first.engine.destroy()

    def spoil(step, rank, x, _y):
        x[5] *= 1000 if (step, rank) == (8, 1) else 1

    return (
        engines.Job(engines.SET_UPS["1"], None, spoil, lambda: first.engine.module).run(8).error()
    )


def test_a_second_engine_takes_the_rule_over(inside):
    _, error, _, found = inside(two_engines, with_stock=False, rule="guard")
    assert error < 1
    assert found == [(8, "limited", 1)]


def copying():
    job = reducing.Ddp().run(2)
    job.model = copy.deepcopy(job.model)
    return job.run(1).result()


def test_a_watched_model_may_be_copied(inside):
    stock, result, *_ = inside(copying)
    assert result == stock


def test_one_process_is_watched_and_takes_no_rule(inside):
    stock, result, (said,), _ = inside(partial(healthy, reducing.Wrapped), ranks=1)
    assert result == stock
    assert "in one process" in said
    _, code, (said,), _ = inside(partial(healthy, reducing.Ddp), ranks=1, rule="medoid")
    assert code == 2
    assert "one process has no other" in said


def test_a_rule_of_ones_own_is_found_by_its_file(inside, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import dist_medoid\nleast = dist_medoid.GradientRule(lambda g: g[g.norm(dim=1).argmin()])"
    )
    job, rule = partial(spiked, reducing.Ddp), f"{tmp_path}/mine.py:least"
    (_, ruined), (_, saved), (said,), _ = inside(job, rule=rule)
    assert said.startswith("applying mine.py:least to ")
    assert saved < ruined / 10
