"""The tour's code, the demo, and the links between the pages."""

import re

import pytest

from helpers import ROOT, cli, output_of
from manual import blocks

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
def test_the_demo_shows_the_whole_story(tmp_path):
    printed = output_of(ROOT / "train/demo.py", 4, tmp_path)
    healthy, broken, junk, divergence, device = printed.strip().split("\n\n")
    assert healthy.endswith("bit for bit: True.\n  Incidents: 0."), printed
    stock, medoid, guard = map(int, re.findall(r"(\d+)%", broken))
    assert stock < 30, printed
    assert medoid > 80, printed
    assert guard > 80, printed
    found = re.findall(r"step (\d+): rank (\d).*the data, row (\d+)\.", junk)
    assert found == [("40", "1", "8"), ("85", "2", "21")], printed
    assert re.search(r"step 46: all ranks: .*rate rose 100x.*the weights", divergence), printed
    assert re.findall(r"step (\d+): rank (\d).*the device", device) == [("50", "3")], printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        headings = re.findall(r"(?m)^#+ (.*)", target.read_text()) if anchor else [""]
        anchors = [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
        assert anchor in anchors, f"{path}#{anchor}"
