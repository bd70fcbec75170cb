"""An error that strikes ranks one by one is told once, and is the cause that all report."""

import logging
import threading
from contextlib import suppress

import torch.distributed as dist

from ..errors import AlreadyShownError, UserCodeError, brief, is_about_ranks

log = logging.getLogger(__name__)
_SECONDS_FOR_THE_STORE = 5


class FirstFailure:
    def __init__(self, store: dist.Store | None, rank: int) -> None:
        self._store, self._rank = store, rank

    def share(self, error: Exception) -> Exception:
        """What to raise in place of `error`. Needs no other rank to be listening."""
        is_own = isinstance(error, UserCodeError)
        if (store := self._store) is None or not (is_own or is_about_ranks(error)):
            return error
        causes: list[str] = []

        def ask() -> None:
            with suppress(dist.DistError):
                if is_own and store.add("failure/claims", 1) == 1:
                    log.error("error: rank %d: %s", self._rank, error)
                    store.set("failure/cause", f"rank {self._rank}: {brief(error)}")
                if store.add("failure/claims", 0):
                    causes.append(store.get("failure/cause").decode())

        # The store may live in rank 0, which may be the one that has died or frozen.
        asking = threading.Thread(target=ask, daemon=True)
        asking.start()
        asking.join(_SECONDS_FOR_THE_STORE)
        return AlreadyShownError(causes[0]) if causes else error
