"""The monitor says what it is not watching, and none of its own failures reaches the job."""

import os
import resource
from unittest import mock

import pytest
import torch
import torch.distributed as dist

import dist_medoid
from dist_medoid._config import Config
from dist_medoid._exchanges.socket_wire import open_wire
from dist_medoid._model.info import ModelInfo
from dist_medoid._monitor.detectors import DETECTORS
from dist_medoid._monitor.monitor import Monitor

from healthy import MODELS
from helpers import cli
from jobs import Job, Net, hook_layer, logged_incidents, wrap
from ranks import Given, on_ranks
from warning_filters import filtered

NAMES = [kind.name for kind in DETECTORS]


def covered(_rank, adapter, rule, options):
    with filtered("always") as said:
        job = Job(adapter).start(rule, **options)
    coverage = job.run(6).handle.coverage
    return coverage, [str(warning.message) for warning in said] + [text for _, text in job.said]


@pytest.mark.parametrize(
    ("adapter", "rule", "options", "off", "notices"),
    [
        ("ddp", "guard", {"audit_every": 3}, "recomputation folder", 0),
        ("ddp", "medoid", {}, "errors causes recomputation audits folder", 0),
        ("ddp", "mean", {}, " ".join([*NAMES, "folder"]), 0),
        ("fsdp", "guard", {"on_drift": "raise"}, "causes recomputation audits drift folder", 1),
        (
            "ddp",
            "guard",
            {"audit_every": 3, "skip_checks": ["stalls", "audits"]},
            "recomputation audits stalls folder",
            0,
        ),
    ],
)
def test_each_check_is_on_or_says_why_not(adapter, rule, options, off, notices):
    coverage, said = on_ranks(covered, 3, adapter, rule, options)[0]
    assert list(coverage) == [*NAMES, "folder"]
    assert [name for name, text in coverage.items() if text.startswith("off: ")] == off.split()
    assert all(
        text.startswith(("on", "off: ")) and text.endswith(".") for text in coverage.values()
    )
    assert len(said) == notices


