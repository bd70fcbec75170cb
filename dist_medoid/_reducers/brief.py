"""All that a reducer is told before a step."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._watch.health import Standing


@dataclass(frozen=True)
class Setting:
    """What the front door knows."""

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
class Brief:
    setting: Setting
    standing: Standing
    seed: int
    loss_scale: Tensor | None


def mask_of(chunks: tuple[int, ...], count: int, device: torch.device) -> Tensor | None:
    """None if there are no `chunks`, which is nearly always, and then costs nothing."""
    if not chunks:
        return None
    mask = torch.zeros(count, dtype=torch.bool, device="cpu")
    mask[list(chunks)] = True
    return mask.to(device, non_blocking=True)
