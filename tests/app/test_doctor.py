"""`dist-medoid doctor`. test_slurm.py sends it through `submit`."""

import math
import os
import re
import threading
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import FlopCounterMode

import dist_medoid
from dist_medoid._adapters.fsdp.reducers import ShardedGuardReducer
from dist_medoid._app.doctor import devices, examine, rules
from dist_medoid._app.doctor.devices import DeviceMeasurement, judge
from dist_medoid._app.doctor.probe import SIZES, BusyWork, KnownGradientModel
from dist_medoid._app.doctor.set_ups import STOCK, SetUp, set_ups, trials
from dist_medoid._app.trainer.ranks import Ranks
from dist_medoid._exchanges.base import Layout
from dist_medoid._exchanges.exact import AllGatherExchange
from dist_medoid._exchanges.socket_wire import SocketWire
from dist_medoid._exchanges.wire import wait_for
from dist_medoid._reducers.buffers import Buffers
from dist_medoid._rules.names import RULE_OPTIONS

from grids import slow_except
from helpers import ROOT, cli, shell
from ranks import as_on_a_gpu, on_ranks

GUARD = SetUp("guard", STOCK)
ALLGATHER, SHARDED = SetUp("medoid", "allgather"), SetUp("medoid", "sharded")
CPU = torch.device("cpu")


def test_one_device_passes_with_a_figure_for_every_rule():
    as_in_ngc = os.environ | {"OMP_NUM_THREADS": "1", "TORCH_ALLOW_TF32_CUBLAS_OVERRIDE": "1"}
    printed = shell("dist-medoid", "doctor", "--device=cpu", env=as_in_ngc).stdout
    assert set(re.findall(r"^([\w-]+) .*\d\.\d\dx", printed, re.MULTILINE)) == set(RULE_OPTIONS)
    assert all(text in printed for text in ("torch 2.", "kernel: ", "same batch: ok", "All passed"))
    assert "FAILED" not in printed
    assert len(printed.splitlines()) < 25


# Timing the real model took most of a minute. The test above does that, on one rank.
NARROW_TIMER = f"""
import runpy
runpy.run_path({str(ROOT / "tests/startup/sitecustomize.py")!r})
from dist_medoid._app.doctor.timing import StepTimer
StepTimer._width = property(lambda _: 16, lambda *_: None)
"""


