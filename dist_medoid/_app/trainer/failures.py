"""An error that strikes ranks one by one is told once, and is the cause that all report."""

import logging
from contextlib import suppress

import torch.distributed as dist

from ..errors import AlreadyShownError, UserCodeError, brief, is_about_ranks

log = logging.getLogger(__name__)


class FirstFailure:
    def __init__(self, store: dist.Store | None, rank: int) -> None:
        self._store, self._rank = store, rank

    def share(self, error: Exception) -> Exception:
        """What to raise in place of `error`. Needs no other rank to be listening."""
        if self._store is None or isinstance(error, AlreadyShownError):
            return error
        with suppress(dist.DistError):  # the store may have gone with rank 0
            if isinstance(error, UserCodeError) and self._store.add("failure/claims", 1) == 1:
                log.error("error: rank %d: %s", self._rank, error)
                self._store.set("failure/cause", f"rank {self._rank}: {brief(error)}")
            follows = isinstance(error, UserCodeError) or is_about_ranks(error)
            if follows and self._store.add("failure/claims", 0):
                return AlreadyShownError(self._store.get("failure/cause").decode())
        return error
