"""The rules as their sources define them, in plain float64 NumPy.

It shares no code with the library, so that each can check the other.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

Points = Any  # a float64 array, with a row a chunk


def as_float64(gradients: Tensor) -> Points:
    return gradients.detach().double().cpu().numpy()


def distances(points: Points) -> Points:
    return np.array([[np.linalg.norm(a - b) for b in points] for a in points])


def krum_order(points: Points, faulty: int) -> Points:
    neighbours = len(points) - faulty - 2
    scores = [
        np.sort(np.delete(row, i) ** 2)[:neighbours].sum()
        for i, row in enumerate(distances(points))
    ]
    return np.argsort(scores, kind="stable")


def geometric_median(points: Points) -> Points:
    estimate = points.mean(0)
    for _ in range(3000):
        weights = 1 / np.maximum(np.linalg.norm(points - estimate, axis=1), 1e-300)
        previous, estimate = estimate, weights @ points / weights.sum()
        if np.allclose(previous, estimate, rtol=1e-13, atol=0):
            break
    return estimate


def inlier_mean(points: Points) -> Points:
    table = distances(points)
    centre = table.sum(1).argmin()
    others = np.sort(np.delete(table[centre], centre))
    return points[table[centre] <= 3 * others[(len(others) - 1) // 2]].mean(0)


RULES: dict[str, Callable[[Points], Points]] = {
    "mean": lambda points: points.mean(0),
    "medoid": lambda points: points[distances(points).sum(1).argmin()],
    "median": lambda points: np.median(points, axis=0),
    "median-lower": lambda points: np.sort(points, axis=0)[(len(points) - 1) // 2],
    "trimmed-mean:faulty=1": lambda points: np.sort(points, axis=0)[1:-1].mean(0),
    "krum:faulty=1": lambda points: points[krum_order(points, 1)[0]],
    "multi-krum:faulty=1": lambda points: points[krum_order(points, 1)[:-1]].mean(0),
    "geometric-median": geometric_median,
    "inlier-mean": inlier_mean,
}


def aggregate(gradients: Tensor, rule: str = "medoid", clip: float | None = None) -> Tensor:
    points = as_float64(gradients)
    if rule != "mean":
        points = points[np.isfinite(points).all(1)]
    result = RULES[rule](points)
    if clip is not None:
        result = result * min(1, clip / float(np.linalg.norm(result)))
    return torch.from_numpy(result)


class ReferenceCenteredClipping:
    """Runs one round of centered clipping a step, from the last step's result."""

    def __init__(self, radius: float) -> None:
        self.radius, self.centre = radius, np.zeros(1)

    def __call__(self, gradients: Tensor, clip: float | None = None) -> Tensor:
        points = as_float64(gradients)
        moves = points[np.isfinite(points).all(1)] - self.centre
        lengths = np.linalg.norm(moves, axis=1, keepdims=True)
        self.centre = self.centre + (moves * self.radius / np.maximum(lengths, self.radius)).mean(0)
        return aggregate(torch.from_numpy(self.centre[None]), "mean", clip)
