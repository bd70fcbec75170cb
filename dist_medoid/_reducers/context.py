"""All that a reducer is told before a step."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._kernels.weights import Flag
from .._monitor.health import Suspicions


@dataclass(frozen=True)
class Backward:
    """What the adapter knows of the backward that is running."""

    error_square: Callable[[], Tensor]  # this rank's, so far in this turn

    # Set if each gradient also holds the earlier results, as it does without `no_sync`. When
    # backward has ended, it gives the squared norm of what this rank added.
    added_square: Callable[[], Tensor] | None = None
    joinable: bool = False  # under `Join`
    absent: bool = False  # this rank has joined, and sends zeros
    absent_count: bool = False  # stock DDP would divide by such ranks too

    @property
    def accumulating(self) -> bool:
        return self.added_square is not None


@dataclass(frozen=True)
class StepContext:
    backward: Backward
    suspicions: Suspicions
    seed: int
    loss_scale: Tensor | None
    message: Callable[[], Tensor]  # the monitor's, which travels with the step's own figures


def flags_of(suspicions: Suspicions, chunks: int) -> Tensor:
    """Encode the suspicions as each chunk's `Flag`s, on the host."""
    flags = np.zeros(chunks, np.int32)
    for flag, those in [
        (Flag.EXCLUDED, suspicions.excluded),
        (Flag.OPPOSED, suspicions.opposed),
        (Flag.OVERFLOWING, suspicions.overflowing),
        (Flag.BROKEN, suspicions.broken),
    ]:
        for chunk in those:
            flags[chunk] |= flag
    return torch.from_numpy(flags)
