"""The folder of incidents: what is written, its bounds, and that nothing in it stops training."""

import gc
import json
import math
import resource
import time
from functools import partial

import pytest
import torch

from dist_medoid._app.incidents.contents import FolderContents
from dist_medoid._monitor.sinks import folder as folder_module

from helpers import wait_until
from jobs import ROWS, Job
from ranks import on_ranks, started


def nan_at(steps, step, chunk, x, _y):
    if chunk == 1 and step in steps:
        x[13, 4] = math.nan


def start(folder, bad_steps, adapter="chunked", **options):
    job = Job(adapter, spoil=partial(nan_at, bad_steps), chunks=4)
    return job.start(incidents=folder, on_suspect="ignore", **options)


def run(folder, bad_steps, steps, **options):
    job = start(folder, bad_steps, **options).run(steps)
    job.handle.close()
    return job


def on_every_adapter(rank, folder):
    for adapter in ("ddp", "fsdp", "hsdp", "chunked"):
        run(folder / adapter, {3}, 4, adapter=adapter, audit_every=100)
    run(folder / "medoid", {3}, 4, adapter="ddp", rule="medoid")
    run(folder / "healthy", set(), 8, adapter="ddp", audit_every=2)
    (folder / "file").touch()
    with pytest.raises(ValueError, match="can't keep incidents in"):
        start(folder / "file", set(), "ddp")


def test_the_offending_batch_is_saved_by_its_rank_and_a_healthy_job_saves_none(tmp_path):
    on_ranks(on_every_adapter, 4, tmp_path)
    for name in ("ddp", "fsdp", "hsdp", "chunked", "medoid"):
        (entry,) = FolderContents.read(tmp_path / name).entries
        cause = ("unknown", []) if name == "medoid" else ("data", [13])
        assert entry.step == 3
        assert entry.kind == "non-finite"
        assert entry.rank == 1
        assert (entry.cause, entry.rows) == cause
        (path,) = (tmp_path / name / "batches").iterdir()
        assert path == tmp_path / name / entry.batch
        saved = torch.load(path, weights_only=True)
        x = saved["forwards"][0]["inputs"]["0"]  # which the job has since overwritten
        assert saved["format"] == 1
        assert len(x) == ROWS
        assert x.isnan().nonzero().tolist() == [[13, 4]]
    assert sorted(path.name[:4] for path in (tmp_path / "healthy").iterdir()) == ["cove", "heat"]


def test_nothing_is_written_unasked(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run(None, {2}, 3, audit_every=100).handle.incidents[0].rows == (13,)
    assert not list(tmp_path.iterdir())


def test_repeats_are_folded_and_a_restart_appends(tmp_path):
    run(tmp_path, range(2, 42), 45)
    run(tmp_path, {2}, 3)
    entries = [
        entry for entry in FolderContents.read(tmp_path).entries if entry.kind == "non-finite"
    ]
    assert [(entry.step, entry.count) for entry in entries] == [
        *((step, 1) for step in (2, 3, 4)),
        (5, 37),
        (2, 1),
    ]
    assert entries[3].last_step == 41
    assert len(list(tmp_path.glob("batches/*"))) == 5
    assert len(FolderContents.read(tmp_path).heat_maps()) == 2


def test_the_size_is_capped_and_the_newest_stay(tmp_path, monkeypatch):
    monkeypatch.setattr(folder_module, "_MOST_LINE_BYTES", 1000)
    monkeypatch.setattr(folder_module, "_MOST_BATCHES", 5)
    run(tmp_path, range(1, 80, 6), 80)
    entries = FolderContents.read(tmp_path).entries
    assert sum(path.stat().st_size for path in tmp_path.glob("*.jsonl")) < 3000
    assert len(list(tmp_path.glob("batches/*"))) == 5
    assert entries[0].step > 1
    assert entries[-1].step == 79
    assert bool(entries[-1].batch)


def fills_up(_rank, folder):
    """A limit on file sizes cuts a write short, as a full disk does."""
    job = start(folder, {2, 9, 16, 23}).run(3)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    room = (folder / "incidents.jsonl").stat().st_size + 50
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    job.run(14)
    resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    job.run(7)
    said, count, bits = job.said, len(job.handle.incidents), job.bits()
    del job
    gc.collect()  # for the folder's last writes, in which the rank might otherwise be killed
    return said, count, bits == run(None, {2, 9, 16, 23}, 24).bits()


def test_a_full_disk_costs_one_warning_and_only_what_did_not_fit(tmp_path):
    (((said,), count, is_undisturbed),) = on_ranks(fills_up, 1, tmp_path, fresh=True)
    assert "Training goes on" in said[1]
    assert count == 4
    assert is_undisturbed
    record = FolderContents.read(tmp_path)
    assert [entry.step for entry in record.entries] == [2, 23]
    assert record.damaged_lines == 0
    assert not list(tmp_path.rglob("*.partial"))


def floods(folder):
    start(folder, range(1, 10**6, 6)).run(10**6)


def test_a_killed_job_leaves_a_record_that_the_next_one_adds_to(tmp_path):
    with started(floods, 1, tmp_path):
        wait_until(lambda: time.sleep(0.1) or len(FolderContents.read(tmp_path).entries) > 3)
    before = len(FolderContents.read(tmp_path).entries)
    with (tmp_path / "incidents.jsonl").open("a") as file:
        file.write('{"format": 1, "id": "cut in ha')
    run(tmp_path, {2}, 3)
    record = FolderContents.read(tmp_path)
    assert len(record.entries) == before + 1
    assert record.damaged_lines == 1
    for entry in filter(lambda entry: entry.batch, record.entries):
        assert torch.load(tmp_path / entry.batch, weights_only=True)["forwards"]


def test_the_heat_map_stays_small_and_keeps_a_single_spike(tmp_path):
    folder = start(tmp_path, set()).handle._monitor._folder
    for step in range(1, 5001):
        folder.note_step(step, torch.tensor([1, 1, 50.0 if step == 4000 else 1, 1]).numpy())
    folder.close()
    (path,) = tmp_path.glob("heat-*")
    heat = json.loads(path.read_text())
    ratios = torch.tensor(heat["ratios"])
    assert ratios.shape[1] <= 256
    assert (ratios > 1).nonzero().tolist() == [[2, 3999 // heat["steps_a_column"]]]
