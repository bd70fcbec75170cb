"""The ranks' watchdogs talk through the group's store, since its collectives may be stuck."""

import json
import threading
from collections.abc import Callable
from typing import Any

import torch.distributed as dist

from ..._compat import new_store_client
from .stacks import StackSample

_FRESH = 3  # calls, within which a rank that answers has posted again


class NoStoreError(Exception):
    """The store does not answer. Without torchrun, the first rank hosts it."""


class StackGatherer:
    def __init__(self, group: dist.ProcessGroup, prefix: str, seconds: float) -> None:
        self._group, self._prefix, self._seconds = group, prefix, seconds
        self._store: Any = None
        self._errand: threading.Thread | None = None
        self._beat = 0
        self._heard: dict[int, tuple[bytes, int]] = {}  # a post, and our beat when it changed

    def call(self, own: StackSample) -> dict[int, StackSample] | None:
        """Those that answer. None unless this is the lowest of them, which alone reads them all."""
        found: list[Any] = []
        self._beat += 1
        self._within_time(lambda: found.append(self._call(own)))
        return found[0] if found else None

    def _call(self, own: StackSample) -> dict[int, StackSample] | None:
        self._store = store = self._store or new_store_client(self._group)
        store.set(f"{self._prefix}/{self._group.rank()}", json.dumps([self._beat, *own]))
        answers = {self._group.rank(): own}
        for rank in range(self._group.size()):
            if rank not in answers and store.check([key := f"{self._prefix}/{rank}"]):
                post = store.get(key)
                before, beat = self._heard.get(rank, (post, -_FRESH))
                self._heard[rank] = post, (beat := beat if post == before else self._beat)
                if self._beat - beat < _FRESH:
                    if rank < self._group.rank():
                        return None
                    answers[rank] = StackSample(*json.loads(post)[1:])
        return answers

    def _within_time(self, errand: Callable[[], None]) -> None:
        """A frozen store's client ignores its time-out."""

        def run() -> None:
            try:
                errand()
            except RuntimeError:  # the store has gone, and the job with it
                self._store = None

        if self._errand is None or not self._errand.is_alive():
            self._errand = threading.Thread(target=run, name="dist-medoid-roll-call", daemon=True)
            self._errand.start()
        self._errand.join(self._seconds)
        if self._errand.is_alive():
            raise NoStoreError
