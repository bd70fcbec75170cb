"""Whole jobs that fail, each under a real launcher, and what the verdict makes of them."""

import ctypes
import errno
import os
import signal
import sys
import time
from functools import partial

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.utils.data import DataLoader

import reducing
from grids import slow_except
from helpers import cli
from watched import watched


class Failing(reducing.Ddp):
    def __init__(self, fault, ranks):
        self.fault = fault if dist.get_rank() in ranks else lambda: None
        super().__init__()

    def loss(self, x, y):
        loss = super().loss(x, y)
        if self.steps == 6:
            self.fault()
        return loss


def failing(fault, ranks=(1,)):
    Failing(fault, ranks).run(9)


def raises():
    raise ValueError("bad label \x1b[2J")


def raises_and_tidies():
    try:
        raises()
    finally:
        dist.destroy_process_group()
        signal.raise_signal(signal.SIGTERM)  # as a launcher may, before it has shown its error


def logs_and_exits():
    try:
        raises()
    except ValueError:
        sys.exit(3)


def is_killed():
    os.kill(os.getpid(), signal.SIGKILL)


def crashes():
    ctypes.string_at(0)


def fills_the_disk():
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def loses_its_device():
    raise RuntimeError("CUDA error: uncorrectable ECC error encountered\nCUDA kernel errors")


class Broken(torch.utils.data.Dataset):
    def __len__(self):
        return 1

    def __getitem__(self, index):
        raise KeyError("no such image")


def in_a_worker():
    list(DataLoader(Broken(), num_workers=1, multiprocessing_context="fork"))


def asks_too_much():
    torch.empty(1 << 46)


CASES = {
    raises: "went first: ValueError: bad label \\x1b[2J, in raises (test_endings.py:",
    raises_and_tidies: "went first: ValueError: bad label",
    logs_and_exits: "went first: ValueError: bad label",
    is_killed: "went first, by SIGKILL",
    crashes: "went first, by SIGSEGV in crashes (test_endings.py:",
    fills_the_disk: "writes to is full.",
    loses_its_device: "tell the cluster's staff of",
    in_a_worker: "KeyError: 'no such image', in __getitem__ (test_endings.py:",
    asks_too_much: "It held ",
}


@pytest.mark.parametrize("fault", CASES)
def test_the_first_rank_is_told_from_the_echoes(tmp_path, fault):
    outcome = watched(tmp_path, partial(failing, fault), 3)
    said, ending = " ".join(outcome.last), outcome.contents.ending
    assert outcome.last[0].startswith("the job failed at step 6. Rank 1 on "), said
    assert CASES[fault] in said
    assert ending.rank == 1
    assert "killed for memory" not in said
    assert "also failed" not in said
    assert "No incidents" not in said


def fails_between_steps():
    job = reducing.Ddp().run(5)
    if dist.get_rank() == 1:
        raises()
    job.run(1)


def test_a_failure_between_two_steps_is_after_the_first_of_them(tmp_path):
    first = watched(tmp_path, fails_between_steps).last[0]
    assert first.startswith("the job failed after step 5. Rank 1 on ")


@pytest.mark.parametrize("flags", [{"rule": "medoid"}, {"audit_every": 2}])
def test_so_it_is_with_a_rule_or_audits(tmp_path, flags):
    outcome = watched(tmp_path, partial(failing, raises), 3, **flags)
    assert outcome.last[0].startswith("the job failed at step 6. Rank 1 on ")


def test_one_error_on_all_ranks_is_said_once_and_alike_everywhere(tmp_path, capsys):
    outcome = watched(tmp_path, partial(failing, together, (0, 1, 2)), 3)
    (line,) = outcome.last
    assert " failed alike: ValueError: bad label" in line
    for flags in ([], ["--json"], ["--html"]):
        assert cli("incidents", tmp_path / "incidents", *flags) == 0
        assert line[1:60] in capsys.readouterr().out
    assert line[1:60] in (tmp_path / "incidents/incidents.html").read_text()


def together():
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    dist.barrier()
    raises()


def tokenizes():
    if dist.get_rank() == 0:
        time.sleep(60)
    dist.barrier()


def test_in_a_time_out_the_rank_that_raises_is_the_victim(tmp_path):
    outcome = watched(tmp_path, tokenizes, 3, timeout=4)
    assert outcome.contents.ending.rank == 0
    assert outcome.last[0].startswith("the job failed before its first step. 2 ranks timed out in ")
    assert "which is in tokenizes (test_endings.py:" in outcome.last[0]


def imports(rank):
    if rank == 1:
        raise ImportError("no such package")


def test_an_error_before_the_group_is_given(tmp_path):
    outcome = watched(tmp_path, tokenizes, before=imports)
    assert "ImportError: no such package, in imports (test_endings.py:" in outcome.last[0]


def reduces_once_more():
    dist.all_reduce(torch.ones(1))


