"""The paper's bounds, as numbers.

They assume that each sample's gradient noise is symmetric and independent, with
E|noise|^p <= sigma^p for some p in (1, 2]. The bounds are loose: they show how things scale, and
are no tuning guide.
"""

import math
from typing import NamedTuple

__all__ = ["clipped_schedule", "known_horizon_step", "min_chunks", "second_moment_bound"]


class ClippedSchedule(NamedTuple):
    """The `clip` and the constant `step_size` that `clipped_schedule` prescribes."""

    clip: float
    step_size: float


def min_chunks(*, p: float, gamma: float, theta: float) -> int:
    """Compute the smallest M above 2 / (p theta gamma), for which the medoid has a variance.

    Args:
        p: The order of the noise's finite moment, in (1, 2].
        gamma: A free parameter of the proof, in (0, 1/2).
        theta: A free parameter of the proof, in (0, 1).

    >>> min_chunks(p=1.5, gamma=0.4, theta=0.5)
    7
    """
    _check_moment(p)
    _check_between(0, 0.5, gamma=gamma)
    _check_between(0, 1, theta=theta)
    return math.floor(round(2 / (p * theta * gamma), 9)) + 1  # rounded, so that 10 isn't 9.999...


def second_moment_bound(
    *,
    p: float,
    gamma: float,
    theta: float,
    sigma: float,
    chunk_size: int,
    chunks: int | None = None,
) -> float:
    """Bound the second moment of the medoid's noise.

    Args:
        p, gamma, theta: As for `min_chunks`.
        sigma: The scale of one sample's noise.
        chunk_size: R, the samples in a chunk.
        chunks: M, which is at least `min_chunks`, and by default is that.

    Returns:
        A bound on E|medoid's noise|^2, which is inf if it overflows.
    """
    fewest = min_chunks(p=p, gamma=gamma, theta=theta)
    chunks = fewest if chunks is None else chunks
    _check_between(0, math.inf, sigma=sigma, chunk_size=chunk_size)
    if chunks < fewest:
        raise ValueError(f"the bound needs at least {fewest} chunks, not {chunks}")
    spread = ((3 - 2 * gamma) * chunks + 3) / ((1 - 2 * gamma) * chunks)
    base = (1 - gamma) ** (1 - gamma) * gamma**gamma
    try:
        radius = (
            sigma * spread * chunk_size ** (1 / p - 1) * base ** (-1 / ((1 - theta) * p * gamma))
        )
        return float(radius**2 * (1 + 2 / (p * theta * gamma * chunks - 2)))
    except OverflowError:
        return math.inf


def known_horizon_step(a: float, steps: int) -> float:
    """Compute the step size a / sqrt(T), which gives the rate 1 / sqrt(T) if it is at most 1/(2L).

    Args:
        a: Any positive constant.
        steps: T, the steps that the run will take.
    """
    _check_between(0, math.inf, a=a, steps=steps)
    return a / math.sqrt(steps)


def clipped_schedule(
    *, steps: int, delta: float, smoothness: float, gap: float, sigma: float, p: float = 2
) -> ClippedSchedule:
    """Compute the clip and step size of the theorem that holds with high probability.

    Args:
        steps: T, the steps that the run will take.
        delta: The theorem holds with probability 1 - `delta`.
        smoothness: L, the Lipschitz constant of the gradient.
        gap: F(x_1) - inf F.
        sigma, p: The scale and the finite moment of the noise that is clipped. For R-CSGD-Mini,
            p = 2 and sigma is the root of `second_moment_bound`.
    """
    _check_moment(p)
    _check_between(0, 1, delta=delta)
    _check_between(0, math.inf, steps=steps, smoothness=smoothness, gap=gap, sigma=sigma)
    tau = max(math.log(1 / delta), 1)
    growth = steps ** (1 / (3 * p - 2))
    clip = max(
        (8 * tau * sigma**p / math.sqrt(smoothness * gap)) ** (1 / (p - 1)) * growth,
        2 * math.sqrt(90 * smoothness * gap),
        32 ** (1 / p) * sigma * growth,
    )
    return ClippedSchedule(clip, math.sqrt(gap / smoothness) * growth ** (1 - p) / (8 * clip * tau))


def _check_moment(p: float) -> None:
    if not 1 < p <= 2:
        raise ValueError(f"p must be above 1 and at most 2, not {p}")


def _check_between(low: float, high: float, **values: float) -> None:
    for name, value in values.items():
        if not low < value < high:
            raise ValueError(f"{name} must be strictly between {low} and {high}, not {value}")
