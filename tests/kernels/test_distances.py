import pytest
import torch
from torch.profiler import ProfilerActivity, profile

from dist_medoid._kernels.distances import squared_distances, unpack

import reference


def worst_error(rows):
    ours, _ = unpack(squared_distances(rows), len(rows))
    exact = torch.from_numpy(reference.distances(reference.as_float64(rows)))
    return ((ours - exact).abs() / exact.clamp(min=1e-300)).max()


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(lambda n: torch.randn(4, n), marks=pytest.mark.slow),
        lambda n: torch.randn(n) * 1000 + torch.randn(4, n),
        lambda n: torch.tensor([0.0, 0.1, 0.3, 0.7])[:, None].expand(4, n),
    ],
    ids=["independent", "large common part", "constant"],
)
def test_relative_error_is_under_a_millionth_at_11m_values(make):
    assert worst_error(make(11_200_000)) < 1e-6


@pytest.mark.parametrize("columns", [1, 5, 32_769, 100_000])
@pytest.mark.parametrize(
    ("dtype", "scale"),
    [
        (torch.float32, 1e37),
        (torch.float32, 1e-22),
        (torch.float32, 1e-42),
        (torch.float16, 1e4),
        (torch.float16, 1e-6),
        (torch.bfloat16, 1e30),
        (torch.float64, 1e100),
    ],
)
def test_squares_beyond_the_dtypes_range(columns, dtype, scale):
    assert worst_error((torch.randn(5, columns, dtype=torch.float64) * scale).to(dtype)) < 1e-6


def test_squares_add_up_over_slices():
    rows = torch.randn(4, 1000)
    parts = sum(squared_distances(part) for part in rows.split([0, 1, 499, 500], dim=1))
    torch.testing.assert_close(parts, squared_distances(rows), rtol=1e-12, atol=0)
    torch.testing.assert_close(unpack(parts, 4)[1], rows.double().norm(dim=1))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float64])
def test_no_temporary_is_as_large_as_one_gradient(dtype):
    rows = torch.randn(8, 1_000_000, dtype=dtype)
    torch.set_num_threads(1)  # the profiler sees no other thread's allocations
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        squared_distances(rows)
    assert 0 < max(event.cpu_memory_usage for event in profiler.events()) < rows[0].nbytes
