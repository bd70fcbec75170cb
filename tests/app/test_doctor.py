"""`dist-medoid doctor`. test_slurm.py sends it through `submit`."""

import os
import re
from unittest import mock

import pytest

from dist_medoid._app.doctor import rules
from dist_medoid._app.doctor.devices import Reading, judge
from dist_medoid._rules.names import RULE_OPTIONS

from helpers import cli, shell
from ranks import on_ranks


def test_one_device_passes_with_a_figure_for_every_rule():
    printed = shell(
        "dist-medoid", "doctor", "--device=cpu", env=os.environ | {"OMP_NUM_THREADS": "1"}
    ).stdout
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


def test_unlike_devices_may_round_differently_and_a_tie_blames_none():
    a100, h100 = Reading("A100", 1e-7, ("a",) * 10), Reading("H100", 1e-7, ("h",) * 10)
    assert judge([a100, a100, h100]) == judge([a100, Reading("A100", 1e-7, ("b",) * 10)]) == {}
    assert list(judge([a100, h100, Reading("H100", float("nan"), h100.digests)])) == [2]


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
