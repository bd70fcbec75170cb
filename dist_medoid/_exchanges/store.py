"""Using a process group's store when the rank that hosts it may have died or frozen."""

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import torch.distributed as dist

T = TypeVar("T")


class NoStoreError(RuntimeError):
    """The store does not answer. Without torchrun, the first rank hosts it."""


class StoreClient:
    """A connection that is made on first use, and whose requests have a time limit."""

    def __init__(self, connect: Callable[[], dist.Store]) -> None:
        self._connect = connect
        self._store: Any = None
        self._request: threading.Thread | None = None

    @property
    def store(self) -> Any:
        """For a request that may wait for as long as the job's own would."""
        self._store = self._store or self._connect()
        return self._store

    def ask(self, request: Callable[[Any], T], seconds: float) -> T | None:
        """Run `request` on a thread, since a frozen store's client ignores its own time-out.

        Returns None if the store has gone, and raises `NoStoreError` if it does not answer.
        """
        answers: list[T] = []

        def run() -> None:
            with suppress(RuntimeError):
                answers.append(request(self.store))

        if self._request is None or not self._request.is_alive():
            self._request = threading.Thread(target=run, name="dist-medoid-store", daemon=True)
            self._request.start()
        self._request.join(seconds)
        if self._request.is_alive():
            raise NoStoreError
        return answers[0] if answers else None
