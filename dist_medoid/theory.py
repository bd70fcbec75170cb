"""The paper's bounds, as numbers.

They assume that each sample's gradient noise is symmetric and independent, with
E|noise|^p <= sigma^p for some p in (1, 2]. `gamma` in (0, 1/2) and `theta` in (0, 1) are free
parameters of the proof. The bounds are loose: they show how things scale, and are no tuning guide.
"""

import math
from typing import NamedTuple

__all__ = ["clipped_schedule", "known_horizon_step", "min_chunks", "second_moment_bound"]


class ClippedSchedule(NamedTuple):
    clip: float
    step_size: float


def min_chunks(*, p: float, gamma: float, theta: float) -> int:
    """The smallest M above 2 / (p theta gamma), for which the medoid's variance is finite.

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
    """A bound on E|medoid's noise|^2, for M `chunks` (by default the fewest) of R samples each."""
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
    """a / sqrt(T), which gives the rate 1 / sqrt(T) as long as it is at most 1 / (2L)."""
    _check_between(0, math.inf, a=a, steps=steps)
    return a / math.sqrt(steps)


def clipped_schedule(
    *, steps: int, delta: float, smoothness: float, gap: float, sigma: float, p: float = 2
) -> ClippedSchedule:
    """The clip and step size of the theorem that holds with probability 1 - `delta`.

    `smoothness` is L, and `gap` is F(x_1) - inf F. `sigma` and `p` describe the noise that is
    clipped: for R-CSGD-Mini, p = 2 and sigma is the root of `second_moment_bound`.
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
