"""Under the plain prefix, a job does just what it would do, and is judged from its records."""

import gc
import os
import time
import tracemalloc
from contextlib import redirect_stderr
from functools import partial
from io import StringIO
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms.join import Join
from torch.distributed.pipelining import PipelineStage, ScheduleGPipe
from torch.utils.data import DataLoader

import dist_medoid
from dist_medoid._app.incidents.contents import FolderContents
from dist_medoid._app.launch.attaching import Attaching
from dist_medoid._app.launch.run import Watch
from dist_medoid._compat import all_groups, read_flight_recorder, store_of
from dist_medoid._exchanges.wire import count_all_collectives
from dist_medoid._record import MOST_LINE_BYTES
from dist_medoid._record.process import on_run, own_record

import engines
import reducing
from grids import slow_except
from ranks import on_ranks
from warning_filters import filtered
from watched import watched


def spiked(kind):
    return kind().run(10, 10).result()


def joining(**options):
    job = reducing.Ddp().run(1)
    with Join([job.model], **options):
        job.run(12 + dist.get_rank())
    with Join([job.model], **options):
        job.run(12)
    return job.result()


def pipeline():
    """Its stages have the same shapes, and begin with the same values."""
    torch.manual_seed(0)
    rank, size, part = dist.get_rank(), dist.get_world_size(), nn.Linear(8, 8)
    schedule = ScheduleGPipe(PipelineStage(part, rank, size, torch.device("cpu")), 2, nn.MSELoss())
    optimizer = torch.optim.SGD(part.parameters(), 0.1)
    for _ in range(12):
        x = torch.randn(4, 8)
        optimizer.zero_grad()
        schedule.step(x) if rank == 0 else schedule.step(target=x if rank == size - 1 else None)
        optimizer.step()
    return part.weight.tolist()


def deepspeed(stage):
    def spoil(step, rank, x, _y):
        x[5] *= 1000 if (step, rank) == (10, 1) else 1

    return engines.Job(engines.SET_UPS[stage], None, spoil).run(10).error()


def traced(job):
    """Its result, its collectives, how many calls it made with sends, and the store's new keys."""

    def entries():
        return [e for dump in read_flight_recorder(entries=True) for e in dump.get("entries", ())]

    dist.barrier()
    store = store_of(dist.group.WORLD)
    before, calls, groups = len(entries()), count_all_collectives(), len(all_groups())
    keys = store.num_keys()
    dist.barrier()
    with filtered("always") as warnings:
        result = job()
    dist.barrier()
    made = [(e["profiling_name"], e["input_sizes"]) for e in entries()[before:]]
    keys = store.num_keys() - keys if len(all_groups()) == groups else None
    ours = [w for w in warnings if "dist_medoid" in w.filename]
    return result, made, count_all_collectives() - calls, keys, ours


def stock_and_recorded(_rank, injection, jobs):
    stock = list(map(traced, jobs))
    injection.install()
    with on_run():
        return stock, list(map(traced, jobs))


def compare(folder, *jobs, ranks=2):
    watch = Watch(Attaching(incidents=folder))
    with redirect_stderr(said := StringIO()):
        watch.begin()
        results = on_ranks(stock_and_recorded, ranks, watch.injection, jobs, fresh=True)
        watch.end(0)
    for stock, recorded in results:
        assert recorded == stock
    found = [(e.step, e.kind, e.rank) for e in FolderContents.read(folder).entries]
    return found, said.getvalue()


KINDS = [
    reducing.Ddp,
    reducing.Fsdp,
    reducing.Fsdp1,
    reducing.ByHand,
    reducing.InTheOptimizer,
    reducing.InHooks,
    reducing.UnevenParts,
    reducing.DdpWithItsOwnHook,
    reducing.FsdpWithNoRoot,
]


def test_the_collectives_and_the_bits_are_stocks_and_the_spike_is_named(tmp_path):
    found, said = compare(tmp_path, *(partial(spiked, kind) for kind in KINDS))
    assert found == [(10, "limited", 1)] * len(KINDS), said
    assert said.count("watching ") == len(KINDS)
    for entry in FolderContents.read(tmp_path).entries:
        (forward, *_) = torch.load(tmp_path / entry.batch)["forwards"]
        assert max(values.abs().max() for values in forward["inputs"].values()) > 1000


@pytest.mark.parametrize("job", slow_except([partial(deepspeed, stage) for stage in "123"]))
def test_so_they_are_under_deepspeed(tmp_path, job):
    found, said = compare(tmp_path, job)
    assert found == [(10, "limited", 1)], said


def healthy(kind, steps=12):
    return kind().run(steps).result()


def each_its_own_model():
    return reducing.Wrapped().run(12 + 3 * dist.get_rank()).result()


def test_so_they_are_where_the_ranks_differ_and_no_false_line_is_said(tmp_path):
    jobs = [
        joining,
        partial(joining, divide_by_initial_world_size=False),
        pipeline,
        each_its_own_model,
        *(
            partial(healthy, k)
            for k in (reducing.TensorParallel, reducing.Scaled, reducing.ScaledDdp)
        ),
    ]
    found, said = compare(tmp_path, *jobs)
    assert found == [], said
    assert "the job ended well" in said


