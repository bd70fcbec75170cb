"""Stalls and slow ranks. Each delay here is a sleep that dwarfs a busy machine's noise."""

import ctypes
import os
import random
import signal
import threading
import time
from datetime import timedelta
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn

import dist_medoid
from dist_medoid._app.incidents.contents import FolderContents
from dist_medoid._monitor.detectors import stalls
from dist_medoid._monitor.stall_reports import StallReports
from dist_medoid._stalls import sample

from helpers import cli, wait_until
from jobs import logged_incidents, wrap
from ranks import on_ranks, started

PATIENCE = 3


def net():
    model = nn.Sequential()
    model.blocks = nn.Sequential(nn.Linear(8, 8), nn.Linear(8, 2))
    return model


def is_told(folder):
    return any(entry.kind == "stalled" for entry in FolderContents.read(folder).entries)


def slow_loader(folder):
    wait_until(lambda: is_told(folder))


def holds_the_gil(_folder):
    ctypes.PyDLL(None).sleep(3 * PATIENCE)


def pauses(_folder):
    time.sleep(2 * PATIENCE)


def stalling(rank, folder, trouble, ranks, adapter="ddp", rule="guard"):
    mock.patch.multiple(sample, LEAST_SECONDS=PATIENCE, _USUAL_STEPS=0).start()
    mock.patch.object(stalls._Process, "reports", StallReports()).start()
    handle = dist_medoid.attach(model := wrap(net(), adapter), rule, incidents=folder)
    with logged_incidents() as lines:
        for step in range(4):
            if step == 2 and rank in ranks:
                trouble(folder)
            model(torch.randn(4, 8) + rank).sum().backward()
    handle.close()
    return lines, [
        thread.name
        for thread in threading.enumerate()
        if thread is handle._monitor._follow_ups["stalls"]._thread
    ]


@pytest.mark.parametrize(
    ("trouble", "rank", "adapter", "rule", "text"),
    [
        (slow_loader, 2, "ddp", "guard", r"2 ranks wait in backward (test_waiting.py:"),
        (slow_loader, 0, "ddp", "medoid", r"which is in "),
        (slow_loader, 1, "fsdp", "guard", r"which is in "),
        (holds_the_gil, 0, "ddp", "guard", r"which does not answer."),
    ],
)
def test_the_rank_that_is_waited_for_is_named_once(
    tmp_path, capsys, trouble, rank, adapter, rule, text
):
    results = on_ranks(stalling, 3, tmp_path, trouble, [rank], adapter, rule)
    (entry,) = [entry for entry in FolderContents.read(tmp_path).entries if entry.kind == "stalled"]
    assert entry.step == 2
    assert entry.rank == rank
    assert entry.has_passed
    assert f"for rank {rank} on {entry.host}, " in entry.text, entry.text
    assert text in entry.text, entry.text
    assert sum("stalled" in line for lines, _ in results for line in lines) == 1
    assert [threads for _, threads in results] == [[]] * 3
    assert cli("incidents", tmp_path) == 0
    assert "The job waited 1 time(s) for some of its ranks, and went on." in capsys.readouterr().out


def test_a_hang_of_all_ranks_gets_a_line_that_names_none(tmp_path):
    on_ranks(stalling, 3, tmp_path, pauses, [0, 1, 2])
    (entry,) = FolderContents.read(tmp_path).entries
    assert entry.rank is None
    assert "none waits for another: ranks 0, 1, 2 in pauses (test_waiting.py:" in entry.text


def never_ends(folder, trouble):
    sample.LEAST_SECONDS, sample._USUAL_STEPS = PATIENCE, 0
    dist.init_process_group("gloo", timeout=timedelta(seconds=300))
    dist_medoid.attach(model := wrap(net(), "ddp"), "guard", incidents=folder)
    for step in range(4):
        if (step, dist.get_rank(), trouble) == (2, 0, "freezes"):
            os.kill(os.getpid(), signal.SIGSTOP)
        loss = model(torch.randn(4, 8) + dist.get_rank()).sum()
        if (step, dist.get_rank(), trouble) != (2, 1, "skips"):
            loss.backward()
    dist.barrier()


