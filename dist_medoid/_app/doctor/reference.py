"""The rules as their sources define them, in plain float64 NumPy.

It shares no code with the library, so that each can check the other.
"""

import math
from collections.abc import Callable, Collection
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


class CenteredClipping:
    """One round a step, from the last step's result."""

    def __init__(self, radius: float) -> None:
        self.radius, self.centre = radius, np.zeros(1)

    def __call__(self, gradients: Tensor, clip: float | None = None) -> Tensor:
        points = as_float64(gradients)
        moves = points[np.isfinite(points).all(1)] - self.centre
        lengths = np.linalg.norm(moves, axis=1, keepdims=True)
        self.centre = self.centre + (moves * self.radius / np.maximum(lengths, self.radius)).mean(0)
        return aggregate(torch.from_numpy(self.centre[None]), "mean", clip)


def lower_quantile(values: Collection[float], level: float) -> float:
    return sorted(values)[int(level * (len(values) - 1))]


class Guard:
    """`guard` or `guard-strict` on one bucket, while no chunk is a suspect."""

    def __init__(self, rule: str, first_slack: float = 2) -> None:
        self.strict, self.first_slack = rule == "guard-strict", first_slack
        self.steps: list[dict[int, float]] = []

    def limit(self, norms: dict[int, float]) -> float:
        past, now = self.steps[-100:], lower_quantile(norms.values(), 0.5)
        slack = max(self.first_slack / math.sqrt(len(past) + 1), 1)
        if not any(past):
            return 1.5 * now if self.strict else 3 * slack * now
        if self.strict:
            medians = [lower_quantile(step.values(), 0.5) for step in past if step]
            return 1.5 * min(now, 2 * lower_quantile(medians, 0.5))
        by_chunk = [[step[c] for step in past if c in step] for c in set().union(*past)]
        common, high, highest = (
            lower_quantile([lower_quantile(own, level) for own in by_chunk], 0.5)
            for level in (0.5, 0.95, 1)
        )
        return 3 * slack * max(common, high * min(1, 3 * high / highest) ** 2)

    def __call__(self, gradients: Tensor, clip: float | None = None) -> Tensor:
        points = as_float64(gradients)
        finite = np.flatnonzero(np.isfinite(points).all(1))
        norms = {
            int(chunk): float(np.linalg.norm(points[chunk]))
            for chunk in finite
            if points[chunk].any()
        }
        self.factors = {c: min(1, self.limit(norms) / norm) ** 2 for c, norm in norms.items()}
        self.steps.append(norms)
        result = sum(self.factors.get(int(chunk), 1) * points[chunk] for chunk in finite) / len(
            finite
        )
        return torch.from_numpy(result * min(1, (clip or math.inf) / float(np.linalg.norm(result))))
