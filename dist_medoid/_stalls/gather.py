"""Collecting the ranks' samples through a group's store, since its collectives may be stuck.

Each rank posts its own. The first rank reads them all. If it has stopped posting, whichever rank
claims the task first does. So a round takes two or three operations from each rank.
"""

import json
from contextlib import suppress
from functools import partial
from typing import Any

import torch.distributed as dist

from .._compat import new_store_client
from .._exchanges.store import NoStoreError, StoreClient
from .sample import StackSample

_FIRST_SECONDS = 5
_FRESH = 3  # rounds, within which a rank that answers has posted again


class StackGatherer:
    def __init__(self, group: dist.ProcessGroup, prefix: str) -> None:
        self._client = StoreClient(partial(new_store_client, group))
        self._rank, self._claim = group.rank(), f"{prefix}/reader"
        self._keys = [f"{prefix}/{rank}" for rank in range(group.size())]
        self._round = 0
        self._heard: dict[int, tuple[bytes, int]] = {}  # a post, and our round when it changed
        # Or a reader would wait for the key. Before torch 2.8, our client has keys of its own.
        with suppress(NoStoreError):
            self._client.ask(lambda store: store.set(self._keys[self._rank], ""), _FIRST_SECONDS)

    def gather(self, own: dict[str, Any], seconds: float) -> dict[int, StackSample] | None:
        """The samples of the ranks that answer, or None if another rank reads them."""
        self._round += 1
        return self._client.ask(partial(self._gather, own), seconds)

    def forget(self) -> None:
        """The job has gone on, so a rank that has not posted since is not yet silent."""
        self._heard = {}

    def _gather(self, own: dict[str, Any], store: Any) -> dict[int, StackSample] | None:
        store.set(self._keys[self._rank], json.dumps([self._round, own]))
        if self._rank > 0:
            if self._is_fresh(0, store.get(self._keys[0])):
                return None
            if int(store.compare_set(self._claim, "", str(self._rank))) != self._rank:
                return None
        is_first, posts = len(self._heard) < len(self._keys), store.multi_get(self._keys)
        fresh = {rank: post for rank, post in enumerate(posts) if self._is_fresh(rank, post)}
        samples = {r: StackSample(**json.loads(post)[1]) for r, post in fresh.items() if post}
        return None if is_first else samples

    def _is_fresh(self, rank: int, post: bytes) -> bool:
        before, changed = self._heard.get(rank, (post, self._round - 1))
        self._heard[rank] = post, (changed := changed if post == before else self._round)
        return self._round - changed < _FRESH
