"""Rules that need only each chunk's norm, so that the stock collective can follow them.

All of it runs on the gradients' device, without a host sync. A `window` holds the norms of the
recent steps, shape (steps, M), this step's last. NaN marks a zero or non-finite gradient, which
never helps to set a limit.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

WINDOW = 100


@dataclass(frozen=True)
class NormRule:
    limit: Callable[[Tensor], Tensor]  # from a window to one value
    leaves_suspects_out: bool = False
    first_slack: float = 1  # how much wider the first step's limit is

    def slack(self, steps: int) -> float:
        """A few steps say little of how large a healthy gradient can be."""
        return max(self.first_slack / math.sqrt(steps), 1)


def guard_limit(window: Tensor) -> Tensor:
    """3 x the usual high norm: the lower median, over chunks, of each one's 95th percentile.

    Whatever most chunks reach now and then passes, such as a batch with a rare class. So does a
    fault of that size. Where most chunks have also gone far beyond it, the tail has no natural
    end, and the usual high norm falls toward their median.
    """
    by_chunk = torch.stack([_quantile(window, level) for level in (0.5, 0.95, 1)])
    common, high, highest = _quantile(by_chunk, 0.5, dim=1)
    return 3 * torch.maximum(common, high * (3 * high / highest).clamp(max=1).square())


def strict_limit(window: Tensor) -> Tensor:
    """1.5 x this step's lower median, that being held to 2 x its own recent median.

    It takes any large gradient for a fault, so it unlearns rare classes.
    """
    medians = _quantile(window, 0.5, dim=1)
    return 1.5 * torch.fmin(medians[-1], 2 * _quantile(medians, 0.5))


GUARD = NormRule(guard_limit, first_slack=2)
GUARD_STRICT = NormRule(strict_limit, leaves_suspects_out=True)


def window_row(norms: Tensor, finite: Tensor) -> Tensor:
    return norms.where(finite & (norms > 0), math.nan)[None]


def factors(norms: Tensor, finite: Tensor, limit: Tensor) -> Tensor:
    """min(1, limit / norm)^2, and 0 for a non-finite chunk.

    Squared, so that the further a chunk is over the limit, the less of it is left.
    """
    return (limit / norms).nan_to_num(1).clamp(max=1).square().where(finite, 0)


def opposed_factors(norms: Tensor, finite: Tensor, limit: Tensor) -> Tensor:
    """For a chunk that keeps pulling against the others, and could outweigh them all."""
    return factors(norms, finite, limit * (2 / 3)).square()


def _quantile(values: Tensor, level: float, dim: int = 0) -> Tensor:
    # Not nanmedian, which waits for a GPU or is refused under use_deterministic_algorithms.
    return values.nanquantile(level, dim, interpolation="lower")
