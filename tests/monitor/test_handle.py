"""The handle's hooks and its end, our warnings under a job's filters, and a dropped model."""

import gc
import os
import signal
import threading
import weakref

import pytest
import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import dist_medoid
from dist_medoid._app.incidents.contents import FolderContents

from jobs import Job
from ranks import on_ranks
from warning_filters import filtered


def spoil(step, chunk, _x, y):
    y.mul_(1e4 if step in (3, 6) and chunk == 1 else 1)


def test_a_hook_hears_of_each_incident_until_it_is_removed():
    job, heard = Job("chunked", spoil=spoil).start(), []
    hook = job.handle.register_incident_hook(heard.append)
    job.run(4)
    hook.remove()
    assert [incident.step for incident in job.run(4).handle.incidents] == [3, 6]
    assert heard == job.handle.incidents[:1]


def test_a_hook_that_raises_costs_a_warning():
    job = Job("chunked", spoil=spoil).start()
    job.handle.register_incident_hook(lambda incident: 1 / 0)
    ((_, said),) = job.run(4).said
    assert said.startswith("an incident hook has failed (on rank 0, ZeroDivisionError")
    with pytest.raises(TypeError, match="must be a function"):
        job.handle.register_incident_hook("alert")


def one_rank_closes(rank, folder):
    unclosed = Job(spoil=spoil).start(on_suspect="ignore").run(8).bits()
    job = Job(spoil=spoil).start(audit_every=2, incidents=folder / "closed").run(4)
    if rank == 2:
        job.handle.close()
        job.handle.close()
    handle = job.run(4).handle
    return job.bits() == unclosed, handle.vouched_step, handle.coverage["audits"]


def test_closing_on_one_rank_ends_the_checks_on_all_and_the_rule_goes_on(tmp_path):
    off = "off: after step 5, a handle was closed."
    assert on_ranks(one_rank_closes, 3, tmp_path) == [(True, 4, off)] * 3
    assert [entry.step for entry in FolderContents.read(tmp_path / "closed").entries] == [3]


def test_a_job_that_makes_warnings_errors_is_shown_ours(monkeypatch):
    monkeypatch.delenv("DIST_MEDOID_STRICT")
    with filtered("error") as shown:
        dist_medoid.chunked(nn.Linear(2, 2), 2, audit_every=1)
    assert any("nothing will look for faulty devices" in str(w.message) for w in shown)
    assert any("chunks" in str(w.message) for w in shown)


def test_a_detectors_error_is_fatal_in_tests(monkeypatch):
    assert os.environ["DIST_MEDOID_STRICT"]
    monkeypatch.setattr("dist_medoid._monitor.detectors.repeats.tensors_in", None)
    with pytest.raises(TypeError):
        Job("chunked").start().run(1)


def drops(_rank, adapter, rule, options):
    """With no collection of cycles."""
    model, threads = nn.Sequential(nn.Linear(8, 2)), set(threading.enumerate())
    weight = weakref.ref(model[0].weight)
    gc.disable()
    try:
        model = DistributedDataParallel(model) if adapter == "ddp" else model
        optimizer = torch.optim.SGD(model.parameters(), 0)
        with filtered("ignore"):
            if adapter == "chunked":
                handle = dist_medoid.chunked(model, 4, rule, **options)
            else:
                handle = dist_medoid.attach(model, rule, **options)
            for _ in range(3):
                batch = torch.randn(8, 8)
                for (x,) in handle.split(batch) if adapter == "chunked" else [(batch,)]:
                    model(x).square().mean().backward()
                optimizer.step()
        del model, optimizer, handle
        is_freed = weight() is None
    finally:
        gc.enable()
    ours = [t for t in set(threading.enumerate()) - threads if t.name.startswith("dist-medoid")]
    return is_freed, [thread.name for thread in ours if thread.join(10) or thread.is_alive()]


@pytest.mark.parametrize(
    ("adapter", "rule", "options"),
    [
        ("ddp", "guard", {"watch_only": True}),
        ("ddp", "medoid", {"audit_every": 2}),
        ("chunked", "guard", {"audit_every": 2}),
        ("plain", "guard", {"watch_only": True, "audit_every": 2}),
    ],
)
def test_a_dropped_model_is_freed_at_once(tmp_path, adapter, rule, options):
    options = options | {"incidents": tmp_path}
    on_ranks(drops, 2, "ddp", "mean", {})  # torch's first imports hold on to their caller
    assert on_ranks(drops, 2, adapter, rule, options) == [(True, [])] * 2


def test_a_dropped_model_in_one_process_is_freed_at_once():
    drops(0, "plain", "mean", {})
    assert drops(0, "plain", "guard", {}) == (True, [])


@pytest.mark.parametrize("in_a_replay", [False, True])
def test_an_error_that_the_jobs_signal_handler_raises_is_not_swallowed(monkeypatch, in_a_replay):
    def preempted(*_):
        raise TimeoutError

    def interrupted(*_):
        signal.raise_signal(signal.SIGUSR1)

    monkeypatch.delenv("DIST_MEDOID_STRICT")
    place = "_replay.replayer.run_alone" if in_a_replay else "_monitor.detectors.repeats.tensors_in"
    monkeypatch.setattr(f"dist_medoid.{place}", interrupted)
    before = signal.signal(signal.SIGUSR1, preempted)
    try:
        with pytest.raises(TimeoutError), filtered("ignore"):
            Job("chunked", spoil=spoil).start(audit_every=9).run(4)
    finally:
        signal.signal(signal.SIGUSR1, before)