@pytest.mark.slow
def test_its_own_ranks_name_the_device_that_flips_one_bit_now_and_then(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(NARROW_TIMER)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    flags = [
        "--ranks=3",
        "--device=cpu",
        "--fault=bitflip:chunk=1,bit=31,rate=0.5",
        f"--out={tmp_path}",
    ]
    result = shell("dist-medoid", "doctor", *flags, code=1)
    assert re.findall(r"^FAILED: (rank \d).*aten.mm.*the device", result.stdout, re.MULTILINE) == [
        "rank 1"
    ]
    assert len(re.findall(r"\d\.\d\dx", result.stdout)) == len(list(set_ups(3)))
    assert (tmp_path / "doctor.txt").read_text() == result.stdout
    assert "Traceback" not in result.stderr
    assert "too large" not in result.stderr  # of the chunks that the doctor itself spoils


def examined(rank, folder, fault):
    few = [ALLGATHER, SetUp("mean", STOCK)] if fault != "none" else [GUARD, ALLGATHER, SHARDED]
    mock.patch.object(examine, "set_ups", return_value=few).start()
    mock.patch.object(devices, "_REPEATS", 2).start()
    if fault == "exchange" and rank == 3:  # it delivers nothing
        mock.patch.object(AllGatherExchange, "deliver").start()
    flags = [f"--fault={fault}"] if ":" in fault else []
    code = cli("doctor", "--device=cpu", "--out", folder, *flags)
    threads = [path.read_text() for path in Path("/proc/self/task").glob("*/comm")]
    assert not [name for name in threads if "gloo" in name]  # they can abort an exiting Python
    return code


@pytest.mark.parametrize(
    ("ranks", "fault", "code", "ending"),
    [
        (3, "none", 0, r'Recommended: rule="guard".*exchange="(allgather|sharded)"'),
        (4, "exchange", 1, r"^FAILED: medoid on allgather \(DDP, float32\), rank 3: .* off by.*$"),
        (2, "scale:chunk=1,factor=1.01", 1, r"^FAILED: rank 1 on .* aten.mm .* off by 1%.*$"),
    ],
)
@pytest.mark.slow
def test_under_the_users_launcher(tmp_path, ranks, fault, code, ending):
    assert on_ranks(examined, ranks, tmp_path, fault, backend=None) == [code] * ranks
    assert re.search(ending, (tmp_path / "doctor.txt").read_text().split("\n\n")[-1])


class FreedSendBuffers(TorchDispatchMode):
    """A wire that reads each padded copy only after backward, and has let go of it by then.

    As under CUDA's allocator, a new tensor that rounds to the same size takes its memory.
    """

    def __init__(self):
        super().__init__()
        self.freed, self.backward_over = [], threading.Event()

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        new = function(*arguments, **(options or {}))
        if function is torch.ops.aten.new_full.default:
            for copy in self.freed:
                if -copy.nbytes // 512 == -new.nbytes // 512:
                    copy.fill_(arguments[2])
        return new

    @contextmanager
    def planted(self):
        scatter, join = SocketWire.start_scatter, SocketWire.join_background

        def start_scatter(wire, flat, rows):
            copy = flat.clone()
            if flat.nbytes % 16:
                self.freed.append(copy)

            def wait():
                self.backward_over.wait()
                wait_for(scatter(wire, copy, rows))

            return [SimpleNamespace(wait=wait)]

        def join_background(wire):
            self.freed.clear()
            self.backward_over.set()
            join(wire)
            self.backward_over.clear()

        patch = mock.patch.multiple
        with patch(SocketWire, start_scatter=start_scatter, join_background=join_background), self:
            yield


def followed_by(owner, name, fault):
    """Patch a method so that `fault` is called after it, with the same arguments."""
    method = getattr(owner, name)

    def faulty(*arguments):
        result = method(*arguments)
        fault(*arguments)
        return result

    return mock.patch.object(owner, name, faulty)


def scaled_result(factor, dtype):
    def fault(_exchange, buckets, *_):
        for bucket in buckets:
            bucket[0] *= factor if bucket.dtype == dtype else 1

    return followed_by(AllGatherExchange, "deliver", fault)


def one_value_lost():
    return followed_by(
        AllGatherExchange, "deliver", lambda _, buckets, *__: buckets[0][0, -1].zero_()
    )


def loser_spoiled():
    """The huge chunk arrives doubled, which changes no choice."""

    def fault(_layout, rows):
        rows[1] *= 2 if rows[1].abs().max() > 100 else 1

    return followed_by(Layout, "pool_", fault)


def scaler_ignored():
    return mock.patch.object(rules, "attach", lambda *a, scaler, **k: dist_medoid.attach(*a, **k))


def shards_doubled():
    return followed_by(ShardedGuardReducer, "reduce", lambda _, call: call.output.mul_(2))


PLANTED = [
    (lambda: FreedSendBuffers().planted(), SHARDED, r"DDP, float32\), .* second step found NaN"),
    (partial(scaled_result, 1.01, torch.float32), ALLGATHER, r"32\), every rank: .* by 1.0e-02"),
    (partial(scaled_result, 1.01, torch.float16), ALLGATHER, r"DDP, float16\), .* is off by"),
    (one_value_lost, ALLGATHER, "first step is off by"),
    (loser_spoiled, ALLGATHER, "huge chunk measured a chunk's norm"),
    (lambda: mock.patch.object(Buffers, "broadcast"), SHARDED, "wrong chunk's buffers"),
    (lambda: mock.patch.object(Buffers, "adopt"), GUARD, "rank 1: .* wrong chunk's buffers"),
    (scaler_ignored, GUARD, r"clipped, GradScaler\), .* is off by"),
    (shards_doubled, GUARD, r"FSDP2, float32\), .* is off by"),
    (as_on_a_gpu, GUARD, "^None$"),
    (as_on_a_gpu, SHARDED, "^None$"),
]


def failure_with_fault(rank, index):
    plant, set_up, _ = PLANTED[index]
    ranks, load = Ranks.from_environment(), BusyWork(CPU, is_late=rank == 2)
    with plant():
        return rules.check(set_up, ranks, CPU, load)


@pytest.mark.parametrize("index", slow_except(range(len(PLANTED)), 1, 8, 9))
def test_it_finds_the_faults_that_are_planted_in_the_library_and_no_others(index):
    first, *others = on_ranks(failure_with_fault, 3, index)
    assert others == [first, first]
    assert re.search(PLANTED[index][2], str(first))


def test_every_trial_gives_the_library_the_gradients_that_it_is_judged_on():
    for ranks in (*range(1, 40), 64, 1024):
        for set_up in set_ups(ranks):
            tried = trials(set_up, ranks)
            assert {Layout(ranks, trial.chunks).sources - trial.sources for trial in tried} == {0}
            assert tried[0].clip is None


def test_a_late_rank_queues_its_extra_work_ahead_of_its_first_bucket():
    def products_before_a_gradient(is_late):
        probe, counts = KnownGradientModel(BusyWork(CPU, is_late=is_late)), []
        with FlopCounterMode(display=False) as counter:
            probe.layers[-1].weight.register_hook(
                lambda _: counts.append(counter.get_total_flops())
            )
            probe(torch.ones(sum(SIZES))).sum().backward()
        return counts[0]

    assert products_before_a_gradient(True) > products_before_a_gradient(False) > 0


def reading(error=1e-7, model="A100", findings=()):
    return DeviceMeasurement(model, error, findings)


def said_of(*readings):
    judgement = judge(readings, ["node"] * len(readings))
    return "\n".join([*(f"FAILED: {failure}" for failure in judgement.failures), *judgement.notes])


@pytest.mark.parametrize(
    ("readings", "said"),
    [
        ([reading(), reading(), reading(model="H100")], ""),
        ([reading(), reading(math.inf)], "FAILED: rank 1 .* off by inf .* device or the software."),
        ([reading(4e-4), reading(5e-4)], "2 x A100 on node: .* 5.0e-04 .*TF32.*"),
        ([reading(4e-4)] * 2 + [reading()], "2 x A100 .*TF32.*"),
        ([reading(4e-4)] + [reading(model="V100")] * 2, "rank 0 on node, A100: .*TF32.*"),
        (
            [reading(4e-4, findings=((2, "step 3: rank 2 is wrong."),)), reading(4e-4), reading(1)],
            "FAILED: rank 2 is wrong.\n2 x A100 .*TF32.*",
        ),
        ([reading(0.3)] * 4, "FAILED: 4 x A100 .* so suspect the software."),
    ],
)
def test_only_an_audit_blames_a_device(readings, said):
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
        taken = devices.measure_device(CPU, 1, [])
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
