"""The tour's code, the demo, and the links between the pages."""

import re
import runpy
from functools import partial
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import dist_medoid
from dist_medoid._monitor.detectors import DETECTORS

from helpers import ROOT, cli, output_of
from manual import blocks
from ranks import on_ranks
from watched import watched

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md")), ROOT / "benchmarks/README.md"]


def test_the_tour_prints_what_it_says(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("DIST_MEDOID_HOST", "my-host")
    tour, script = ROOT / "docs/tour.md", tmp_path / "tour.py"
    script.write_text("".join(blocks(tour, "python")))
    printed = output_of(script, 4, tmp_path)
    capsys.readouterr()
    assert cli("incidents", tmp_path / "runs/tour", "--html") == 0
    printed += capsys.readouterr().out
    promised = [block.strip() for block in blocks(tour, "text")]
    assert len(promised) == 4, printed
    assert [line for line in promised if line not in printed] == [], printed


@pytest.mark.slow
def test_in_the_demo_the_medoid_beats_sgd_under_a_heavy_tail(capsys):
    runpy.run_path(str(ROOT / "train/demo.py"), run_name="__main__")
    sgd, clipped, medoid, both, tail = map(float, re.findall(r"\d+\.\d+", capsys.readouterr().out))
    assert max(clipped, medoid, both) < sgd / 5
    assert 0.7 < tail < 1.3


@pytest.mark.parametrize("page", ["README.md", "docs/crashes.md"])
def test_the_verdict_that_a_page_shows_is_the_demos(page, demos_verdict):
    assert demos_verdict in blocks(ROOT / page, "text")[0]


@pytest.fixture(scope="module")
def demos_verdict(tmp_path_factory):
    job = partial(runpy.run_path, str(ROOT / "train/demo_crash.py"), run_name="__main__")
    (line,) = watched(tmp_path_factory.mktemp("crash"), partial(in_the_given_group, job)).last
    return re.sub(r"on \S+ went", "on my-host went", line)


def in_the_given_group(job):
    with mock.patch("torch.distributed.init_process_group"):
        job()


def with_an_empty_batch(_rank, source):
    exec(source, example := {})
    with mock.patch("dist_medoid._monitor.checks.DETECTORS", (example["EMPTY"], *DETECTORS)):
        model = DistributedDataParallel(nn.Linear(2, 2))
        handle = dist_medoid.attach(model, "guard", on_suspect="ignore")
        for step in (1, 2, 3):
            model(torch.ones(0 if (step, dist.get_rank()) == (2, 1) else 4, 2)).sum().backward()
        return [(each.step, each.rank) for each in handle.incidents], handle.coverage["empty"]


def test_the_architectures_detector_works():
    (source,) = blocks(ROOT / "docs/architecture.md", "python")
    assert on_ranks(with_an_empty_batch, 2, source)[0] == (
        [(2, 1)],
        "on, and has checked 3 step(s).",
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        headings = re.findall(r"(?m)^#+ (.*)", target.read_text()) if anchor else [""]
        anchors = [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
        assert anchor in anchors, f"{path}#{anchor}"
