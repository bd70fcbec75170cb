"""Imports point one way."""

import ast
from importlib.util import resolve_name

import pytest

from helpers import ROOT

# A part may import those on later lines.
LIBRARY = [
    "integrations",
    "_attach",
    "_adapters",
    "_reducers",
    "_monitor",
    "_replay _record",
    "_stalls",
    "_model",
    "_config",
    "_exchanges",
    "_rules",
    "_kernels",
    "theory _compat _incident _inject _moved _references _version",
    "_files _notices _stacks",
    "_text",
]
APPLICATION = [
    "cli",
    "launch",
    "doctor",
    "experiments",
    "trainer",
    "records",
    "data incidents",
    "console locks schema user_code",
    "files",
    "errors",
]
LAYERS = [
    ["__main__", "experiments"],
    *([f"_app.{name}" for name in line.split()] for line in APPLICATION),
    ["_app", "__init__"],
    *(line.split() for line in LIBRARY),
]
DEPTHS = {part: depth for depth, layer in enumerate(LAYERS) for part in layer}


def part_of(module):
    names = module.split(".")[1:] or ["__init__"]
    return ".".join(names[:2]).removesuffix(".__init__") if names[0] == "_app" else names[0]


def upward_imports(module, source):
    package, targets = module.rpartition(".")[0], []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            targets += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            targets += [f"{base}.{alias.name}" for alias in node.names]
    own = part_of(module)
    parts = {part_of(target) for target in targets if target.partition(".")[0] == "dist_medoid"}
    return sorted(part for part in parts - {own} if DEPTHS.get(part, -1) <= DEPTHS[own])


def test_every_import_points_down():
    found = {}
    for path in (ROOT / "dist_medoid").rglob("*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        assert part_of(module) in DEPTHS, f"give {module} a place in the layers"
        found[module] = upward_imports(module, path.read_text())
    assert len(found) > 50
    assert {module: parts for module, parts in found.items() if parts} == {}


@pytest.mark.parametrize(
    ("module", "source", "part"),
    [
        ("_app.experiments.plan", "def f():\n from ..launch.cluster import Cluster", "_app.launch"),
        ("_kernels.sketch", "from .. import _rules", "_rules"),
        ("_adapters.handle", "import dist_medoid._app.errors", "_app.errors"),
        ("_monitor.health", "from .._reducers.context import StepContext", "_reducers"),
    ],
)
def test_the_check_finds_an_import_that_points_up(module, source, part):
    assert upward_imports(f"dist_medoid.{module}", source) == [part]
