"""The rules as their sources define them, in plain float64 NumPy."""

import numpy as np
import torch


def as_float64(gradients):
    return gradients.detach().double().cpu().numpy()


def distances(points):
    return np.array([[np.linalg.norm(a - b) for b in points] for a in points])


def medoid_index(gradients):
    points = as_float64(gradients)
    finite = np.flatnonzero(np.isfinite(points).all(1))
    return int(finite[distances(points[finite]).sum(1).argmin()])


def krum_order(points, faulty):
    neighbours = len(points) - faulty - 2
    scores = [
        np.sort(np.delete(row, i) ** 2)[:neighbours].sum()
        for i, row in enumerate(distances(points))
    ]
    return np.argsort(scores, kind="stable")


def geometric_median(points):
    estimate = points.mean(0)
    for _ in range(3000):
        weights = 1 / np.maximum(np.linalg.norm(points - estimate, axis=1), 1e-300)
        previous, estimate = estimate, weights @ points / weights.sum()
        if np.allclose(previous, estimate, rtol=1e-13, atol=0):
            break
    return estimate


def inlier_mean(points):
    table = distances(points)
    centre = table.sum(1).argmin()
    others = np.sort(np.delete(table[centre], centre))
    return points[table[centre] <= 3 * others[(len(others) - 1) // 2]].mean(0)


RULES = {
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


def aggregate(gradients, rule="medoid", clip=None):
    points = as_float64(gradients)
    if rule != "mean":
        points = points[np.isfinite(points).all(1)]
    result = RULES[rule](points)
    if clip is not None:
        result = result * min(1, clip / np.linalg.norm(result))
    return torch.from_numpy(result)


def lower_quantile(values, level):
    return sorted(values)[int(level * (len(values) - 1))]


class Guard:
    """`guard` or `guard-strict` on one bucket, while no chunk is a suspect."""

    def __init__(self, rule, first_slack=2):
        self.strict, self.first_slack, self.steps = rule == "guard-strict", first_slack, []

    def limit(self, norms):
        past, now = self.steps[-100:], lower_quantile(norms.values(), 0.5)
        slack = max(self.first_slack / (len(past) + 1) ** 0.5, 1)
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

    def __call__(self, gradients, clip=None):
        points = as_float64(gradients)
        finite = np.flatnonzero(np.isfinite(points).all(1))
        norms = {chunk: np.linalg.norm(points[chunk]) for chunk in finite if points[chunk].any()}
        self.factors = {c: min(1, self.limit(norms) / norm) ** 2 for c, norm in norms.items()}
        self.steps.append(norms)
        result = sum(self.factors.get(chunk, 1) * points[chunk] for chunk in finite) / len(finite)
        return torch.from_numpy(result * min(1, (clip or np.inf) / np.linalg.norm(result)))
