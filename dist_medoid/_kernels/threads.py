"""Running a few calls at once, on the threads that torch already has.

After each operation those threads spin for some milliseconds, so new ones would have to fight them
for the cores. They are OpenMP's, which is looked up in this process rather than linked to.
"""

import ctypes
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import torch  # noqa: F401  (loads its OpenMP)

S = TypeVar("S")
T = TypeVar("T")
_Work = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_parallel = getattr(ctypes.CDLL(None), "GOMP_parallel", None) if sys.platform == "linux" else None


def map_on_threads(function: Callable[[S], T], items: Sequence[S]) -> list[T]:
    if _parallel is None:
        with ThreadPoolExecutor(len(items)) as pool:  # not kept: a fork would lose its threads
            return list(pool.map(function, items))
    futures = [Future[T]() for _ in items]
    waiting = iter(list(zip(items, futures, strict=True)))  # shared: OpenMP may give fewer threads

    def work(_data: object) -> None:
        for item, future in waiting:
            try:
                future.set_result(function(item))
            except BaseException as error:  # it can't be raised through C
                future.set_exception(error)

    _parallel(_Work(work), None, len(items), 0)
    return [future.result(timeout=0) for future in futures]