@pytest.mark.parametrize(
    ("names", "message"), [(["stall"], "did you mean 'stalls'"), ("stalls", "a list of names")]
)
def test_a_check_that_does_not_exist_cannot_be_skipped(names, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dist_medoid.chunked(Net(), 4, skip_checks=names)


def failing(rank, name, part, method, bad_rank):
    os.environ.pop("DIST_MEDOID_STRICT", None)
    plain_bits, kind = Job().start(on_suspect="ignore").run(8).bits(), DETECTORS[NAMES.index(name)]
    mock.patch("dist_medoid._monitor.checks._PAUSE", 3).start()
    job = Job().start(audit_every=4, on_suspect="ignore").run(1)
    with (
        mock.patch.object(getattr(kind, part), method, side_effect=MemoryError("no luck"))
        if rank == bad_rank
        else mock.patch.dict({})
    ):
        job.run(1)
    paused = job.run(1).handle.coverage[name]
    return job.run(5).bits() == plain_bits, paused, job.handle.coverage[name], job.said


@pytest.mark.parametrize(
    ("name", "part", "method", "rank"),
    [
        ("repeats", "probe", "before_forward", 2),
        ("divergence", "probe", "figures", 1),
        ("stragglers", "analysis", "update", 0),
        ("drift", "probe", "after_optimizer_step", 1),
    ],
)
def test_a_detector_that_fails_on_one_rank_pauses_on_all_and_says_so(name, part, method, rank):
    results = on_ranks(failing, 3, name, part, method, rank)
    for same_bits, paused, later, _ in results:
        assert same_bits
        assert later[:2] == "on"
        assert f"after an error: on rank {rank}, MemoryError: no luck." in paused
    assert [len(said) for *_, said in results] == [1, 0, 0]


def one_rank_loads(rank, after):
    def start():
        return Job(ddp_options={"bucket_cap_mb": 1e-3}).start(audit_every=5, on_suspect="ignore")

    state, job = start().run(7).handle.state_dict(), start().run(after)
    if rank == 1:
        job.handle.load_state_dict(state)
    return job.run(6).handle.steps, [text for _, text in job.said]


@pytest.mark.parametrize("after", [0, 2])
def test_a_state_that_one_rank_alone_has_loaded_is_shared_and_told_of(after):
    (steps, (said,)), *others = on_ranks(one_rank_loads, 3, after)
    assert steps == 13
    assert others == [(13, [])] * 2
    assert said.startswith("the ranks' handles differ: rank 1 is at step ")


def sees_no_error(_rank):
    model = Given([3])
    handle = dist_medoid.attach(model := wrap(model, "ddp"), "guard", on_suspect="ignore")
    with filtered("always") as said:
        for _ in range(25):
            model(torch.rand(3) + 1).backward()
    return handle.coverage["errors"][:4], [
        "only the gradients' norms" in str(w.message) for w in said
    ]


def test_a_guard_that_sees_no_error_says_so_once():
    assert on_ranks(sees_no_error, 2) == [("off:", [True])] * 2


def leaves_a_folder(rank, folder, how):
    model = wrap(MODELS["Iterates" if how == "none ran" else "Counter"](), "ddp")
    handle = dist_medoid.attach(model, "guard", audit_every=2, incidents=folder)
    if how == "disk full":  # no file may grow, and a new one has no room
        (folder / "incidents.jsonl").write_bytes(b"\n" * 8192)
        resource.setrlimit(resource.RLIMIT_FSIZE, (8192, resource.RLIM_INFINITY))
    for step in range(6):
        model(torch.randn(8, 8)).square().mean().mul(
            1e3 if (how, step, rank) == ("disk full", 4, 1) else 1
        ).backward()
    handle.close()


@pytest.mark.parametrize(
    ("how", "first", "audits"),
    [
        ("passed", "No incidents.", "on, and all 3 audit(s) passed, the last at step 6."),
        ("none ran", "No incidents.", "off: no audit has run. 3 could not run, since its forward"),
        ("disk full", "This record is incomplete: 1 write(s) failed", "on, and all 3 audit(s)"),
    ],
)
def test_the_reader_tells_a_pass_from_no_audit_and_from_a_full_disk(
    tmp_path, capsys, how, first, audits
):
    on_ranks(leaves_a_folder, 3, tmp_path, how, fresh=how == "disk full")
    assert cli("incidents", tmp_path, "--html") == 0
    printed = capsys.readouterr().out
    assert printed.startswith(first), printed
    assert f"\n  audits: {audits}" in printed, printed
    assert audits.split(",")[0] in (tmp_path / "incidents.html").read_text()


def escapes(rank):
    (net := Net()).add_module("a\x1b[31m", layer := net._modules.pop("head"))
    vars(net)["head"] = layer
    if rank == 2:
        hook_layer(layer, "forward", 0.01)
    dist_medoid.attach(model := wrap(net, "ddp"), "guard", audit_every=1)
    with logged_incidents() as lines:
        model(torch.randn(4, 8)).sum().backward()
    return lines


def test_the_log_spells_out_a_terminals_escapes():
    (line,) = on_ranks(escapes, 3)[0]
    assert "a\\x1b[31m" in line
    assert "\x1b" not in line


def with_no_reducer(rank):
    torch.manual_seed(0)
    net, wire = Net(), open_wire(dist.group.WORLD, torch.device("cpu"))
    weights = dict(net.named_parameters())
    config = Config(3, "mean", on_suspect="ignore", on_drift="warn", audit_every=2)
    info = ModelInfo(net, [net], list(weights), weights.copy, wire)
    monitor = Monitor(config, info, wire, [[(each, "host")] for each in range(3)])
    monitor.calls.hook([net])
    weights["head.bias"].data += rank == 1
    for _ in range(4):
        net(torch.randn(4, 8) + rank).sum().backward()
        monitor.begin_step()
        monitor.end_step()
    return [(i.kind, i.rank) for i in monitor.incidents], monitor.metrics()["dist_medoid/audits"]


def test_the_monitor_works_with_no_reducer():
    assert on_ranks(with_no_reducer, 3) == [([("drift", 1)], 2)] * 3
