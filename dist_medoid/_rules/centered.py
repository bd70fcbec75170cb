"""Centered clipping: move from the last result toward each chunk, by a bounded distance.

From Karimireddy, He and Jaggi, "Learning from history for Byzantine robust optimization" (2021).
"""

from dataclasses import dataclass

from torch import Tensor

from . import DistanceRule

_LEAST_FACTOR = 1e-300  # 0 would leave a blend with no terms


@dataclass(frozen=True)
class CenteredClipping(DistanceRule):
    """The rule's radius. `function` gives the shares; what is clipped off goes to the centre."""

    radius: float

    def factors(self, gaps: Tensor) -> Tensor:
        """min(1, radius / gap), for each chunk's distance from the centre."""
        return (self.radius / gaps).nan_to_num(0).clamp(_LEAST_FACTOR, 1)


def equal_shares(distances: Tensor) -> Tensor:
    return distances.new_ones(len(distances))
