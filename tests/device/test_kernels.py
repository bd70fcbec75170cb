"""The kernels on a device: Triton's on a GPU, and on the simulated one the torch path."""

import math

import pytest
import torch

from dist_medoid._kernels import gpu, weights
from dist_medoid._kernels.distances import describe_kernel, squared_distances

import reference
from device.devices import each_kind, on_devices


def kernel_expected_on(device):
    return "Triton" if device.type == "cuda" and gpu.find_spec("triton") else "torch"


def distances(device):
    columns = 11_200_000 if device.type == "cuda" else 50_000
    for rows in [*reference.hard_rows(), torch.randn(4, columns), torch.randn(100, 5000)]:
        ours = squared_distances(rows.to(device))
        reference.assert_same_squares(ours, reference.squared_distances(rows), 2e-6)
    assert torch.equal(ours, squared_distances(rows.to(device)))
    assert describe_kernel(device) == kernel_expected_on(device)
    assert all(gpu._works.values()) or kernel_expected_on(device) == "torch"


@each_kind
def test_distances_match_float64(kind):
    on_devices(distances, 1, kind=kind, in_a_group=False)


def guards_weights(device, chunks, dtype):
    squares = torch.rand(chunks, 1, dtype=torch.float64) + 1
    squares[0], squares[-1] = 30, math.inf
    limits = torch.full((len(weights.Limits._fields),), 9.0, dtype=torch.float64)
    for strict in (False, True):
        setup, rows = (
            weights.WeightOptions(chunks, strict=strict),
            torch.randn(1, 100_003).to(dtype),
        )
        expected = weights.WeightRows(
            *weights.with_torch(weights.WeightInputs.of(squares, limits, setup))
        )
        inputs = weights.WeightInputs.of(squares.to(device), limits.to(device), setup)
        figures = weights.apply_weights_(weighed := rows.to(device), chunks, inputs)
        torch.testing.assert_close(figures.cpu(), torch.stack(expected))
        assert expected.factors[0] < 1
        share = expected.weights[0] / chunks
        torch.testing.assert_close(weighed.cpu(), (rows.double() * share).to(dtype))
    assert all(gpu._works.values()) or kernel_expected_on(device) == "torch"


@each_kind
@pytest.mark.parametrize(
    ("chunks", "dtype"), [(4, torch.float32), (8, torch.float16), (1024, torch.bfloat16)]
)
def test_a_guards_weights_match_the_plain_form(kind, chunks, dtype):
    on_devices(guards_weights, 1, chunks, dtype, kind=kind, in_a_group=False)
