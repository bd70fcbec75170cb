"""The manual's own examples, for the tests that run them."""

import re

from helpers import ROOT


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text())


def write_the_study(folder):
    """The two files of docs/research.md. Returns the comparison's."""
    page = ROOT / "docs/research.md"
    (folder / "rules.py").write_text(blocks(page, "python")[0])
    (folder / "study.toml").write_text(blocks(page, "toml")[0])
    return folder / "study.toml"
