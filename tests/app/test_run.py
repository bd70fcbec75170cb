"""`dist-medoid run` as a command: what it passes on, what it says, and its launchers."""

import os
import signal
import subprocess
import sys
import sysconfig
import textwrap
from unittest import mock

import pytest

from helpers import BIN, cli, path_with_our_programs, shell, wait_until
from pool import reserved_port

SCRIPT = """
    import os, sys, torch, torch.distributed as dist, torch.multiprocessing as mp

    def train(rank=None, store=None):
        where = {} if rank is None else dict(init_method=f"file://{store}", rank=rank, world_size=2)
        dist.init_process_group("gloo", **where)
        model = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(8, 2))
        optimizer = torch.optim.SGD(model.parameters(), 0.01)
        for step in range(1, 9):
            x = torch.randn(64, 8) * (1000 if (step, dist.get_rank()) == (8, 1) else 1)
            optimizer.zero_grad()
            model(x).square().mean().backward()
            optimizer.step()
        assert model.module.weight.abs().max() < 1, "the spike got through"
        dist.barrier()
        dist.destroy_process_group()

    if __name__ == "__main__":
        mp.spawn(train, (os.path.abspath("store"),), 2) if "spawn" in sys.argv else train()
"""
LIGHTNING = """
    import lightning, torch

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.layer = torch.nn.Linear(8, 2)

        def on_after_batch_transfer(self, index, _loader):
            return torch.randn(64, 8) * (1000 if (index, self.global_rank) == (7, 1) else 1)

        def training_step(self, x):
            return self.layer(x).square().mean()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.01)

    trainer = lightning.Trainer(accelerator="cpu", devices=2, max_steps=8, barebones=True)
    trainer.fit(module := Module(), range(8))
    assert module.layer.weight.abs().max() < 1, "the spike got through"
"""
TORCHRUN = ["torchrun", "--standalone", "--local-addr=127.0.0.1", "--nproc-per-node=2"]


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", path_with_our_programs())
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")


def python(code):
    return ["--", sys.executable, "-c", textwrap.dedent(code)]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("launcher", "script"),
    [
        ([*TORCHRUN, "job.py"], SCRIPT),
        slow(["python", "job.py", "spawn"], SCRIPT),
        slow(["python", "job.py"], LIGHTNING),
        slow(
            [
                "accelerate",
                "launch",
                "--multi_gpu",
                "--num_processes=2",
                "--main_process_port={port}",
                "job.py",
            ],
            SCRIPT,
        ),
        slow(["deepspeed", "--num_accelerators=2", "--master_port={port}", "job.py"], SCRIPT),
    ],
    ids=["torchrun", "mp.spawn", "Lightning", "accelerate", "deepspeed"],
)
def test_it_attaches_under_each_launcher_and_ends_with_the_verdict(tmp_path, launcher, script):
    (tmp_path / "job.py").write_text(textwrap.dedent(script))
    with reserved_port() as port:
        command = [word.format(port=port) for word in launcher]
        printed = shell("dist-medoid", "run", "--rule=guard", "--audit-every=4", "--", *command)
    said = [line for line in printed.stderr.splitlines() if line.startswith("dist-medoid: ")]
    assert said[0].startswith("dist-medoid: applying guard to")
    assert said[1].startswith("dist-medoid: the job ended well, after 8 step(s)")
    assert said[2].endswith("rank 1's batch at step 8.")
    assert said[3].startswith("dist-medoid: step 8: rank 1 on ")
    assert not list(tmp_path.glob(".dist-medoid*"))


def test_it_passes_on_the_exit_code_and_says_that_it_found_nothing(capfd):
    assert cli("run", *python("print('mine'); exit(7)")) == 7
    out, err = capfd.readouterr()
    assert out == "mine\n"
    failed, nothing = err.splitlines()
    assert failed.endswith("Its code is 7, and no record shows why.")
    assert nothing.startswith("dist-medoid: found no model in training, so no")
    assert cli("run", *python("import os; os.kill(os.getpid(), 9)")) == 137


def test_a_process_that_trains_nothing_is_as_it_would_be(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text("import builtins; builtins.MINE = 1")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    code = f"""
        import sys, sitecustomize
        assert MINE == 1 and sitecustomize.__file__.startswith({str(tmp_path)!r})
        assert not {{"torch", "dist_medoid"}} & set(sys.modules)
        assert sys.argv[1:] == ["--", "--rule", "x"] and not any("_inject" in p for p in sys.path)
    """
    assert cli("run", *python(code), "--", "--rule", "x") == 0


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGUSR1])
def test_it_passes_on_signals(tmp_path, number):
    code = f"""
        import signal, time
        signal.signal({number}, lambda *_: exit(5))
        time.sleep(0.2)
        open("ready", "w").close()
        time.sleep(100)
    """
    with subprocess.Popen([BIN / "dist-medoid", "run", *python(code)]) as process:
        wait_until((tmp_path / "ready").exists)
        process.send_signal(number)
        assert process.wait(90) == 5