class Faulty(reducing.Ddp):
    """Each of its faults is one that `attach` names too."""

    def build(self):
        net = super().build()
        net[0].register_forward_hook(lambda *_: time.sleep(0.03 * (dist.get_rank() == 2)))
        return net

    def optimize(self, weights):
        return super().optimize(weights[1:])

    def update(self):
        super().update()
        if (self.steps, dist.get_rank()) == (3, 1):
            self.net[0].bias.data += 1e-4
        if self.steps == 110:
            self.optimizers[0].param_groups[0]["lr"] = 100


def test_it_names_drift_a_slow_rank_untrained_weights_and_a_divergence(tmp_path):
    outcome = watched(tmp_path, partial(healthy, Faulty, 116), 3)
    kinds = {(kind, rank) for _, kind, rank in outcome.found}
    assert kinds == {("drift", 1), ("slow", 2), ("untrained", None), ("spike", None)}
    assert outcome.live[0] == "watching Sequential (676 trained weights) under DDP, on 3 rank(s)."
    assert len(outcome.live) >= 5


def same_batches():
    job = reducing.Ddp()
    for step in range(600):
        torch.manual_seed(step)
        job.model.zero_grad()
        x, scales = torch.randn(32, 16), torch.rand(2) ** -0.7
        job.backward(x, x[:, :4] * scales[dist.get_rank()])


def test_it_names_repeats_and_gives_the_tail_index(tmp_path):
    outcome = watched(tmp_path, same_batches)
    assert (10, "repeated", None) in outcome.found
    assert any(line.startswith("tail index: ") for line in outcome.last)


class Files(torch.utils.data.Dataset):
    def __len__(self):
        return 10

    def __getitem__(self, index):
        time.sleep(5 * ((index, dist.get_rank()) == (5, 1)))
        return torch.randn(16)


def stalls_in_its_loader():
    job = reducing.Ddp()
    torch.manual_seed(dist.get_rank())
    for x in DataLoader(Files()):
        job.backward(x, x[:, :4])
    time.sleep(1.5)


def impatient(_rank):
    mock.patch("dist_medoid._stalls.sample.LEAST_SECONDS", 2).start()
    mock.patch("dist_medoid._stalls.sample._USUAL_STEPS", 0).start()


def test_a_stall_is_named_while_it_lasts_and_is_no_order_once_it_has_passed(tmp_path):
    outcome = watched(tmp_path, stalls_in_its_loader, before=impatient)
    (entry,) = outcome.contents.entries
    assert entry.rank == 1
    assert "which waits for its loader, in __getitem__ (test_recording.py:" in entry.text
    assert entry.has_passed
    assert not any("Find what" in line for line in outcome.last)


def attaches_by_itself():
    job = reducing.Ddp().run(3)
    handle = dist_medoid.attach(job.model, "guard")
    job.run(7, 10)
    return [(incident.step, incident.rank) for incident in handle.incidents]


def test_a_script_that_attaches_by_itself_keeps_its_checks_and_gets_its_ending(tmp_path):
    outcome = watched(tmp_path, attaches_by_itself)
    assert outcome.results[0] == [(7, 1)]
    assert outcome.found == []
    assert outcome.last[0].startswith("the job ended well, after 10 step(s)")
    assert "the job calls dist_medoid by itself, and is left alone." in outcome.last


def costs(_rank, injection):
    injection.install()
    job = reducing.Ddp().run(3)
    with (
        mock.patch.object(gc, "get_objects", wraps=gc.get_objects) as scans,
        mock.patch("dist_medoid._model.batches.recorder.Inputs.take") as copies,
    ):
        for _ in range(30):
            for weight in (torch.zeros(3, requires_grad=True), nn.Parameter(torch.zeros(3))):
                weight.sum().backward()
                torch.optim.SGD([weight]).step()
            job.run(1)
    return scans.call_count, copies.call_count


def test_no_batch_is_copied_and_an_optimizer_for_each_batch_does_not_scan_the_heap(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    ((scans, copies),) = on_ranks(costs, 1, Watch(Attaching()).injection, fresh=True)
    assert scans <= 10
    assert copies == 0


def for_long(_rank, injection, steps):
    injection.install()
    job, held = reducing.Ddp().run(300), []
    tracemalloc.start()
    for _ in range(2):
        job.run(steps // 2)
        own_record().flush()
        gc.collect()
        held.append(tracemalloc.get_traced_memory()[0])
    return held[1] - held[0], sum(entry.stat().st_size for entry in os.scandir(injection.folder))


@pytest.mark.timeout(3000)
@pytest.mark.parametrize("steps", slow_except([600, 100_000], 600))
def test_a_ranks_memory_and_record_stay_flat(tmp_path, monkeypatch, steps):
    monkeypatch.chdir(tmp_path)
    ((growth, size),) = on_ranks(for_long, 1, Watch(Attaching()).injection, steps, fresh=True)
    assert growth < 100_000
    assert size < 2.2 * MOST_LINE_BYTES
