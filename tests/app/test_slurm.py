"""`submit` and the sbatch templates, on a real SLURM on loopback."""

import csv
import errno
import fcntl
import json
import os
import re
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path
from unittest import mock

import psutil
import pytest

from dist_medoid._app import locks
from dist_medoid._app.launch.cluster import Cluster
from dist_medoid._app.launch.verdicts import step_to_resume_from

from helpers import (
    QUICK,
    ROOT,
    assert_ended_like,
    cli,
    is_alive,
    metrics,
    path_with_our_programs,
    shell,
    summary,
    train,
    wait_for_step,
    wait_until,
    wandb_ids,
)
from manual import write_the_study
from wandb_files import as_dict, of_kind, read_records

RUN = ["--steps=400", "--chunks=4", "--momentum=0.9", "--log-every=5"]
TWO_NODES = ["--nodes=2", "--ranks-per-node=1"]
AWKWARD_SITE = [
    "MaxArraySize=2",
    "PrivateData=nodes",
    "PartitionName=short Nodes=node[1-2] MaxTime=10",
]
NO_SCONTROL = "--srun-arg=--export=ALL,PATH=/nowhere"  # as in a container


def slurm(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()


def drain():
    wait_until(lambda: time.sleep(0.3) or not slurm("squeue", "--noheader"), timeout=300)


@pytest.fixture(scope="module")
def daemons():
    installed = all(
        shutil.which(name, path="/usr/sbin:/usr/bin") for name in ("slurmctld", "munged")
    )
    if not (installed and os.geteuid() == 0) and "DIST_MEDOID_REQUIRE_SLURM" not in os.environ:
        pytest.skip("the private cluster needs slurm-wlm, munge and root")
    script = ROOT / "slurm/local-cluster.sh"
    # Not under pytest's folder, whose path can be too long for a socket.
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        subprocess.run([script, "start", folder, *AWKWARD_SITE], check=True)
        running = [psutil.Process(int(path.read_text())) for path in Path(folder).glob("*.pid")]
        yield f"{folder}/slurm.conf"
        subprocess.run([script, "stop", folder], check=True)
        assert [is_alive(daemon) for daemon in running] == [False] * 5


@pytest.fixture
def cluster(daemons, monkeypatch):
    monkeypatch.setenv("SLURM_CONF", daemons)
    monkeypatch.setenv("PATH", path_with_our_programs())
    yield
    slurm("scancel", "--me")
    drain()


@pytest.fixture
def hidden_nodes(cluster, tmp_path, monkeypatch):
    """PrivateData hides nothing from root, so `scontrol show node` runs as nobody."""
    (folder := tmp_path / "bin").mkdir()
    (folder / "scontrol").write_text(
        '#!/bin/sh\n[ "$2" = node ] && as="setpriv --reuid=65534 --regid=65534 --clear-groups"\n'
        f'exec $as {shutil.which("scontrol")} "$@"'
    )
    (folder / "scontrol").chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")
    refusal = subprocess.run(["scontrol", "show", "node", "node1"], capture_output=True, text=True)
    assert "denied" in refusal.stderr


@pytest.fixture(scope="module")
def undisturbed(daemons, tmp_path_factory):
    return train(tmp_path_factory.mktemp("undisturbed"), *RUN)


def job_id(out):
    return json.loads((out / "job.json").read_text())["id"]


def job_log(out):
    return (out / json.loads((out / "job.json").read_text())["log"]).read_text()


def status(out, capsys):
    capsys.readouterr()
    assert cli("status", out) == 0
    return capsys.readouterr().out


def tasks(out):
    def is_ours(process):
        words = process.info["cmdline"] or [""]
        return "python" in words[0] and words[-1] == str(out / "slurm")

    return list(filter(is_ours, psutil.process_iter(["cmdline"])))


def hold_both_tasks(out):
    """So that the run can't end before SLURM gets to it. SLURM wakes them to stop them."""
    first, second = tasks(out)
    first.suspend()
    second.suspend()


@pytest.mark.slow
def test_a_two_node_job_survives_preemption_and_its_time_limit(cluster, tmp_path, undisturbed):
    flags = [
        *TWO_NODES,
        NO_SCONTROL,
        "--warning-seconds=300",
        "--wandb=offline",
        f"--out={tmp_path}",
    ]
    assert cli("submit", "train", *QUICK, *RUN, *flags) == 0
    wait_for_step(tmp_path, 10)
    hold_both_tasks(tmp_path)
    slurm("sbatch", "-p", "urgent", "--nodes=2", "--exclusive", "-o", "/dev/null", "--wrap=true")
    wait_until(lambda: "resuming from step" in job_log(tmp_path))

    hold_both_tasks(tmp_path)  # SLURM looks at time limits every 30 s
    slurm("scontrol", "update", f"JobId={job_id(tmp_path)}", "TimeLimit=4")
    wait_until(lambda: "requeueing job" in job_log(tmp_path))
    slurm("scontrol", "update", f"JobId={job_id(tmp_path)}", "TimeLimit=60")
    drain()

    saved = re.findall(r"saved step (\d+)", job_log(tmp_path))
    assert len(saved) == 2
    assert saved == re.findall(r"resuming from step (\d+)", job_log(tmp_path))
    assert_ended_like(tmp_path, undisturbed)
    assert len(wandb_ids(tmp_path)) >= 2
    assert len(set(wandb_ids(tmp_path))) == 1
    assert not tasks(tmp_path)
    recorded = list(tmp_path.glob("wandb/offline-run-*/*.wandb"))  # a start may be cut short
    sessions = [read_records(tmp_path, index) for index in range(len(recorded))]
    rows = [as_dict(row.item) for records in sessions for row in of_kind(records, "history")]
    assert [row["step"] for row in rows if "loss" in row] == list(range(1, 401))
    assert sum(len(of_kind(records, "preempting")) for records in sessions) == 2
    assert of_kind(sessions[-1], "exit")[0].exit_code == 0


@pytest.mark.slow
def test_the_manuals_study_gives_one_table_here_and_on_slurm(cluster, tmp_path):
    common = [write_the_study(tmp_path), *QUICK, "--steps=4", "--seeds=0", "--wandb=offline"]
    common += ["--methods", "SGD", "least norm"]
    assert cli("submit", *common, "--out", tmp_path / "there") == 0
    shell("dist-medoid", "compare", *common, "--jobs=2", "--out", tmp_path / "here")
    drain()
    assert cli("report", tmp_path / "there") == 0
    here, there = (
        [row | {"seconds_mean": 0} for row in csv.DictReader(path.read_text().splitlines())]
        for path in (tmp_path / "here/report.csv", tmp_path / "there/report.csv")
    )
    assert here == there
    assert [row["finished"] for row in there] == ["1"] * 3
    assert len(list(tmp_path.glob("there/*/*/seed-0/wandb/offline-run-*"))) == 3


def test_a_comparison_is_submitted_once_cancelled_alone_and_finished(
    cluster, tmp_path, capsys, monkeypatch
):
    out, marker = tmp_path / """my study's "$(x)" #1; `y`""", tmp_path / "marker"
    (tmp_path / "study.toml").write_text(f"""
        settings.steps = 5
        methods = [{{name = "three", chunks = 3}}, {{name = "four"}}, {{name = "same"}}]
        [slurm]
        nodes = 2
        time = "0:30:00"
        mem = "1G"
        max_parallel = 1
        setup = "echo ran >> {marker}"
    """)
    submit = ["submit", tmp_path / "study.toml", *QUICK, "--out", out]
    bystander = slurm("sbatch", "--parsable", "--hold", "-o", "/dev/null", "--wrap=true")
    assert cli(*submit, "--sbatch-arg=--hold") == cli(*submit) == 0
    assert re.findall(r"submitted (\d)", capsys.readouterr().out) == ["3", "0"]
    assert cli(*submit, "--lr=0.5") == cli(*submit, "--steps=9") == 2
    assert re.findall(r"in the queue .*: (\w+) was", capsys.readouterr().err) == ["lr", "steps"]
    assert re.search("and 2 more: pending on JobHeld.*\n3 queued", status(out, capsys))
    assert "0.5" not in (out / "comparison.json").read_text()
    assert "ArrayTaskThrottle=1" in slurm(
        "scontrol", "show", "job", job_id(out / "clean/four/seed-0")
    )
    assert cli("cancel", out) == 0
    assert slurm("squeue", "--noheader", "--format=%i") == bystander
    assert "3 cancelled" in status(out, capsys)
    slurm("scancel", bystander)

    with monkeypatch.context() as inside_an_allocation:
        inside_an_allocation.setenv("SLURM_CPU_BIND", "quiet,mask_cpu:0xF000")
        inside_an_allocation.setenv("MASTER_PORT", "1")
        assert cli(*submit) == 0
    drain()
    assert "3 finished" in status(out, capsys)
    assert [summary(out / f"clean/{name}/seed-0")["ranks"] for name in ("three", "four")] == [1, 2]
    assert marker.read_text() == "ran\n" * 3
    assert cli(*submit) == 0
    assert "submitted 0" in capsys.readouterr().out

    for damaged in ("three/seed-0/settings.json", "four/seed-0/summary.json"):
        (out / "clean" / damaged).write_text("")
    assert cli(*submit, "--sbatch-arg=--hold") == 2
    assert "submitted 1 run(s); 1 had ended" in capsys.readouterr().out
    assert "1 finished (damaged), 1 queued (damaged), 1 finished" in status(out, capsys)


def test_a_cancelled_run_is_saved_and_stays_cancelled(cluster, tmp_path, capsys):
    assert cli("submit", "train", *QUICK, "--steps=1000000", "--out", tmp_path) == 0
    wait_for_step(tmp_path, 100)
    assert re.search(r"running +\d+/1000000 +[\d.]+%", status(tmp_path, capsys))
    assert cli("cancel", tmp_path) == 0
    drain()
    assert (tmp_path / f"checkpoints/step-{len(metrics(tmp_path)):08d}.pt").exists()
    assert "1 cancelled" in status(tmp_path, capsys)


@pytest.mark.slow
def test_a_job_that_release_1_queued_still_runs(cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # the stored job writes to ./queued
    assert cli("submit", "train", "--sbatch-arg=--hold", "--out=held") == 0
    (queued,) = tmp_path.glob("held/slurm/*_submitted.pkl")
    shutil.copy(ROOT / "tests/fixtures/format-1/job.pkl", queued)
    slurm("scontrol", "release", job_id(tmp_path / "held"))
    drain()
    assert_ended_like(tmp_path / "queued", train(tmp_path / "here", "--steps=3"))


@pytest.mark.slow
def test_the_doctor_runs_on_every_node_and_status_shows_its_table(cluster, tmp_path, capsys):
    submit = [
        "submit",
        "doctor",
        *TWO_NODES,
        "--device=cpu",
        "--fault=nan:chunk=1",
        "--out",
        tmp_path,
    ]
    assert cli(*submit, "--sbatch-arg=--hold") == 0
    assert "is pending" in status(tmp_path, capsys)
    assert cli(*submit) == 2
    assert cli("cancel", tmp_path) == 0
    drain()
    assert cli(*submit) == 0
    drain()
    capsys.readouterr()
    assert cli("status", tmp_path) == 1
    assert re.findall(r"devices: +2 x|^FAILED: rank \d", capsys.readouterr().out, re.MULTILINE) == [
        "devices:    2 x",
        "FAILED: rank 1",
    ]
    assert "JobState=FAILED" in slurm("scontrol", "show", "job", job_id(tmp_path))


def test_failures_show_their_cause_and_log(cluster, tmp_path, capsys):
    assert cli("submit", "train", "--partition=nowhere", "--out", tmp_path) == 2
    assert "invalid partition" in capsys.readouterr().err.lower()
    (tmp_path / "activate").write_text("false\ntrue")  # a failure in there is its own business
    setup = [
        f"source {tmp_path}/activate",
        "load() { echo no such module >&2; return 3; }",
        "load x",
    ]
    assert cli("submit", "train", *(f"--setup={line}" for line in setup), "--out", tmp_path) == 0
    drain()
    printed = status(tmp_path, capsys)
    assert "seed 0: a setup line failed with code 3: load x (no such module)" in printed
    assert Path(re.search("log: (.*)", printed)[1]).is_file()
    assert not (tmp_path / "settings.json").exists()


@pytest.mark.slow
def test_a_taken_port_is_passed_over_and_a_killed_rank_is_a_failure(hidden_nodes, tmp_path, capsys):
    run = ["submit", "train", *QUICK, *TWO_NODES, "--steps=1000000", "--out", tmp_path]
    assert cli(*run, "--sbatch-arg=--hold") == 0
    with socket.create_server(("127.0.0.1", 20_000 + int(job_id(tmp_path)))):
        slurm("scontrol", "release", job_id(tmp_path))
        wait_for_step(tmp_path, 1)
    (first,) = (task for task in tasks(tmp_path) if task.environ()["SLURM_PROCID"] == "0")
    first.kill()
    drain()
    printed = status(tmp_path, capsys)
    assert re.search(r"rank 0 on node\d died: killed\n  log: .*\n1 failed", printed)


def test_a_job_over_its_partitions_limit_says_that_it_will_never_start(cluster, tmp_path, capsys):
    assert cli("submit", "train", "--partition=short", "--time=1-00", "--out", tmp_path) == 0
    warnings = capsys.readouterr().err
    assert "asks for no GPU" in warnings
    for printed in (warnings, status(tmp_path, capsys)):
        assert re.search("--time.* over the partition's limit, so it will never start", printed)


def test_a_site_with_short_arrays_that_refuses_gres_and_wckeys(cluster, tmp_path, monkeypatch):
    (tmp_path / "sbatch").write_text(
        '#!/bin/sh\nif grep -oE "SBATCH --(gres|wckey)" "$1" >&2; then exit 1; fi\n'
        f'exec {shutil.which("sbatch")} "$@"'
    )
    (tmp_path / "sbatch").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    runs = [
        "demo",
        "--conditions=clean",
        "--methods=mean",
        "--seeds",
        *range(5),
        "--max-parallel=2",
    ]
    assert cli("submit", *runs, "--gpus-per-node=2", "--sbatch-arg=--hold", "--out", tmp_path) == 0
    jobs = slurm("squeue", "--noheader", "--array", "--sort=i", "--format=%b %E").splitlines()
    assert ["gpu:2" in job for job in jobs] == [True] * 5
    assert sum("afterany" in job for job in jobs) == 1


SCRIPT = """
import os, signal, sys, time
from pathlib import Path
import torch.distributed as dist

store, rank, size = next(dist.rendezvous("env://"))
attempt = int(os.environ["TORCHELASTIC_RESTART_COUNT"])
def save(*_):
    Path(f"saved-{attempt}-{rank}").touch()
    sys.exit(1)
signal.signal(signal.SIGTERM, save)
store.set(str(rank), "here")
store.wait(["0", "1"])
Path(f"started-{attempt}-{rank}").write_text(repr((size, os.environ["LOCAL_RANK"], sys.argv[1:])))
time.sleep(600 if attempt < 2 else 1)
"""


def test_a_script_of_ones_own_is_requeued_at_its_limit_and_on_preemption(
    cluster, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(SCRIPT)
    submit = ["submit", "mine.py", *TWO_NODES, "--", "--nodes", "a b"]
    assert cli(*submit) == 0
    assert cli(*submit) == 2
    wait_until(lambda: len(list(tmp_path.glob("started-0-*"))) == 2)
    out = Path("runs/mine")
    assert ": running" in status(out, capsys)
    slurm("scancel", "--signal=USR2", job_id(out))  # as the warning of a time limit comes
    wait_until(lambda: "requeueing job" in job_log(out))
    wait_until(lambda: len(list(tmp_path.glob("started-1-*"))) == 2)
    slurm("sbatch", "-p", "urgent", "--nodes=2", "--exclusive", "-o", "/dev/null", "--wrap=true")
    drain()
    assert len(list(tmp_path.glob("saved-[01]-[01]"))) == 4
    assert Path("started-2-1").read_text() == "(2, '0', ['--nodes', 'a b'])"
    assert ": finished" in status(out, capsys)


UNEDITED = """
import os, torch, torch.distributed as dist

ranks = {"rank": int(os.environ["SLURM_PROCID"]), "world_size": 2}
dist.init_process_group("gloo", f"file://{os.getcwd()}/store-{os.environ['SLURM_JOB_ID']}", **ranks)
model = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(8, 2))
model(torch.ones(8) / (1 - dist.get_rank())).sum().backward()
assert model.module.weight.grad.isfinite().all()
dist.barrier()
dist.destroy_process_group()
"""


@pytest.mark.slow
def test_an_unedited_script_is_guarded_under_submit_and_under_srun(
    cluster, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(UNEDITED)
    assert cli("submit", "mine.py", *TWO_NODES, "--rule=guard") == 0
    drain()
    assert re.search(": finished\n.*\n  The job ended well", status("runs/mine", capsys))
    assert cli("incidents", "runs/mine") == 0
    assert "step 1: rank 1 on node2: gradient not finite" in capsys.readouterr().out
    assert cli("run", "--rule=guard", "--", "srun", "--nodes=2", "python", "mine.py") == 0
    assert "step 1: rank 1 on " in capsys.readouterr().err


def test_a_plain_prefix_before_srun_names_the_rank_that_was_killed(
    cluster, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    killed = "os.kill(os.getpid(), 9 * dist.get_rank())"
    Path("mine.py").write_text(re.sub("assert .*", killed, UNEDITED))
    assert cli("run", "--", "srun", "--nodes=2", "python", "mine.py") != 0
    assert re.search(
        r"after step 1. Rank 1 on \S+ went first: it left no trace", capsys.readouterr().err
    )


def test_a_script_that_fails_or_is_cancelled(cluster, tmp_path, capsys):
    (script := tmp_path / "mine.py").write_text(
        "import os, time\nif os.environ['RANK'] == '1': raise KeyError('lr')\ntime.sleep(600)"
    )
    assert cli("submit", script, *TWO_NODES, "--out", tmp_path) == 0
    drain()
    first = "The job failed before its first step. Rank 1 on node2 went first"
    assert re.search(
        rf": failed\n.*\n  {first}: KeyError: 'lr', in .*\n  log: .*_1_log",
        status(tmp_path, capsys),
    )
    assert cli("submit", script, "--sbatch-arg=--hold", "--out", tmp_path) == 0
    assert cli("cancel", tmp_path) == 0
    assert ": cancelled" in status(tmp_path, capsys)
    for mistake, message in {"--lr=1": "go after --", "--mine": "go after --"}.items():
        assert cli("submit", script, mistake) == 2
        assert message in capsys.readouterr().err
    script.write_text("def")
    assert cli("submit", script) == 2
    assert "SyntaxError" in capsys.readouterr().err


def test_without_flock_a_run_that_died_on_another_node_frees_its_folder(cluster, tmp_path, capsys):
    (tmp_path / "sitecustomize.py").write_text(
        "import errno, fcntl, os, socket\n"
        "def flock(*_): raise OSError(errno.ENOSYS, 'no flock')\n"
        "fcntl.flock, socket.gethostname = flock, lambda: '127.0.0.2'\n"
        "from dist_medoid._app import locks; locks._LEASE_SECONDS = 5"
    )
    out, lustre = tmp_path / "run", f"--setup=export PYTHONPATH={tmp_path}"
    assert cli("submit", "train", *QUICK, lustre, "--steps=1000000", "--out", out) == 0
    wait_for_step(out, 1)
    assert locks.is_held(out)
    tasks(out)[0].kill()
    drain()
    assert "1 failed" in status(out, capsys)
    assert (out / ".lock.lease").exists()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fcntl, "flock", mock.Mock(side_effect=OSError(errno.ENOSYS, "no flock")))
        patch.setattr(locks, "_LEASE_SECONDS", 5)
        with locks.exclusive(out):
            assert locks.is_held(out)
    assert not locks.is_held(out)


SLOW_AT_FIRST = """
import os, time, torch

def loss(outputs, targets):
    time.sleep(0 if os.environ.get("SLURM_RESTART_COUNT") else 1)
    return torch.nn.functional.cross_entropy(outputs, targets)
"""


@pytest.mark.parametrize(
    ("template", "each", "warning"),
    [
        pytest.param(
            "multi-node", 1, "scontrol update JobId={} TimeLimit=2", marks=pytest.mark.slow
        ),
        ("single-node", 2, "scancel --batch --signal=USR1 {}"),  # SLURM looks only every 30 s
    ],
)
def test_the_templates_requeue_at_the_time_limit(hidden_nodes, tmp_path, template, each, warning):
    script, out = ROOT / f"slurm/{template}.sbatch", tmp_path / "run"
    assert "\n#SBATCH --signal=B:USR1@120\n" in script.read_text()
    (tmp_path / "slow.py").write_text(SLOW_AT_FIRST)
    options = ["--parsable", f"--export=ALL,RANKS_PER_NODE={each}", f"--chdir={tmp_path}"]
    run = ["--steps=30", "--chunks=4", "--log-every=1"]
    job = slurm("sbatch", *options, script, *QUICK, *run, "--loss=slow.py:loss", f"--out={out}")
    wait_until((out / "metrics.jsonl").exists)
    slurm(*warning.format(job).split())
    undisturbed = train(tmp_path / "here", *run)
    drain()
    log = (tmp_path / f"slurm-{job}.out").read_text()
    assert re.search(r"(?s)saved step (\d+)\n.*requeueing job.*resuming from step \1 ", log)
    assert log.count("requeueing job") == 1
    assert_ended_like(out, undisturbed)
    assert summary(out)["ranks"] == 2
    cpus = slurm("squeue", "--noheader", "--states=all", "--sort=-i", "--format=%C %D").split()
    assert int(cpus[0]) == 2 * int(cpus[1])  # all that each node has


def test_without_slurm_it_says_so_and_running_here_is_a_choice(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PATH", str(tmp_path))
    submit = ["submit", "train", *QUICK, "--steps=2", "--out", tmp_path / "run"]
    assert cli(*submit) == 2
    assert "SLURM is not on this machine" in capsys.readouterr().err
    assert not (tmp_path / "run").exists()
    assert cli(*submit, "--local") == 0
    assert summary(tmp_path / "run")["status"] == "finished"


def test_a_dry_run_shows_the_arrays(tmp_path, capsys):
    (tmp_path / "cluster.toml").write_text(
        'partition = "cpu"\naccount = "lab"\ntime = "1-00:00:00"'
    )
    flags = [
        "--partition=gpu",
        "--gpus-per-node=4",
        "--qos=low",
        "--constraint=a100",
        "--srun-arg=-l",
    ]
    assert (
        cli(
            "submit",
            "paper",
            "--dry-run",
            "--cluster",
            tmp_path / "cluster.toml",
            *flags,
            "--out",
            tmp_path / "out",
        )
        == 0
    )
    printed = capsys.readouterr().out
    assert re.findall(r"--gres=gpu:(\d)", printed) == ["1", "3", "4"]
    for expected in (
        "--partition=gpu",
        "--account=lab",
        "--qos=low",
        "--time=1440",
        " -l ",
        "#SBATCH --array=0-14%",
        "submitit.core._submit",
        "90 run",
    ):
        assert expected in printed
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("nodes", "each", "chunks", "shape"),
    [(1, 4, 3, (1, 3)), (2, 2, 4, (2, 2)), (2, 4, 4, (1, 4)), (2, 4, 6, (2, 3)), (2, 2, 3, (1, 1))],
)
def test_job_shapes(nodes, each, chunks, shape):
    assert Cluster(nodes=nodes, gpus_per_node=each).shape(chunks) == shape


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--time=4h", "H:MM:SS"),
        ("--gpu-type=a100", "add --gpus-per-node"),
        ("--time=1", "no time to train"),
        ("--sbatch-arg=--array=1-5", "set by dist-medoid"),
        ("--setup=export WANDB_API_KEY=abc", "can't hold a W&B key"),
    ],
)
def test_bad_slurm_options(capsys, flag, message):
    assert cli("submit", "demo", "--dry-run", flag) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("time", "minutes"),
    [("90", 90), ("30:01", 31), ("4:00:00", 240), ("1-00", 1440), ("2-12:30", 3630)],
)
def test_every_form_of_time_is_read_as_sbatch_reads_it(cluster, time, minutes):
    job = slurm("sbatch", "--parsable", "--hold", f"--time={time}", "-o/dev/null", "--wrap=true")
    theirs = slurm("squeue", "--noheader", f"--jobs={job}", "--format=%l")
    assert Cluster(time=time).minutes == Cluster(time=theirs).minutes == minutes


@pytest.mark.parametrize(
    ("flag", "warns"),
    [("--mem=1G", True), ("--device=cpu", False), ("--sbatch-arg=--gpus=1", False)],
)
def test_a_gpu_partition_with_no_gpu_asked_for(capsys, flag, warns):
    assert cli("submit", "paper", "--dry-run", "--partition=gpu", flag) == 0
    assert ("asks for no GPU" in capsys.readouterr().err) == warns


@pytest.mark.slow
def test_a_run_leaves_a_bad_device_behind_and_ends_on_the_undisturbed_weights(
    cluster, tmp_path, capsys
):
    run = ["--steps=60", "--rule=guard", "--audit-every=10", "--checkpoint-every=5"]
    out, fault = tmp_path / "run", "--fault=device:host=node2,rank=3,start=33,rate=0.5"
    nodes = ["--partition=spare", "--nodes=2", "--ranks-per-node=2", "--cpus-per-rank=1"]
    flags = [*nodes, NO_SCONTROL, fault, "--on-suspect=raise", f"--out={out}"]
    assert cli("submit", "train", *QUICK, *run, *flags) == 0
    undisturbed = train(tmp_path / "here", *run, ranks=4)
    drain()
    assert re.search(r"(?s)without node2\n.*node\[1,3\]\n.*resuming from step 30 ", job_log(out))
    assert_ended_like(out, undisturbed)
    assert re.search(
        r"step 40: rank 3 on node2: .* 0.1%.* Requeued without node2, .* step 30 .*\n1 finished",
        status(out, capsys),
    )


AUDITED = """
import os, pathlib, torch, torch.distributed as dist, dist_medoid

dist.init_process_group("gloo")
model, step = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(8, 2)), 0
if dist.get_rank() == 2:  # on whichever node
    def addmm(c, a, b):
        return torch.addmm(c, a, b, out=a.new_empty(0)).mul_(1.001 if step > 7 else 1)

    (kernels := torch.library.Library("aten", "IMPL")).impl("addmm", addmm, "CPU")
    node, vouched = os.environ["SLURMD_NODENAME"], os.environ.get("DIST_MEDOID_VOUCHED_STEP")
    pathlib.Path(f"started-{node}-{vouched}").touch()
dist_medoid.attach(model, "guard", audit_every=5, on_suspect="raise")
for step in range(20):
    model(torch.randn(4, 8)).square().mean().backward()
"""


def test_a_script_is_requeued_without_the_host_a_bounded_number_of_times(
    cluster, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(AUDITED)
    nodes = ["--partition=spare", "--nodes=2", "--ranks-per-node=2", "--cpus-per-rank=1"]
    assert cli("submit", "mine.py", *nodes, "--sbatch-arg=--hold") == 0
    out = Path("runs/mine")
    for attempt in (8, 9):  # two of its three requeues are used up
        (out / f"slurm/{job_id(out)}.{attempt}.verdict").touch()
    slurm("scontrol", "release", job_id(out))
    drain()
    started = sorted(path.name for path in tmp_path.glob("started-*"))
    assert started == ["started-node2-None", "started-node3-5"]
    assert "ExitCode=3:0" in slurm("scontrol", "show", "job", job_id(out))
    assert re.search(
        r"(?s): failed\n.*on node2: .* Requeued without node2.*on node3: .* Not requeued",
        status(out, capsys),
    )


STALLING = AUDITED.replace(
    "for step in range(20):\n",
    """for step in range(20):
    while (dist.get_rank(), step) == (1, 3) and not pathlib.Path("go").exists():
        time.sleep(0.05)
""",
).replace("import os,", "import time, dist_medoid._stalls.sample as stalls, os,")


@pytest.mark.slow
def test_status_tells_of_a_stall_and_of_a_host_that_the_job_cannot_do_without(
    cluster, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(STALLING.replace("dist.init", "stalls.LEAST_SECONDS = 3\ndist.init"))
    nodes = ["--partition=spare", "--nodes=3", "--ranks-per-node=1", "--cpus-per-rank=1"]
    assert cli("submit", "mine.py", *nodes, "--sbatch-arg=--nodelist=node[1-3]") == 0
    out = Path("runs/mine")
    wait_until(lambda: list(out.glob("slurm/*.stall")))
    waiting = r"stalled for .* 2 ranks wait .* for rank 1 on node2, which is in <module> \(mine.py"
    assert re.search(waiting, status(out, capsys))
    Path("go").touch()
    drain()
    printed = status(out, capsys)
    assert re.search(r"(?s): failed\n.*Not requeued: without node3, SLURM could not run", printed)
    assert "stalled" not in printed


@pytest.mark.parametrize(
    ("attempt", "passed", "step"),
    [(0, {}, None), (1, {}, 30), (3, {0: 30}, 30), (3, {1: 35}, 35), (3, {2: 50}, None)],
)
def test_a_preemption_does_not_lose_the_vouched_step(tmp_path, attempt, passed, step):
    verdict = {"hosts": ["a"], "step": 40, "vouched_step": 30, "message": ""}
    (tmp_path / "7.0.verdict").write_text(json.dumps(verdict))
    for earlier, last in passed.items():
        (tmp_path / f"7.{earlier}.passed").write_text(f"{last}\n")
    assert step_to_resume_from(tmp_path / f"7.{attempt}.verdict") == step