COUNTS = """
    import signal, time
    seen = []
    signal.signal(signal.SIGTERM, lambda *_: seen.append(1))
    time.sleep(0.2)
    open("ready", "w").close()
    while not seen:
        time.sleep(0.01)
    time.sleep(1)
    open("went on", "w").close()
    exit(10 + len(seen))
"""


def test_a_signal_to_the_whole_group_reaches_the_job_once(tmp_path):
    command = [BIN / "dist-medoid", "run", *python(COUNTS)]
    with subprocess.Popen(command, start_new_session=True, stderr=subprocess.PIPE) as process:
        wait_until((tmp_path / "ready").exists)
        os.killpg(process.pid, signal.SIGTERM)
        assert b"the job was ended by SIGTERM" in process.communicate()[1]
    assert process.returncode == 11


def test_the_job_outlives_the_prefix(tmp_path):
    command = [BIN / "dist-medoid", "run", *python(COUNTS)]
    with subprocess.Popen(command, start_new_session=True) as process:
        wait_until((tmp_path / "ready").exists)
        process.kill()
    os.killpg(process.pid, signal.SIGTERM)
    wait_until((tmp_path / "went on").exists, 30)


@pytest.mark.parametrize(
    ("broken", "said"),
    [("replace_file", "so the job runs unwatched"), ("store_ending", "there is no verdict")],
)
def test_the_exit_code_comes_back_whatever_befalls_the_prefix(monkeypatch, capfd, broken, said):
    monkeypatch.delenv("DIST_MEDOID_STRICT")
    with mock.patch(f"dist_medoid._app.launch.run.{broken}", side_effect=OSError("disk full")):
        assert cli("run", *python("exit(7)")) == 7
    assert said in capfd.readouterr().err


@pytest.mark.slow
def test_each_of_torchruns_restarts_is_told_apart(tmp_path):
    fails = (
        "assert (step, dist.get_rank(), os.environ['TORCHELASTIC_RESTART_COUNT']) != (3, 1, '0')"
    )
    script = textwrap.dedent(SCRIPT).replace("optimizer.step()", fails)
    (tmp_path / "job.py").write_text(script)
    said = shell("dist-medoid", "run", "--", *TORCHRUN, "--max-restarts=1", "job.py").stderr
    assert "the job ended well, after 8 step(s)" in said
    assert "An earlier attempt failed after step 3. Rank 1 on " in said


def test_a_terminals_ctrl_c_reaches_the_job_once(tmp_path):
    code = """
        import signal, time
        seen = []
        signal.signal(signal.SIGINT, lambda *_: seen.append(1))
        time.sleep(0.2)
        open("ready", "w").close()
        signal.pause()
        time.sleep(1)
        exit(10 + len(seen))
    """
    terminal, its_end = os.openpty()
    command = ["setsid", "--ctty", "--wait", BIN / "dist-medoid", "run", *python(code)]
    with subprocess.Popen(command, stdin=its_end) as process:
        wait_until((tmp_path / "ready").exists)
        os.write(terminal, b"\x03")
        assert process.wait(90) == 11
    os.close(terminal)
    os.close(its_end)


@pytest.mark.slow
def test_a_python_that_lacks_the_library_is_given_it(tmp_path, capfd):
    """Its path has torch, and none of the files that lead to an editable install."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", "other"], check=True)
    (site,) = tmp_path.glob("other/lib/*/site-packages")
    (site / "torch.pth").write_text(sysconfig.get_path("purelib"))
    code = """
        import torch
        optimizer = torch.optim.SGD((model := torch.nn.Linear(2, 2)).parameters())
        for step in range(5):
            model(torch.ones(2) / (4 - step)).sum().backward()
            optimizer.step()
    """
    command = ["--", "other/bin/python", *python(code)[2:]]
    for _ in range(2):  # and the verdict is of this job alone
        assert cli("run", "--incidents=kept", *command) == 0
        assert "1 incident(s) in all. See dist-medoid incidents kept." in capfd.readouterr().err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "give the job's command after --"),
        ("torchrun train.py", "give the job's command after --"),
        ("--audit 5 -- true", "did you mean --audit-every?"),
        ("--rule gaurd -- true", "did you mean 'guard'?"),
        ("--clip 1 -- true", "--clip changes the job, which without --rule is only watched"),
        ("--on-drift repair -- true", "--on-drift repair changes the job"),
        ("--skip-checks stall -- true", "did you mean 'stalls'?"),
        ("--incidents /dev/null/x -- true", "can't keep incidents in /dev/null/x"),
        ("-- train.py", "can't run train.py: No such file or directory. To run a script, put py"),
    ],
)
def test_a_mistake_is_named_before_the_job_starts(capsys, words, message):
    assert cli("run", *words.split()) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_submit_takes_the_same_options_for_a_script(tmp_path, capfd):
    (tmp_path / "job.py").write_text(textwrap.dedent(SCRIPT))
    assert cli("submit", "job.py", "--local", "--clip=1") == 2
    assert cli("submit", "train", "--local", "--incidents=kept") == 2
    assert cli("submit", "job.py", "--local", "--ranks=2", "--rule=guard", "--incidents=kept") == 0
    assert "dist-medoid: step 8: rank 1 on " in capfd.readouterr().err