@pytest.mark.parametrize(
    ("trouble", "rank", "text"),
    [
        ("freezes", 0, "does not answer"),
        ("skips", 1, "has run 1 backward(s) fewer, and is in barrier"),
    ],
)
def test_a_stall_that_lasts_is_in_the_folder_and_nothing_is_killed(
    tmp_path, capsys, trouble, rank, text
):
    with started(never_ends, 3, tmp_path, trouble) as processes:
        wait_until(lambda: time.sleep(0.1) or is_told(tmp_path))
        assert [process.is_alive() for process in processes] == [True] * 3
    (entry,) = FolderContents.read(tmp_path).entries
    assert entry.rank == rank, entry.text
    assert text in entry.text, entry.text
    assert not entry.has_passed, entry.text
    assert cli("incidents", tmp_path) == 0
    assert capsys.readouterr().out.startswith("Find what held the job up.")


class Clock:
    """Each rank's own, so that the load on this machine is no part of the test."""

    def __init__(self):
        self.now = 0.0

    def perf_counter(self):
        return self.now


def timed(rank, seconds, adapter="ddp", steps=50):
    """`seconds(rank, draw)` gives a step's rows, its loading and its forward."""
    mock.patch("dist_medoid._monitor.timer.time", clock := Clock()).start()
    model, draw = wrap(net(), adapter), random.Random(rank)
    handle = dist_medoid.attach(model, "guard", on_suspect="ignore")

    def compute(*_):
        clock.now += forward

    getattr(model, "module", model).blocks[0].register_forward_hook(compute)
    for _ in range(steps):
        rows, loading, forward = seconds(rank, draw)
        clock.now += loading * draw.uniform(0.97, 1.03)
        forward *= draw.uniform(0.97, 1.03)
        loss = model(torch.randn(rows, 8) + rank).mean()
        clock.now += 2 * forward
        loss.backward()
    return [incident for incident in handle.incidents if incident.kind == "slow"]


def slow_device(rank, _draw):
    return 10, 0.01, 0.12 if rank == 1 else 0.1


def slow_disk(rank, _draw):
    return 10, 0.07 if rank == 0 else 0.01, 0.1


def longer_rows(rank, _draw):
    return (15, 0.01, 0.15) if rank == 1 else (10, 0.01, 0.1)


def random_lengths(_rank, draw):
    return (rows := draw.randrange(4, 40)), 0.01, 0.01 * rows


@pytest.mark.parametrize(
    ("seconds", "size", "adapter", "rank", "cause", "text"),
    [
        (slow_device, 4, "ddp", 1, "unknown", "slower than the rest, in forward, with inputs as"),
        (slow_device, 2, "ddp", 1, "unknown", "That costs the job 16% of its time."),
        (slow_device, 3, "fsdp", 1, "unknown", "in forward"),
        (slow_disk, 3, "ddp", 0, "unknown", "ms slower than the rest, between steps"),
        (longer_rows, 3, "ddp", 1, "data", "in forward, with 1.5x their input"),
    ],
)
def test_a_slow_rank_is_named_once_within_50_steps(seconds, size, adapter, rank, cause, text):
    (incident,) = on_ranks(timed, size, seconds, adapter)[0]
    assert incident.rank == rank, str(incident)
    assert incident.cause == cause, str(incident)
    assert text in str(incident), str(incident)


def test_nobody_is_named_for_batches_of_random_length():
    assert on_ranks(timed, 2, random_lengths, "ddp", 300)[0] == []


def sleeps_under_fsdp(rank):
    handle = dist_medoid.attach(model := wrap(net(), "fsdp"), "guard", on_suspect="ignore")
    model.blocks[0].register_forward_hook(lambda *_: time.sleep(0.08 * (rank == 2)))
    for _ in range(100):
        model(torch.randn(4, 8) + rank).sum().backward()
        if found := [incident for incident in handle.incidents if incident.kind == "slow"]:
            break
    return [(incident.rank, "in forward" in str(incident)) for incident in found]


def test_the_ranks_that_wait_in_fsdps_gathers_are_not_slow():
    assert on_ranks(sleeps_under_fsdp, 3)[0] == [(2, True)]
