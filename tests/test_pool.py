"""A test on reused ranks neither feels the one before it, nor fails the one after."""

import logging
import os
import signal
import time
import warnings
from pathlib import Path
from unittest import mock

import psutil
import pytest
import torch
import torch.distributed as dist

import pool
from ranks import on_ranks


@pytest.fixture(scope="module", autouse=True)
def inherited():
    return list(pool._idle)


def test_no_ranks_are_left_from_an_earlier_file(inherited):
    assert inherited == []


def pid(rank):
    dist.barrier()
    return os.getpid()


def test_ranks_are_reused_unless_fresh_ones_are_asked_for():
    first = on_ranks(pid, 2)
    assert not set(first) & set(on_ranks(pid, 2, fresh=True))
    assert on_ranks(pid, 2) == first


def test_only_so_many_ranks_stay_idle():
    pids = [each for size in (6, 1, 2, 3, 5) for each in on_ranks(pid, size)]
    assert sum(map(psutil.pid_exists, pids)) <= pool.MOST_IDLE < len(pids)


def looks_and_litters(rank):
    log = logging.getLogger("dist_medoid.litter")
    seen = [
        (os.getpid(), os.environ.get("LITTER"), Path.cwd(), torch.rand(1).item(), os.cpu_count()),
        (len(warnings.filters), log.level, len(log.handlers)),
        [repr(signal.getsignal(number)) for number in (signal.SIGTERM, signal.SIGHUP)],
        signal.pthread_sigmask(signal.SIG_BLOCK, ()),
        (torch.get_default_dtype(), torch.is_grad_enabled(), torch._dynamo.config.suppress_errors),
        dist.get_pg_count(),
    ]
    os.environ["LITTER"] = "1"
    os.chdir("/")
    mock.patch("os.cpu_count", return_value=-1).start()
    warnings.filterwarnings("error", "litter")
    log.setLevel(logging.ERROR)
    log.addHandler(logging.NullHandler())
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGUSR1})
    torch.set_default_dtype(torch.float64)
    torch.set_grad_enabled(False)
    torch._dynamo.config.suppress_errors = True
    dist.new_group()
    return seen


def test_a_call_leaves_nothing_to_the_next():
    assert on_ranks(looks_and_litters, 2) == on_ranks(looks_and_litters, 2)


def surroundings(rank):
    return os.environ.get("GIVEN"), Path.cwd()


def test_ranks_have_the_tests_environment_and_folder(monkeypatch, tmp_path):
    on_ranks(surroundings, 2)
    monkeypatch.setenv("GIVEN", "1")
    monkeypatch.chdir(tmp_path)
    assert on_ranks(surroundings, 2) == [("1", tmp_path)] * 2


def resets_its_signals(rank):
    """As Lightning's teardown does. Python doesn't know of faulthandler's, so they are lost."""
    for number in (signal.SIGQUIT, signal.SIGSEGV):
        signal.signal(number, signal.SIG_DFL)
    return pid(rank)


def goes_wrong(rank, how):
    dist.barrier()  # so that both are here before either fails
    if rank == 0:
        dist.barrier()
    elif how == "raises":
        raise KeyError("lr")
    elif how == "dies":
        os._exit(9)
    elif how == "crashes":
        signal.raise_signal(signal.SIGSEGV)
    elif how == "outlasts the test":
        os.kill(int(os.environ["TEST_PID"]), signal.SIGALRM)
    time.sleep(600)


@pytest.mark.parametrize(
    ("how", "timeout", "said"),
    [
        ("raises", 600, r"rank 1: Traceback.*KeyError: 'lr'.*rank 0: still running.*goes_wrong"),
        ("dies", 600, r"rank 1: exited with code 9"),
        ("crashes", 600, r"rank 1: exited with code -11\nFatal.*in goes_wrong"),
        ("hangs", 2, r"timed out.*rank 0: still running.*rank 1: still running.*in _serve"),
        ("outlasts the test", 600, r"Timeout.*rank 1: still running.*goes_wrong"),
    ],
)
@pytest.mark.timeout(method="signal")
def test_a_failure_shows_every_rank_and_ends_them(how, timeout, said, monkeypatch):
    monkeypatch.setattr("pool.GRACE", 0.5)
    monkeypatch.setenv("TEST_PID", str(os.getpid()))
    before = on_ranks(resets_its_signals, 2)
    with pytest.raises((AssertionError, pytest.fail.Exception), match=f"(?s){said}"):
        on_ranks(goes_wrong, 2, how, timeout=timeout)
    assert not any(map(psutil.pid_exists, before))
    assert len(on_ranks(pid, 2)) == 2
