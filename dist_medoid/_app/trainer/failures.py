"""An error that strikes ranks one by one is told once, and is the cause that all report."""

import logging
from contextlib import suppress

import torch.distributed as dist

from ..._exchanges.store import NoStoreError, StoreClient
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

        def ask(store: dist.Store) -> str | None:
            if is_own and store.add("failure/claims", 1) == 1:
                log.error("error: rank %d: %s", self._rank, error)
                store.set("failure/cause", f"rank {self._rank}: {brief(error)}")
            return store.get("failure/cause").decode() if store.add("failure/claims", 0) else None

        with suppress(NoStoreError):
            if cause := StoreClient(lambda: store).ask(ask, _SECONDS_FOR_THE_STORE):
                return AlreadyShownError(cause)
        return error
