"""A prefix on each of two hosts, which are network namespaces, with and without a shared folder."""

import os
import shutil
import subprocess
import sys
from contextlib import ExitStack

import pytest

from grids import slow_except
from helpers import cli

JOB = """
import torch, torch.distributed as dist
dist.init_process_group("gloo")
model = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(8, 2))
for step in range(1, 12):
    x = torch.randn(16, 8)
    x[3] *= {8: 1000, 10: torch.nan}.get(step, 1) if dist.get_rank() == 1 else 1
    model.zero_grad()
    if not (loss := model(x).square().mean()).isfinite():
        raise ValueError("loss is NaN")
    loss.backward()
"""


@pytest.fixture
def hosts():
    def ip(command):
        return subprocess.run(["ip", *command.split()], capture_output=True, check=False).returncode

    names = [f"dist-medoid-{os.getpid()}-{index}" for index in range(2)]
    with ExitStack() as cleanup:
        for name in names:
            if not shutil.which("ip") or ip(f"netns add {name}"):
                pytest.skip("it takes root and iproute2 to make network namespaces")
            cleanup.callback(ip, f"netns delete {name}")
        assert ip(f"-n {names[0]} link add eth0 type veth peer name eth0 netns {names[1]}") == 0
        for index, name in enumerate(names, 1):
            for change in (
                f"address add 10.0.0.{index}/24 dev eth0",
                "link set eth0 up",
                "link set lo up",
            ):
                assert ip(f"-n {name} {change}") == 0
        yield [["ip", "netns", "exec", name] for name in names]


def last_words(hosts, folders, flags=()):
    job = {"WORLD_SIZE": "2", "MASTER_ADDR": "10.0.0.1", "MASTER_PORT": "29500"}
    job = os.environ | job | {"GLOO_SOCKET_IFNAME": "eth0"}
    command = [sys.executable, "-m", "dist_medoid", "run", *flags, "--", sys.executable, "-c", JOB]
    with ExitStack() as stack:
        prefixes = []
        for rank, (host, folder) in enumerate(zip(hosts, folders, strict=True)):
            folder.mkdir(exist_ok=True)
            own = job | {"RANK": str(rank), "DIST_MEDOID_HOST": f"node{rank}"}
            prefix = subprocess.Popen(
                [*host, *command], cwd=folder, env=own, stderr=subprocess.PIPE, text=True
            )
            prefixes.append(stack.enter_context(prefix))
        printed = [prefix.communicate()[1].splitlines() for prefix in prefixes]
    assert [prefix.returncode for prefix in prefixes] == [1, 1]
    return ["\n".join(line for line in own if line.startswith("dist-medoid: ")) for own in printed]


FAILED = "the job failed at step 10. Rank 1 on node1 went first: ValueError: loss is NaN"


def test_with_no_shared_folder_each_tells_of_its_own_ranks_and_says_so(hosts, tmp_path):
    first, second = last_words(hosts, [tmp_path / "a", tmp_path / "b"])
    assert FAILED in second
    assert "the model's output was not finite" in second
    assert "can't tell which rank went first. It may be among rank 1." in first
    assert "Nothing is known here of rank 1." in first
    assert not list(tmp_path.glob("*/.dist-medoid"))


@pytest.mark.parametrize(
    "flags", slow_except([("--incidents=kept",), ("--seed=0",)], ("--incidents=kept",))
)
def test_with_a_shared_folder_each_tells_of_all(hosts, tmp_path, capsys, flags):
    for said in last_words(hosts, [tmp_path] * 2, [flags]):
        assert FAILED in said
        assert "step 8: rank 1 on node1: gradient " in said
    assert not list(tmp_path.glob("*/records/*"))
    if "kept" in flags:
        assert cli("incidents", tmp_path / "kept") == 0
        assert capsys.readouterr().out.count("step 8: rank 1 on node1") == 1
