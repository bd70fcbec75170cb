"""Whom a job waits for, in the states that NCCL leaves ranks in. No rank runs here."""

import threading
from dataclasses import replace

import pytest

from dist_medoid._stacks import locate
from dist_medoid._stalls.analysis import find_stall
from dist_medoid._stalls.sample import Sampler, StackSample

TORCH = "/env/site-packages/torch"
BUCKET = "all_reduce of 6,553,600 value(s)"
AT_A_SYNC = [("/job/train.py", 90, "train")]  # where a GPU's host has run ahead to
IN_BARRIER = [(f"{TORCH}/distributed/distributed_c10d.py", 9, "barrier"), *AT_A_SYNC]
IN_LOADER = [
    ("/usr/lib/python3.11/queue.py", 180, "get"),
    (f"{TORCH}/utils/data/dataloader.py", 700, "__next__"),
    ("/env/site-packages/framework/loop.py", 14, "fit"),
    ("/job/train.py", 24, "main"),
]


def waits(group="0", operation=BUCKET, device=(7, 3), **started):
    return StackSample(AT_A_SYNC, 70, 8, 8, {group: 50} | started, {group: (50, operation)}, device)


def stands(stack=IN_LOADER, **started):
    return StackSample(stack, 70, 7, 7, started or {"0": 49})


def stall_of(samples, size=None, **options):
    samples = dict(enumerate(samples)) if isinstance(samples, list) else samples
    hosts = {rank: f"node{rank // 8}" for rank in range(size or len(samples))}
    return find_stall(samples, hosts, 60, **options)


def test_a_host_that_waits_for_its_loader_is_named_with_the_frameworks_line():
    stall = stall_of([waits(), stands(), waits()])
    assert stall.ranks == (1,)
    assert stall.text == (
        f"2 ranks wait in {BUCKET}, from train (train.py:90) for rank 1 on node0, which waits for "
        "its loader, in fit (loop.py:14), under main (train.py:24)."
    )


def test_a_hung_kernel_is_told_by_the_events_that_have_finished():
    stall = stall_of([*[waits()] * 5, waits(device=(7, 2)), *[waits()] * 2])
    assert stall.ranks == (5,)
    assert "has a device that is still in its forward" in stall.text


def test_a_dead_link_gets_a_line_that_blames_no_rank():
    elsewhere = replace(waits(), stack=[("/job/train.py", 95, "log")], backwards=7)
    stall = stall_of([*[waits()] * 7, elsewhere])
    assert stall.ranks == ()
    assert "none is behind" in stall.text


def test_ranks_that_wait_on_another_group_count():
    others = [waits("3", "all_gather_base", **{"0": 2})] * 3
    assert stall_of([*others, stands(**{"0": 2, "3": 49})]).ranks == (3,)


def test_under_hsdp_the_replicas_that_wait_at_second_hand_are_not_named():
    first = [waits("shard0", "all_gather_base", **{f"copy{i}": 49}) for i in range(8)]
    second = [waits(f"copy{i}", shard1=60) for i in range(8)]
    first[3] = stands(shard0=49, copy3=49)
    assert stall_of(first + second).ranks == (3,)


def test_a_rank_that_queues_an_extra_collective_is_named_and_not_the_rest():
    stall = stall_of([*[waits()] * 7, waits(operation="all_reduce of 1 value(s)")])
    assert stall.ranks == (7,)
    assert "which is in all_reduce of 1 value(s)" in stall.text


def test_of_two_ranks_in_different_collectives_neither_is_blamed():
    stall = stall_of([waits(), waits(operation="broadcast")])
    assert stall.ranks == ()
    assert stall.text.startswith("The ranks are in different collectives: rank 0 in all_reduce")


def test_a_waiting_rank_that_holds_the_gil_is_not_blamed_beside_a_late_one():
    assert stall_of({0: waits(), 1: stands(), 3: waits()}, 4).ranks == (1,)


def test_a_silent_rank_is_named_if_all_others_have_come():
    assert stall_of({0: waits(), 1: waits()}, 3).text.endswith("which does not answer.")


def test_a_rank_outside_the_awaited_group_is_not_named():
    assert stall_of([waits("1"), stands(**{"1": 49}), stands(**{"2": 3})]).ranks == (1,)


def test_ranks_that_were_not_seen_are_neither_blamed_nor_cleared():
    stall = stall_of([waits(), waits()], unseen=[2, 3])
    assert stall.ranks == ()
    assert "maybe for ranks 2, 3" in stall.text


@pytest.mark.parametrize("moved", [waits(), stands()])
def test_nothing_is_said_while_a_rank_like_the_others_moves(moved):
    assert stall_of([moved, moved, replace(moved, still_seconds=3)]) is None


def test_a_rank_may_be_busy_while_it_is_waited_for():
    busy = replace(stands([("/job/data.py", 26, "tokenize")]), still_seconds=0)
    stall = stall_of([busy, StackSample(IN_BARRIER, 70)])
    assert stall.text == (
        "1 rank waits in barrier (train.py:90, in train) for rank 0 on node0, which is in tokenize "
        "(data.py:26)."
    )


def test_a_wait_in_our_hook_is_named_by_the_call_that_the_user_made():
    ours = ("/env/site-packages/dist_medoid/_exchanges/wire.py", 5, "gather")
    step = (f"{TORCH}/optim/optimizer.py", 500, "wrapper")
    framework = ("/other/site-packages/framework.py", 2, "update")
    assert str(locate([ours, step, *AT_A_SYNC])) == "step (train.py:90, in train)"
    assert str(locate([ours, step, framework, *AT_A_SYNC])) == "update (train.py:90, in train)"


def test_a_host_that_waits_for_its_own_hung_kernel_is_named():
    stall = stall_of([waits(), replace(stands(AT_A_SYNC), device=(7, 2)), waits()])
    assert stall.ranks == (1,)
    assert "with a device that is still in its forward" in stall.text


def test_a_group_that_was_made_anew_is_not_given_the_old_ones_counts(monkeypatch):
    def entry(number, state):
        known = {"process_group": ("0", ""), "profiling_name": "gloo:barrier", "retired": False}
        return known | {"collective_seq_id": number, "state": state}

    dump = {"entries": [entry(90, "scheduled"), entry(1, "completed"), entry(2, "scheduled")]}
    monkeypatch.setattr("dist_medoid._compat.read_flight_recorder", lambda entries: [dump])
    sampler = Sampler(threading.get_ident())
    *_, sample = (sampler.take(9, 0, 0, lambda: None) for _ in range(2))
    assert sample["started"]["0"] == 2
    assert sample["pending"] == {"0": (2, "barrier")}
