"""Whatever interrupts a run, it ends on the weights of an undisturbed one."""

import errno
import os
import random
import shutil
import signal
import subprocess
import time
from datetime import timedelta
from pathlib import Path

import psutil
import pytest
import torch
import torch.distributed as dist

from dist_medoid._app.errors import is_about_ranks

from grids import slow_except
from helpers import (
    BIN,
    QUICK,
    assert_ended_like,
    cli,
    is_alive,
    metrics,
    summary,
    train,
    training,
    wait_for_step,
    wait_until,
    wandb_ids,
)
from ranks import exit_codes, on_ranks, started

STEPS = 160
RUN = [f"--steps={STEPS}", "--momentum=0.9", "--augment", "--clip=2", "--fault=spike:rate=0.1"]
RUN += ["--checkpoint-every=20", "--log-every=5"]


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    return train(tmp_path_factory.mktemp("undisturbed"), *RUN)


def newest_checkpoint(out):
    return max(out.glob("checkpoints/step-*.pt"))


def saved_step(out):
    return torch.load(newest_checkpoint(out), weights_only=True)["step"]


def command(out, *flags):
    return ["train", *QUICK, *RUN, "--chunks=4", f"--out={out}", *flags]


def ranks_under(launcher):
    processes = psutil.Process(launcher.pid).children()
    return sorted(processes, key=lambda process: int(process.environ()["RANK"]))


def test_signals_and_other_numbers_of_ranks(tmp_path, undisturbed):
    for ranks, number in [(4, signal.SIGTERM), (1, signal.SIGINT), (2, signal.SIGUSR1)]:
        reached = len(metrics(tmp_path))
        with training(tmp_path, *RUN, ranks=ranks) as processes:
            wait_for_step(tmp_path, reached + 10)
            os.kill(processes[-1].pid, number)
            assert exit_codes(processes) == [128 + number] * ranks
        assert saved_step(tmp_path) == len(metrics(tmp_path))
    result = train(tmp_path, *RUN)
    assert_ended_like(tmp_path, undisturbed)
    assert result["clip_rate"] == undisturbed["clip_rate"]
    assert [c["outlier"] for c in result["health"]] == [c["outlier"] for c in undisturbed["health"]]
    assert len(list(tmp_path.glob("checkpoints/*"))) == 3


@pytest.mark.parametrize(
    "flag", slow_except(["--rule=mean", "--rule=random", "--exchange=sketch"], "--rule=random")
)
def test_a_finished_run_continues_for_more_steps(tmp_path, flag):
    whole = train(tmp_path / "whole", flag, "--steps=20", ranks=3)
    train(tmp_path / "halves", flag, "--steps=10", ranks=3)
    train(tmp_path / "halves", flag, "--steps=20", ranks=3)
    assert_ended_like(tmp_path / "halves", whole)


@pytest.mark.parametrize(
    ("rule", "ranks"), slow_except([("guard", 4), ("guard-strict", 2)], ("guard-strict", 2))
)
def test_a_guard_resumes_with_its_history_and_its_suspects(tmp_path, rule, ranks):
    flags = [f"--rule={rule}", "--chunks=4", "--fault=scale:chunk=0", "--fault=noise:scale=0.5"]
    whole = train(tmp_path / "whole", *flags, "--steps=30", ranks=ranks)
    train(tmp_path / "halves", *flags, "--steps=12", ranks=ranks)
    assert (
        train(tmp_path / "halves", *flags, "--steps=30", ranks=ranks)["health"] == whole["health"]
    )
    assert_ended_like(tmp_path / "halves", whole)
    last = metrics(tmp_path / "halves")[-1]
    assert last["suspects"] == [0]
    assert last["factors"][0] < 0.5
    assert last["excluded"] == ([0] if rule == "guard-strict" else [])


def threads_left(rank, arguments):
    cli(*arguments)
    names = (path.read_text() for path in Path("/proc/self/task").glob("*/comm"))
    return [name for name in names if "gloo" in name]


@pytest.mark.parametrize(
    "flag",
    slow_except(
        ["--rule=mean", "--rule=medoid", "--rule=guard", "--chunks=6"], "--rule=guard", "--chunks=6"
    ),
)
def test_no_gloo_thread_is_left_to_abort_the_exit(tmp_path, flag):
    arguments = ["train", *QUICK, "--steps=3", flag, "--out", tmp_path]
    assert on_ranks(threads_left, 3, arguments, backend=None) == [[]] * 3


