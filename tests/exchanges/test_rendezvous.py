"""A wait that is meant to end in vain is short, and any other outlasts a busy machine's delays."""

from unittest import mock

import pytest
import torch
import torch.distributed as dist

from dist_medoid._compat import store_of
from dist_medoid._exchanges import rendezvous
from dist_medoid._exchanges.rendezvous import Rendezvous

from ranks import on_ranks

RANKS, SHORT, LONG = 3, 0.3, 100


def opened(device="cpu"):
    return Rendezvous(dist.group.WORLD, torch.device(device), "test")


def meeting_often(_rank):
    meetings, store, keys = opened(), store_of(dist.group.WORLD), []
    for _ in range(2):
        assert all(meetings.all_are_here(LONG) for _ in range(20))
        dist.barrier()
        keys.append(store.num_keys())
        dist.barrier()
    return keys[1] - keys[0], meetings.missed


def test_meetings_leave_nothing_in_the_store():
    assert on_ranks(meeting_often, RANKS) == [(0, 0)] * RANKS


def late_now_and_then(rank):
    """Rank 1 comes only once the others have gone on."""
    meetings, store, seen = opened(), store_of(dist.group.WORLD), []
    for turn in range(5):
        if rank == 1:
            store.wait([f"gone/{turn}"])
        seen.append(meetings.all_are_here(LONG if rank == 1 else SHORT))
        store.set(f"gone/{turn}", "")
        dist.barrier()
        seen.append((meetings.all_are_here(LONG), meetings.missed))
    return seen


def test_a_late_rank_misses_its_own_meeting_and_ends_none():
    assert on_ranks(late_now_and_then, RANKS) == [[False, (True, 1)] * 5] * RANKS


def often_absent(rank):
    meetings, seen = opened(), []
    for _ in range(5):
        dist.barrier()
        assert rank == 1 or not meetings.all_are_here(SHORT)
        dist.barrier()
        seen.append(meetings.all_are_here(LONG))
    return seen, meetings.has_ended


def test_a_rank_that_stays_away_catches_up_until_that_has_cost_too_much():
    assert on_ranks(often_absent, RANKS) == [([True, True, False, False, False], True)] * RANKS


def alone(rank):
    meetings, timers = opened(), mock.patch("threading.Timer", wraps=rendezvous.threading.Timer)
    dist.barrier()
    with timers as waits:
        assert rank != 0 or not any(meetings.all_are_here(SHORT) for _ in range(50))
    dist.barrier()
    return waits.call_count, meetings.all_are_here(LONG)


def test_a_rank_that_works_by_itself_waits_once():
    assert on_ranks(alone, RANKS) == [(1, True), (0, True), (0, True)]


def with_a_collective_queued(rank, device):
    meetings = opened(device)
    queued = [dist.all_reduce(torch.ones(1), async_op=True)] if rank == 1 else []
    have_met = meetings.all_are_here(LONG if device == "cpu" else 3 * SHORT)
    (queued or [dist.all_reduce(torch.ones(1), async_op=True)])[0].wait()
    return have_met


@pytest.mark.parametrize(("device", "expected"), [("cpu", True), ("cuda", False)])
def test_hosts_that_have_run_ahead_unequally_are_not_at_one_place(device, expected):
    assert on_ranks(with_a_collective_queued, RANKS, device) == [expected] * RANKS
