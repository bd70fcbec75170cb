"""The float64 definitions, which the doctor ships, and what the tests add to them."""

import math

import numpy as np
import torch

from dist_medoid._app.doctor.reference import (
    RULES,
    ReferenceCenteredClipping,
    aggregate,
    as_float64,
    distances,
)

__all__ = ["RULES", "Guard", "ReferenceCenteredClipping", "aggregate", "as_float64", "distances"]


def lower_quantile(values, level=0.5):
    values = sorted(values)
    return values[int(level * (len(values) - 1))]


def fences(past, reach=3):
    if not (by_chunk := [[s[c] for s in past if c in s] for c in set().union(*past)]):
        return 0, 0
    low, high = (
        math.log(lower_quantile(lower_quantile(own, level) for own in by_chunk))
        for level in (0.25, 0.75)
    )
    return math.exp(low - reach * (high - low)), math.exp(high + reach * (high - low))


class Guard:
    """`guard` or `guard-strict` on one bucket, while no chunk is a suspect."""

    def __init__(self, rule, first_slack=2):
        self.strict, self.first_slack = rule == "guard-strict", first_slack
        self.norms, self.errors = [], []  # for each step, by chunk
        self.highest_error = 0

    def strict_limit(self, norms):
        medians = [lower_quantile(step.values()) for step in self.norms[-100:] if step]
        return 1.5 * min(lower_quantile(norms.values()), 2 * lower_quantile(medians or [math.inf]))

    def by_norm(self, norms):
        past = [step for step in self.norms[-100:] if step]
        slack = max(self.first_slack / math.sqrt(len(past) + 1), 1)
        past = past or [{0: lower_quantile(norms.values())}]
        by_chunk = [[step[c] for step in past if c in step] for c in set().union(*past)]
        common, high, highest = (
            lower_quantile(lower_quantile(own, level) for own in by_chunk)
            for level in (0.5, 0.95, 1)
        )
        return 3 * slack * max(common, high * min(1, 3 * high / highest) ** 2)

    def factor(self, chunk, norms, errors, has_passed):
        norm = norms[chunk]
        if self.strict:
            return min(1, self.strict_limit(norms) / norm) ** 2
        recent = list(zip(self.norms, self.errors, strict=True))[-20:] or [(norms, errors)]
        typical = lower_quantile(value for step, _ in recent for value in step.values())
        by_step = [{c: n[c] / e[c] for c in n if c in e} for n, e in recent]
        gains = [gain for step in by_step for gain in step.values()]
        is_easy = False
        if gains and chunk in errors:
            usual_error = lower_quantile(value for _, step in recent for value in step.values())
            is_easy = errors[chunk] < min(fences(self.errors[-20:])[0], 2 / 3 * usual_error)
            is_easy &= norm > typical
            ceiling = 4 * (self.highest_error or lower_quantile(errors.values()))
            ceiling = max(ceiling, fences(self.errors[-20:])[1])
            spread = fences(by_step)[1] / lower_quantile(gains)
            room = 4 if len(self.norms) < 3 else min(max(spread, 3), 4)
            if has_passed and self.norms and not is_easy:
                room = min(max(fences(by_step, reach=6)[1] / lower_quantile(gains), room), 16)
            error = errors[chunk] * min(1, ceiling / errors[chunk]) ** 3
            explained = room * lower_quantile(gains) * error
        else:
            explained = self.by_norm(norms)
        others = 2 * lower_quantile(norms.values(), 0.25) if len(norms) > 1 else 0
        limit = 2 / 3 * explained if is_easy else max(explained, 1.5 * typical, others)
        return 1 if norm <= limit else min((limit / norm) ** 4, 2 * typical / norm)

    def __call__(self, gradients, clip=None, errors=(), passed=()):
        """`passed` has the chunks that were not limited in the step's last bucket."""
        points = as_float64(gradients)
        finite = np.flatnonzero(np.isfinite(points).all(1)).tolist()
        norms = {c: float(np.linalg.norm(points[c])) for c in finite if points[c].any()}
        errors = {c: float(error) for c, error in enumerate(errors) if 0 < error < math.inf}
        self.factors = {c: self.factor(c, norms, errors, c in passed) for c in norms}
        self.norms.append(norms)
        self.errors.append(errors)
        if recent := [error for step in self.errors[-20:] for error in step.values()]:
            self.highest_error = max(self.highest_error, lower_quantile(recent))
        result = sum(self.factors.get(chunk, 1) * points[chunk] for chunk in finite) / len(finite)
        return aggregate(torch.from_numpy(result[None]), "mean", clip)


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