def killed_mid_save(arguments):
    """Dies with the checkpoint half written, at the moment before it would be synced."""
    real_fsync = os.fsync

    def fsync(descriptor):
        if "/.step-" in os.readlink(f"/proc/self/fd/{descriptor}"):  # noqa: PTH115
            os.ftruncate(descriptor, 5000)
            os.kill(os.getpid(), signal.SIGKILL)
        real_fsync(descriptor)

    os.fsync = fsync
    cli(*arguments)


@pytest.mark.parametrize(
    ("kills", "wandb"), [(4, "off"), pytest.param(20, "offline", marks=pytest.mark.slow)]
)
def test_kill_9_at_seeded_moments(tmp_path, undisturbed, kills, wandb):
    moments, flag = random.Random(0), f"--wandb={wandb}"
    for index, step in enumerate(sorted(moments.sample(range(1, STEPS - 80), kills))):
        if index % 4 == 1:
            with started(killed_mid_save, 1, command(tmp_path, flag)) as processes:
                assert exit_codes(processes) == [-signal.SIGKILL]
            assert list(tmp_path.glob("checkpoints/.*.partial"))
            continue
        before = (tmp_path / "settings.json").stat().st_mtime_ns if index else None
        with training(tmp_path, *RUN, flag, ranks=moments.choice([1, 2]) if index else 4):
            wait_for_step(tmp_path, 1)
            wait_until(lambda t=before: (tmp_path / "settings.json").stat().st_mtime_ns != t)
            wait_for_step(tmp_path, step)
            time.sleep(moments.random() / 20)
        assert not (tmp_path / "summary.json").exists()
    train(tmp_path, *RUN, flag)
    assert_ended_like(tmp_path, undisturbed)
    assert not list(tmp_path.rglob(".*.partial"))
    assert len(set(wandb_ids(tmp_path))) == (wandb == "offline")


def test_the_launcher_passes_on_ctrl_c(tmp_path):
    arguments = [BIN / "dist-medoid", *command(tmp_path, "--ranks=1", "--steps=1000000")]
    with subprocess.Popen(arguments) as launcher:
        wait_for_step(tmp_path, 5)
        (rank,) = ranks_under(launcher)
        launcher.send_signal(signal.SIGINT)
    assert launcher.returncode == 130
    assert not is_alive(rank)
    assert saved_step(tmp_path) == len(metrics(tmp_path))


@pytest.mark.slow
def test_the_launcher_passes_on_signals_and_leaves_no_process_even_if_killed(tmp_path, undisturbed):
    arguments = [BIN / "dist-medoid", *command(tmp_path, "--ranks=2", "--wandb=offline")]
    for number, code in [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)]:
        reached = len(metrics(tmp_path))
        with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as launcher:
            wait_for_step(tmp_path, reached + 10)
            family = psutil.Process(launcher.pid).children(recursive=True)
            launcher.send_signal(number)
            assert "Traceback" not in launcher.communicate()[1]
        assert launcher.returncode == code
        wait_until(lambda family=family: not any(map(is_alive, family)), timeout=30)
        assert number == signal.SIGKILL or saved_step(tmp_path) == len(metrics(tmp_path))
    train(tmp_path, *RUN, "--wandb=offline")
    assert_ended_like(tmp_path, undisturbed)
    assert len(wandb_ids(tmp_path)) >= 3
    assert len(set(wandb_ids(tmp_path))) == 1


@pytest.mark.slow
def test_torchrun_restarts_a_killed_rank(tmp_path, undisturbed):
    torchrun = [BIN / "torchrun", "--standalone", "--nproc-per-node=2", "--max-restarts=1"]
    with subprocess.Popen(
        [*torchrun, "-m", "dist_medoid", *command(tmp_path, "--wandb=offline")]
    ) as launcher:
        wait_for_step(tmp_path, 50)
        ranks_under(launcher)[1].kill()
    assert launcher.returncode == 0
    assert_ended_like(tmp_path, undisturbed)
    assert len(set(wandb_ids(tmp_path))) == 1


@pytest.mark.parametrize(
    ("exchange", "frozen"),
    slow_except([("sharded", 2), ("sketch", 2), ("auto", 0)], ("sharded", 2)),
)
def test_a_frozen_rank_fails_the_others_within_the_timeout(tmp_path, exchange, frozen):
    with training(
        tmp_path, "--steps=100000", "--timeout=5", f"--exchange={exchange}", ranks=3
    ) as processes:
        wait_for_step(tmp_path, 20)
        os.kill(processes[frozen].pid, signal.SIGSTOP)
        assert exit_codes(processes[:frozen] + processes[frozen + 1 :], timeout=60) == [2, 2]
    assert frozen == 0 or summary(tmp_path)["status"] == "failed"


