"""The C passes, on every instruction set that this CPU has, against float64 and the torch path."""

import shutil
import subprocess
import sys
import threading

import pytest
import torch

from dist_medoid._kernels import native
from dist_medoid._kernels.arithmetic import blend, squared_norms
from dist_medoid._kernels.distances import describe_kernel, squared_distances
from dist_medoid._kernels.sketch import CountSketch

import reference
from grids import slow_except
from helpers import ROOT

CPU = torch.device("cpu")
BEST = native.level


@pytest.fixture(params=range(3), ids=native.LEVELS)
def level(request, monkeypatch):
    if BEST is None and not shutil.which("cc"):
        pytest.skip("installed with no C compiler")
    if request.param > BEST:
        pytest.skip("this CPU lacks it")
    monkeypatch.setattr(native, "level", request.param)
    monkeypatch.setattr(native, "_WORK_A_THREAD", 1000)
    torch.set_num_threads(3)


def with_torch(function, *arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(native, "level", None)
        return function(*arguments)


def test_distances_of_any_shape_and_of_hard_values(level):
    for rows in reference.hard_rows():
        expected = reference.squared_distances(rows)
        for ours in (squared_distances(rows), with_torch(squared_distances, rows)):
            reference.assert_same_squares(ours, expected, 1e-12)


@pytest.mark.parametrize("count", slow_except([2, 4, 7], 4))
@pytest.mark.parametrize("common", [0, 3.5, 4.2, 1e5])
def test_long_rows_lose_nothing_to_a_common_part_wherever_it_begins(level, count, common):
    rows = torch.randn(count, 300_007)
    rows[:, 50_000:] += common * torch.randn(250_007)
    for last in (rows[-1].clone(), rows[0], rows[0] * 1e30, rows[-1] / 0):
        rows[-1] = last
        expected = reference.squared_distances(rows)
        reference.assert_same_squares(squared_distances(rows), expected, 1e-12)


def test_the_norm_is_taken_before_the_scaling_and_nothing_else_is_touched(level):
    for length in (0, 1, 31, 33, 70_003):
        values = torch.randn(2, length + 2) * 1e30
        expected = values.clone()
        squares = squared_norms(values[:, 1:-1], then_times=1 / 3)
        torch.testing.assert_close(
            squares, expected[:, 1:-1].double().square().sum(1), rtol=1e-12, atol=0
        )
        expected[:, 1:-1] *= 1 / 3
        assert torch.equal(values, expected)


def test_the_blend_has_the_torch_paths_bits_even_in_place(level):
    for length in (1, 255, 257, 70_003):
        rows, weights = torch.randn(5, length), [0.3, 0, 1 / 3, 0.1, 1 / 7]
        rows[1] = torch.nan
        with_torch(blend, rows, weights, expected := torch.empty(length))
        blend(rows, weights, rows[2])
        assert torch.equal(rows[2], expected)


def test_the_sketch_is_the_torch_paths(level):
    for length in (1, 4097, 65_536, 300_001):
        sketch, values = CountSketch(CPU), torch.randn(length)
        torch.testing.assert_close(
            sketch(values, "a"), with_torch(sketch, values, "a"), rtol=0, atol=1e-12
        )


@pytest.mark.parametrize(("threads", "openmp"), [(1, True), (3, True), (3, False)])
def test_it_uses_torchs_thread_count(level, threads, openmp, monkeypatch):
    if not openmp:
        monkeypatch.setattr("dist_medoid._kernels.threads._parallel", None)
    with pytest.raises(ZeroDivisionError):
        native._share(lambda *_: 1 / 0, 9600)
    torch.set_num_threads(threads)
    barrier = threading.Barrier(threads, timeout=30)
    parts = native._share(lambda start, stop: (barrier.wait(), start, stop)[1:], 9600)
    assert parts == [(start, start + 9600 // threads) for start in range(0, 9600, 9600 // threads)]


def test_it_links_to_nothing_of_torchs_or_pythons(level):
    if not shutil.which("ldd"):
        pytest.skip("needs ldd")
    linked = subprocess.check_output(["ldd", native._library._name], text=True)
    assert not any(name in linked for name in ("libtorch", "libc10", "omp", "libpython"))


@pytest.mark.slow
def test_with_no_compiler_the_wheel_still_builds_and_uses_torch(tmp_path, monkeypatch):
    source = tmp_path / "source"
    shutil.copytree(
        ROOT / "dist_medoid", source / "dist_medoid", ignore=shutil.ignore_patterns("*.so")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    monkeypatch.setenv("CC", "no-such-compiler")
    install = [
        "install",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--target",
        tmp_path / "site",
    ]
    subprocess.run([sys.executable, "-m", "pip", *install, source], check=True)
    code = (
        "import torch, dist_medoid; from dist_medoid._kernels.distances import describe_kernel;"
        "print(dist_medoid.medoid_index(torch.tensor([[0.], [1], [9]])),"
        "describe_kernel(torch.device('cpu')))"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", code], cwd=tmp_path / "site", text=True
    )
    assert printed == f"1 {with_torch(describe_kernel, CPU)}\n"
