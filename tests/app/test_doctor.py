"""`dist-medoid doctor`. test_slurm.py sends it through `submit`."""

import math
import os
import re
from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from dist_medoid._app.doctor import devices, rules
from dist_medoid._app.doctor.blame import judge
from dist_medoid._app.doctor.devices import Reading
from dist_medoid._rules.names import RULE_OPTIONS

from helpers import cli, shell
from ranks import on_ranks

CPU = torch.device("cpu")


def test_one_device_passes_with_a_figure_for_every_rule():
    as_in_ngc = os.environ | {"OMP_NUM_THREADS": "1", "TORCH_ALLOW_TF32_CUBLAS_OVERRIDE": "1"}
    printed = shell("dist-medoid", "doctor", "--device=cpu", env=as_in_ngc).stdout
    assert set(re.findall(r"^([\w-]+) .*\d\.\d\dx", printed, re.MULTILINE)) == set(RULE_OPTIONS)
    assert all(text in printed for text in ("torch 2.", "kernel: ", "same batch: ok", "All passed"))
    assert "FAILED" not in printed
    assert len(printed.splitlines()) < 25


def test_its_own_ranks_name_the_device_that_flips_one_low_bit(tmp_path):
    flags = [
        "--ranks=3",
        "--device=cpu",
        "--fault=bitflip:chunk=1,bit=0,rate=0.5",
        f"--out={tmp_path}",
    ]
    result = shell("dist-medoid", "doctor", *flags, code=1)
    assert re.findall(r"^FAILED: (rank \d).*usual bits", result.stdout, re.MULTILINE) == ["rank 1"]
    assert len(re.findall(r"\d\.\d\dx", result.stdout)) == len(list(rules.set_ups(3)))
    assert (tmp_path / "doctor.txt").read_text() == result.stdout
    assert "Traceback" not in result.stderr


def examined(rank, folder, fault):
    few = [("guard", rules.STOCK), ("medoid", "allgather"), ("medoid", "sharded")]
    mock.patch.object(rules, "set_ups", return_value=few).start()
    if fault == "exchange" and rank == 3:  # it delivers nothing
        mock.patch("dist_medoid._exchanges.exact.AllGather.deliver").start()
    flags = [f"--fault={fault}"] * (":" in fault)
    return cli("doctor", "--device=cpu", "--out", folder, *flags)


@pytest.mark.parametrize(
    ("ranks", "fault", "code", "ending"),
    [
        (4, "none", 0, r'Recommended: rule="guard".*exchange="(allgather|sharded)"'),
        (4, "exchange", 1, r"FAILED: medoid on allgather, rank 3: off by"),
        (2, "scale:chunk=1,factor=1.01", 1, r"FAILED: rank 1 on .* off by 1.0e-02"),
    ],
)
def test_under_the_users_launcher(tmp_path, ranks, fault, code, ending):
    assert on_ranks(examined, ranks, tmp_path, fault, backend=None) == [code] * ranks
    assert re.search(ending, (tmp_path / "doctor.txt").read_text().split("\n\n")[-1])


def reading(bits, error=1e-7, model="A100"):
    """A letter of `bits` stands for one repeat's gradient."""
    return Reading(model, error, tuple(bits))


def said_of(*readings):
    judgement = judge(readings, ["node"] * len(readings))
    return "\n".join([*(f"FAILED: {failure}" for failure in judgement.failures), *judgement.notes])


@pytest.mark.parametrize(
    ("readings", "said"),
    [
        ([reading("aaa"), reading("aaa"), reading("hhh", model="H100")], ""),
        ([reading("aaa"), reading("bbb")], ""),
        ([reading("baa")] * 3, ""),
        ([reading("aaa"), reading("nnn", math.inf)], "FAILED: rank 1 .* off by inf .*"),
        ([reading("abc", 4e-4), reading("def", 5e-4)], "2 x A100 on node: .* 5.0e-04 .*TF32.*"),
        ([reading("ttt", 4e-4)] * 2 + [reading("aaa")], "2 x A100 .*TF32.*"),
        ([reading("ttt", 4e-4)] + [reading("vvv", model="V100")] * 2, "1 x A100 .*TF32.*"),
        (
            [reading("ttt", 4e-4)] * 2 + [reading("txt", 4e-4)],
            "FAILED: rank 2 .* bits in 1 of 3 .*\n2 x A100 .*TF32.*",
        ),
        ([reading("www", 0.3)] * 4, "FAILED: 4 x A100 .* suspect the software, not a device."),
        ([reading("www", 0.3)], "FAILED: 1 x A100 .* the device or the software."),
    ],
)
def test_a_device_is_blamed_only_if_it_stands_out_from_its_like(readings, said):
    assert re.fullmatch(said, said_of(*readings))


class Tf32(TorchDispatchMode):
    """Cuts the factors of float32 products to 10 bits, while torch allows that or if `forced`."""

    def __init__(self, *, forced):
        super().__init__()
        self.forced = forced

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        is_product = function.overloadpacket in (torch.ops.aten.mm, torch.ops.aten.addmm)
        is_on = self.forced or torch.backends.cuda.matmul.allow_tf32
        if is_product and is_on and arguments[-1].dtype == torch.float32:
            cut = [(x.view(torch.int32) + 0x1000 & -0x2000).view(x.dtype) for x in arguments[-2:]]
            arguments = (*arguments[:-2], *cut)
        return function(*arguments, **(options or {}))


@pytest.fixture
def tf32_allowed():
    torch.backends.cuda.matmul.allow_tf32 = True
    yield
    torch.backends.cuda.matmul.allow_tf32 = False


@pytest.mark.usefixtures("tf32_allowed")
@pytest.mark.parametrize(("forced", "said"), [(False, ""), (True, "4 x CPU .*e-04 .*TF32 does.")])
def test_tf32_is_turned_off_for_the_batch_or_else_noted(monkeypatch, forced, said):
    monkeypatch.setattr(devices, "_REPEATS", 2)
    with Tf32(forced=forced):
        taken = devices.take_reading(CPU, 0, [])
    assert re.fullmatch(said, said_of(*[taken] * 4))
    assert torch.backends.cuda.matmul.allow_tf32  # the steps are timed as the user has it


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["doctor", "--ranks=2", "--fault=nan:chunk=2"], "from 0 to 1"),
        (["submit", "doctor", "--dry-run", "--lr=1"], "unknown key 'lr'"),
    ],
)
def test_bad_options(capsys, arguments, message):
    assert cli(*arguments) == 2
    assert message in capsys.readouterr().err
