"""Rules: what is made of M gradients. This file has their kinds, and does not import torch."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True)
class DistanceRule:
    """A rule that needs only the distances between chunks. Works on every exchange.

    Args:
        function: Gets the (M, M) float64 distances between the finite chunks, on the CPU, and
            returns M non-negative weights, which are then scaled to sum to 1. It runs on one rank,
            with torch's CPU generator seeded for the step.

    >>> @DistanceRule
    ... def best_two(distances):
    ...     scores = distances.sum(1)
    ...     return scores <= scores.sort().values[:2].max()
    """

    __module__ = "dist_medoid"

    function: Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class CoordinateRule:
    """A rule that treats each coordinate by itself. Works on the exact exchanges.

    Args:
        function: Gets some n columns of the finite chunks, shape (M, n), in float32 or float64,
            and returns n values. It must be deterministic, and leave its input unchanged.

    >>> midrange = CoordinateRule(lambda values: (values.amin(0) + values.amax(0)) / 2)
    """

    __module__ = "dist_medoid"

    function: Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class GradientRule:
    """A rule that sees whole gradients. It needs the `allgather` exchange, which `auto` then takes.

    Args:
        function: Gets the finite chunks' gradients, shape (M, d), in float32 or float64 and without
            any loss scale, and returns d values. It runs on one rank, with torch's CPU generator
            seeded for the step. The chunk nearest to its result counts as the selected one.

    >>> @GradientRule
    ... def least_norm(gradients):
    ...     return gradients[gradients.norm(dim=1).argmin()]
    """

    __module__ = "dist_medoid"

    function: Callable[[Tensor], Tensor]


class RuleError(ValueError, RuntimeError):
    """A user's rule has returned nonsense, or has failed on another rank."""


Rule = DistanceRule | CoordinateRule | GradientRule