def test_a_mismatch_ends_as_it_would_and_both_sides_are_named(tmp_path):
    said = " ".join(watched(tmp_path, partial(failing, reduces_once_more), timeout=20).last)
    assert "rank 0 in backward (reducing.py:" in said
    assert "rank 1 in all_reduce (test_endings.py:" in said
    assert "timed out" not in said


def leaves_early():
    reducing.Ddp().run(5 + 3 * dist.get_rank())


def test_a_rank_that_ends_early_with_no_error_is_the_cause(tmp_path):
    outcome = watched(tmp_path, leaves_early)
    assert outcome.contents.ending.rank == 0
    assert "it ended with no error" in outcome.last[0]


class Hinted(nn.Sequential):
    def forward(self, x):
        return self[0](x) + (0 if len(x) == 3 else self[1](x))


def skips_a_layer():
    model = nn.parallel.DistributedDataParallel(Hinted(nn.Linear(4, 4), nn.Linear(4, 4)))
    optimizer = torch.optim.SGD(model.parameters(), 0.01)
    for step in range(1, 9):
        model(torch.randn(3 if (step, dist.get_rank()) == (6, 1) else 8, 4)).sum().backward()
        optimizer.step()


def test_a_reduction_that_never_finished_has_its_parameters(tmp_path):
    outcome = watched(tmp_path, skips_a_layer)
    assert outcome.contents.ending.rank == 1
    assert outcome.last[1].startswith("At step 6, parameters 1.weight, 1.bias got no gradient")


def leaks_until_a_long_input():
    class Attends(nn.Linear):
        def forward(self, x):
            torch.empty(len(x) ** 3)
            return super().forward(x)

    model, kept = nn.parallel.DistributedDataParallel(Attends(2, 2)), []
    for step in range(1, 70):
        kept.append(torch.ones(1 << 20))
        model(torch.randn(60_000 if (step, dist.get_rank()) == (66, 1) else 48, 2)).sum().backward()


def test_running_out_of_memory_has_the_growth_and_the_input(tmp_path):
    first, reason = watched(tmp_path, leaks_until_a_long_input).last[:2]
    assert "in forward (test_endings.py:" in first
    assert "which had grown by 4." in reason
    assert reason.endswith("Its last input was 60,000 x 2, where 48 x 2 is usual.")


class Slow(torch.utils.data.Dataset):
    def __len__(self):
        return 25

    def __getitem__(self, index):
        time.sleep(0.1)
        return torch.randn(16)


def loads_slowly():
    job = reducing.Ddp()
    torch.manual_seed(dist.get_rank())
    for x in DataLoader(Slow()):
        job.backward(x, x[:, :4])


def test_a_healthy_job_gets_one_line_with_its_loaders_share(tmp_path):
    (line,) = watched(tmp_path, loads_slowly).last
    assert line.startswith("the job ended well, after 25 step(s) of ")
    assert "% waiting for the loader (in __getitem__ (test_endings.py:" in line


def with_zeros():
    job = reducing.Ddp()
    for weight in job.net.parameters():
        weight.data.zero_()
    for _ in range(12):
        (job.model(torch.randn(4, 16) + dist.get_rank()) ** 2).sum().backward()


def rate_runs_out():
    job = reducing.Ddp().run(20)
    job.optimizers[0].param_groups[0]["lr"] = 0.0
    job.run(60)


@pytest.mark.parametrize(
    ("job", "text"),
    [
        (with_zeros, "every gradient has been zero from the first step on, and so is every weight"),
        (rate_runs_out, "the learning rate has been 0 since step 21."),
    ],
)
def test_a_job_that_learns_nothing_gets_one_line(tmp_path, job, text):
    (entry,) = watched(tmp_path, job).contents.entries
    assert text in entry.text


class WithMomentum(reducing.Ddp):
    def optimize(self, weights):
        return [torch.optim.SGD(weights, 0.01, 0.5)]


def saves(path):
    (job := WithMomentum()).optimizers[0].param_groups[0]["lr"] = 1e-4
    torch.save(job.run(3).optimizers[0].state_dict(), f"{path}{dist.get_rank()}")


def starts(path, how):
    (optimizer,) = (job := WithMomentum()).optimizers
    if how != "afresh":
        optimizer.load_state_dict(torch.load(f"{path}{dist.get_rank()}"))
    if how == "at the peak":
        optimizer.param_groups[0]["lr"] = 0.01
    job.run(3)


@pytest.mark.parametrize(
    "how", slow_except(["at the peak", "afresh", "as saved"], "at the peak", "afresh")
)
def test_only_a_resume_at_a_far_higher_rate_gets_a_line(tmp_path, how):
    watched(tmp_path, partial(saves, tmp_path / "state"))
    said = watched(tmp_path, partial(starts, tmp_path / "state", how)).last
    assert any("which is 100x the 0.0001" in line for line in said) == (how == "at the peak")
