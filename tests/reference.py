"""The float64 definitions, which the doctor ships, and what the kernels' tests add to them."""

import numpy as np
import torch

from dist_medoid._app.doctor.reference import (
    RULES,
    CenteredClipping,
    Guard,
    aggregate,
    as_float64,
    distances,
)

__all__ = ["RULES", "CenteredClipping", "Guard", "aggregate", "as_float64", "distances"]


def medoid_index(gradients):
    points = as_float64(gradients)
    finite = np.flatnonzero(np.isfinite(points).all(1))
    return int(finite[distances(points[finite]).sum(1).argmin()])


def squared_distances(rows):
    points = as_float64(rows)
    with np.errstate(invalid="ignore"):
        pairs = [((a - b) ** 2).sum() for i, a in enumerate(points) for b in points[i + 1 :]]
    return torch.tensor([*pairs, *(points**2).sum(1)], dtype=torch.float64)


def assert_same_squares(ours, expected, tolerance):
    """NaN and Inf both mean non-finite."""
    ours, expected = (squares.nan_to_num(np.inf, np.inf) for squares in (ours.cpu(), expected))
    torch.testing.assert_close(ours, expected, rtol=tolerance, atol=0)


def hard_rows():
    for count, columns in [(1, 1), (1, 8200), (2, 7), (3, 0), (4, 20_001), (5, 2049), (9, 600)]:
        yield torch.randn(count, columns + 3)[:, 3:]  # strided, and not aligned
    yield torch.randn(9000) * 1000 + torch.randn(4, 9000)
    yield torch.tensor([0.0, 0.1, 0.3, 0.7])[:, None].repeat(1, 9000)
    for dtype, scale in [
        *((torch.float32, scale) for scale in (1e37, 1e-22, 1e-42)),
        *((torch.float16, scale) for scale in (1e4, 1e-6)),
        (torch.bfloat16, 1e30),
        (torch.float64, 1e100),
    ]:
        yield (torch.randn(3, 700, dtype=torch.float64) * scale).to(dtype)
    for bad in (np.nan, np.inf, 3e38):
        rows = torch.randn(5, 700)
        rows[1, -1], rows[3], rows[4] = bad, rows[2], 0
        yield rows
