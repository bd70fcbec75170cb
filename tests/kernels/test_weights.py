"""The guards' kernel: its C and Triton forms against its torch form, on seeded random steps."""

import math
import os
import random
import re
import sys
from unittest import mock

import pytest
import torch

from dist_medoid._kernels import gpu, native, weights
from dist_medoid._kernels.weights import Limits, WeightInputs, WeightOptions, WeightRows

from grids import slow_except
from helpers import ROOT, shell
from ranks import as_on_a_gpu
from warning_filters import filtered

needs_triton = pytest.mark.skipif(gpu.find_spec("triton") is None, reason="needs Triton")
SHAPES = [(1, 1, 1), (2, 1, 1), (4, 1, 1), (9, 1, 1), (1, 5, 1), (2, 3, 1), (6, 1, 2)]


def random_step(draw):
    def number(*odd):
        return draw.choice(odd) if draw.random() < 0.2 else draw.lognormvariate(0, 2)

    ranks, turns, pooled = draw.choice(SHAPES)
    setup = WeightOptions(
        ranks, turns, pooled, draw.randrange(ranks), *(draw.random() < 0.3 for _ in "abcd")
    )
    setup = setup._replace(applies=draw.random() < 0.9)
    gathered = [
        [
            *(number(0, math.nan, math.inf, 1e305, 1e60, weights.ABSENT) for _ in range(turns)),
            *(number(0, math.nan, math.inf) for _ in range(turns)),
            draw.choice([1, 4]),
        ]
        for _ in range(ranks)
    ]
    limits = [number(0, math.nan), *(number(0.1, 1e9) for _ in Limits._fields[1:])]
    before = [[number(math.nan, *[1] * 5) for _ in range(setup.chunks)]] * len(WeightRows._fields)
    flags = [draw.randrange(16) * (draw.random() < 0.3) for _ in range(setup.chunks)]
    gathered, limits, before = (
        torch.tensor(values, dtype=torch.float64) for values in (gathered, limits, before)
    )
    return WeightInputs(gathered, limits, torch.tensor(flags, dtype=torch.int32), before, setup)


def agrees_with_torch(steps):
    draw, seen = random.Random(0), set()
    for _ in range(steps):
        inputs, divisor = random_step(draw), draw.choice([1, 3])
        setup, dtype = inputs.setup, draw.choice([torch.float32, torch.float16, torch.float64])
        rows = torch.randn(setup.turns, 2104).to(dtype)[:, : draw.choice([0, 7, 2096])]
        expected = weights.with_torch(inputs)
        own = WeightRows(*expected).weights[setup.rank // setup.pooled :: setup.ranks]
        own = (own if setup.applies else torch.ones_like(own)) / divisor
        total = own @ rows.double()
        rows[own == 0] = math.nan  # which a weight of 0 must hide
        figures = weights.apply_weights_(rows, divisor, inputs)
        torch.testing.assert_close(figures, expected, rtol=1e-12, atol=1e-300, equal_nan=True)
        torch.testing.assert_close(rows[0], total.to(dtype), equal_nan=True)
        seen |= {"discarded" if w != w else "limited" if w < 1 / 3 else "whole" for w in own}
    return sorted(seen)


@pytest.mark.skipif(native.level is None, reason="needs the C kernel")
def test_the_c_form():
    with mock.patch.object(native, "weights", wraps=native.weights) as kernel:
        assert agrees_with_torch(1000) == ["discarded", "limited", "whole"]
    assert kernel.call_count == 1000


@needs_triton
@pytest.mark.parametrize(("tile", "steps"), slow_except([(4, 25), (4, 120), (16, 120)], (4, 25)))
def test_the_triton_form_under_the_interpreter(tile, steps):
    """A tile of 16 holds all chunks, and one of 4 does not."""
    path = os.pathsep.join([str(ROOT / "tests"), os.environ["PYTHONPATH"]])
    environment = os.environ | {"TRITON_INTERPRET": "1", "PYTHONPATH": path}
    printed = shell("python", __file__, tile, steps, env=environment).stdout
    assert printed.split() == ["discarded", "limited", "whole", "True"]


@needs_triton
@pytest.mark.parametrize(
    ("target", "dtype", "chunks"),
    slow_except(
        [
            (("cuda", 75, 32), "fp16", 2),
            (("cuda", 90, 32), "bf16", 256),
            (("cuda", 90, 32), "bf16", 100_000),
            (("hip", "gfx942", 64), "fp32", 8),
            (("hip", "gfx942", 64), "fp32", 4096),
        ],
        (("cuda", 90, 32), "bf16", 256),
    ),
)
def test_it_compiles_to_little_code_with_no_spills(target, dtype, chunks, tmp_path, monkeypatch):
    import triton
    from triton.backends.compiler import GPUTarget

    from dist_medoid._kernels.triton_weights import launches, options, weights_kernel

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    for constants in launches(chunks, torch.float32):
        fixed = {"UNIT": 128 // int(dtype[2:])} | constants
        types = dict.fromkeys(["gathered", "limits", "before", "figures"], "*fp64")
        types |= {"rows": f"*{dtype}", "flags": "*i32", "stride": "i64", "columns": "i64"}
        types |= dict.fromkeys(fixed, "constexpr")
        signature = {name: types.get(name, "i32") for name in weights_kernel.arg_names}
        aligned = {(0,): [["tt.divisibility", 16]]}
        source = triton.compiler.ASTSource(weights_kernel, signature, fixed, aligned)
        built = triton.compile(
            source, GPUTarget(*target), options(for_nvidia=target[0] == "cuda")
        ).asm
        binary = built["cubin" if target[0] == "cuda" else "hsaco"]
        assert binary.startswith(b"\x7fELF")
        assert len(binary) < 200_000
        if target[0] == "hip":
            assert re.findall(r"private_segment_fixed_size: +(\d+)", built["amdgcn"]) == ["0"]
            continue
        (tmp_path / "cubin").write_bytes(binary)
        usage = shell(triton.knobs.nvidia.cuobjdump.path, "-res-usage", tmp_path / "cubin").stdout
        assert re.findall(r"STACK:(\d+)", usage) == ["0"]  # where spilled registers go
        assert ("st.global.v4" in built["ptx"]) == fixed["APPLIES"]
        assert "fma.rn.f32" not in built["ptx"]


if __name__ == "__main__":
    from dist_medoid._kernels import triton_weights

    gpu.DEVICE_TYPES, triton_weights.TILE = ("cpu",), int(sys.argv[1])
    with as_on_a_gpu(), filtered("ignore", category=RuntimeWarning):
        print(*agrees_with_torch(int(sys.argv[2])), *set(gpu._works.values()))