@pytest.mark.slow
def test_the_launcher_ends_a_frozen_rank(tmp_path):
    arguments = [BIN / "dist-medoid", *command(tmp_path, "--ranks=2", "--timeout=5")]
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as launcher:
        wait_for_step(tmp_path, 5)
        ranks = ranks_under(launcher)
        ranks[0].suspend()
        errors = launcher.communicate(timeout=120)[1]
    assert launcher.returncode == 2
    assert "silent for 5 s" in errors
    assert not any(map(is_alive, ranks))
    assert summary(tmp_path)["status"] == "failed"


@pytest.mark.parametrize("damage", slow_except(["truncated", "one byte"], "one byte"))
def test_a_damaged_newest_checkpoint_falls_back_with_a_warning(
    tmp_path, undisturbed, capsys, damage
):
    train(tmp_path, *RUN, "--steps=140")
    path = newest_checkpoint(tmp_path)
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content[:5000] if damage == "truncated" else content)
    assert cli(*command(tmp_path)) == 0
    errors = capsys.readouterr().err
    assert f"{path} is damaged" in errors
    assert "resuming from step 120" in errors
    assert_ended_like(tmp_path, undisturbed)


@pytest.fixture
def small_disk(tmp_path):
    mount = ["mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", tmp_path]
    if subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("mounting a small disk needs root")
    yield tmp_path
    subprocess.run(["umount", tmp_path], check=True)


def test_a_full_disk_fails_every_rank_and_keeps_the_last_checkpoint(small_disk, undisturbed):
    out = small_disk / "run"
    train(out, *RUN, "--steps=40")
    good = newest_checkpoint(out).read_bytes()
    (small_disk / "filler").write_bytes(bytes(shutil.disk_usage(small_disk).free - 100_000))
    with training(out, *RUN, ranks=2) as processes:
        assert exit_codes(processes) == [2, 2]
    assert summary(out)["error"].endswith(f"step-00000060.pt: {os.strerror(errno.ENOSPC)}")
    assert newest_checkpoint(out).read_bytes() == good
    (small_disk / "filler").unlink()
    train(out, *RUN)
    assert_ended_like(out, undisturbed)


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--lr=0.2", "lr was 0.1, and is now 0.2"),
        ("--chunks=8", "chunks was 4, and is now 8"),
        ("--steps=1", "can't fall to 1"),
    ],
)
def test_changed_settings_are_refused_and_nothing_is_lost(tmp_path, capsys, flag, message):
    train(tmp_path, "--steps=2")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*") if path.name != ".lock"}
    assert cli("train", *QUICK, "--steps=2", flag, "--out", tmp_path) == 2
    assert message in capsys.readouterr().err
    assert before == {path: path.read_bytes() for path in before}


def test_two_runs_cannot_share_a_folder(tmp_path, capsys):
    with training(tmp_path, "--steps=1000000"):
        wait_for_step(tmp_path, 1)
        assert cli("train", *QUICK, "--steps=1000000", "--out", tmp_path) == 2
        assert cli("status", tmp_path) == 0
    printed = capsys.readouterr()
    assert "another process is writing" in printed.err
    assert "1 running" in printed.out


def test_a_checkpoint_from_a_later_version_is_refused_and_kept(tmp_path, capsys):
    train(tmp_path, "--steps=2")
    torch.save({"format": 2}, path := newest_checkpoint(tmp_path))
    assert cli("train", *QUICK, "--steps=3", "--out", tmp_path) == 2
    assert "has format 2" in capsys.readouterr().err
    assert path.exists()


def errors_after_a_timeout(rank):
    group, errors = dist.new_group(), []
    for _ in range(2 if rank == 0 else 0):
        with pytest.raises(RuntimeError) as caught:
            dist.irecv(torch.zeros(1), 1, group).wait(timedelta(milliseconds=10))
        errors.append((is_about_ranks(caught.value), "gloo" in str(caught.value)))
    return errors


def test_every_error_that_follows_a_timeout_counts_as_lost_contact():
    assert on_ranks(errors_after_a_timeout, 2)[0] == [(True, True), (True, False)]
