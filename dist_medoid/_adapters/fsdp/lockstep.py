"""Replays under FSDP, in which every rank must gather the same units in the same order."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from ..._exchanges.wire import Wire
from ..._monitor.audit.coordinator import ReplayError
from .internals import Sharding

_DONE, _FAILED = -1, -2


@contextmanager
def lockstep(sharding: Sharding, wire: Wire) -> Iterator[None]:
    """The ranks say where they are before each gather, so one that fails leaves none waiting."""
    have_parted = False

    def meet(place: int) -> None:
        nonlocal have_parted
        if not have_parted:
            places = wire.gather_everywhere(torch.full((1,), place, device=wire.device))
            have_parted = place == _FAILED or bool((places != place).any())
        if have_parted and place != _FAILED:
            raise ReplayError("the ranks took different paths through it", lasts=False)

    try:
        with sharding.apart_from_training(before_gather=meet):
            yield
    except Exception:
        meet(_FAILED)
        raise
    meet(_DONE)
