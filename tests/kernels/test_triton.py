"""The Triton kernel, as far as a machine with no GPU can show it."""

import os
import re
import sys
import warnings
from unittest import mock

import pytest
import torch

from dist_medoid import medoid_index
from dist_medoid._kernels import gpu
from dist_medoid._kernels.distances import squared_distances, with_torch

import reference
from grids import slow_except
from helpers import ROOT, shell
from ranks import as_on_a_gpu

pytestmark = pytest.mark.skipif(gpu.find_spec("triton") is None, reason="needs Triton")


def interpreted(function):
    """In a fresh process: Triton reads the setting when it is imported."""
    path = os.pathsep.join([str(ROOT / "tests"), os.environ["PYTHONPATH"]])
    environment = os.environ | {"TRITON_INTERPRET": "1", "PYTHONPATH": path}
    return shell("python", __file__, function.__name__, env=environment).stdout.strip()


def hard_inputs(every=1):
    with as_on_a_gpu(), warnings.catch_warnings():
        warnings.filterwarnings("error", "the Triton kernel failed")
        warnings.filterwarnings("ignore", category=RuntimeWarning)  # NumPy's, of overflow
        for rows in list(reference.hard_rows())[::every]:
            ours = squared_distances(rows)
            reference.assert_same_squares(ours, reference.squared_distances(rows), 2e-6)
        rows = torch.randn(4, 20_000)
        assert torch.equal(squared_distances(rows), squared_distances(rows))
        for count in (4, 4, 5, 5):
            rows = torch.randn(count, 9000)
            rows[-1] *= 1e7
            assert medoid_index(rows) == reference.medoid_index(rows)
    return set(gpu._works.values())


def some_hard_inputs():
    return hard_inputs(every=5)


@pytest.mark.parametrize("check", slow_except([some_hard_inputs, hard_inputs], some_hard_inputs))
def test_it_matches_float64_under_the_interpreter(check):
    assert interpreted(check) == "{True}"


def failing():
    from dist_medoid._kernels import triton_distances

    rows, real = torch.randn(4, 100), triton_distances.squared_distances
    for broken in (lambda rows: real(rows) * 1.0001, mock.Mock(side_effect=RuntimeError("ptxas"))):
        gpu._works.clear()
        with as_on_a_gpu(), mock.patch.object(triton_distances, "squared_distances", broken):
            with pytest.warns(UserWarning, match="torch path takes over") as caught:
                results = [squared_distances(rows) for _ in range(2)]
            assert all(torch.equal(result, with_torch(rows)) for result in results)
            assert sum("Triton" in str(warning.message) for warning in caught) == 1
    return set(gpu._works.values())


def test_a_wrong_or_failing_kernel_gives_way_to_torch_with_one_warning():
    assert interpreted(failing) == "{False}"


@pytest.mark.parametrize(
    ("backend", "architecture", "warp", "dtype", "count"),
    slow_except(
        [
            ("cuda", 75, 32, "fp16", 4),
            ("cuda", 80, 32, "fp32", 4),
            ("cuda", 80, 32, "fp32", 1),
            ("cuda", 90, 32, "bf16", 8),
            ("cuda", 90, 32, "fp64", 2),
            ("hip", "gfx942", 64, "fp32", 4),
        ],
        ("cuda", 80, 32, "fp32", 4),
        ("hip", "gfx942", 64, "fp32", 4),
    ),
)
def test_it_compiles(backend, architecture, warp, dtype, count, tmp_path, monkeypatch):
    import triton
    from triton.backends.compiler import GPUTarget

    from dist_medoid._kernels.triton_distances import constants, distances_kernel

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    fixed = constants(count, torch.float64 if dtype == "fp64" else torch.float32)
    fixed = {"UNIT": 128 // int(dtype[2:])} | fixed
    signature = {"rows": f"*{dtype}", "tiles": "*i64", "partial_sums": "*fp64"}
    signature |= {"count": "i32", "stride": "i64", "columns": "i64"} | dict.fromkeys(
        fixed, "constexpr"
    )
    source = triton.compiler.ASTSource(
        distances_kernel, signature, fixed, {(0,): [["tt.divisibility", 16]]}
    )
    built = triton.compile(source, GPUTarget(backend, architecture, warp)).asm
    assert built["cubin" if backend == "cuda" else "hsaco"].startswith(b"\x7fELF")
    assert "atomic" not in built["ttir"]
    assert backend != "cuda" or re.search(r"ld\.global\.v[24]", built["ptx"])


def test_rows_of_any_length_take_one_of_two_variants():
    from triton.backends.compiler import GPUTarget
    from triton.compiler import make_backend
    from triton.runtime.jit import create_function_from_signature

    from dist_medoid._kernels import triton_distances

    kernel = triton_distances.distances_kernel
    backend = make_backend(GPUTarget("cuda", 80, 32))
    bind = create_function_from_signature(kernel.signature, kernel.params, backend)
    with mock.patch.object(triton_distances, "distances_kernel") as launcher:
        for stride in (16, 20, 21, 64):
            for columns in (1, 3, 4, 16):
                triton_distances.squared_distances(torch.zeros(4, stride)[:, :columns])
    launches = launcher.__getitem__.return_value.call_args_list
    assert len({str(bind(*call.args, **call.kwargs)[1]) for call in launches}) == 2


@pytest.mark.parametrize("count", [4, 40])
def test_the_torch_path_avoids_pdist_where_it_would_leave_a_gpu_idle(count):
    rows = torch.randn(count, 3000)
    with as_on_a_gpu(), mock.patch.object(torch, "pdist", wraps=torch.pdist) as pdist:
        reference.assert_same_squares(with_torch(rows), reference.squared_distances(rows), 1e-12)
    assert pdist.called == (count == 40)


if __name__ == "__main__":
    gpu.DEVICE_TYPES = ("cpu",)
    print(globals()[sys.argv[1]]())
