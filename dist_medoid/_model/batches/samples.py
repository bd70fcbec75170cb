"""Knowing which samples a batch holds, for frameworks that run the loader themselves.

Each batch that a DataLoader gives is noted with its indices and a few of its values. A forward is
later matched by those values, so no count of batches can slip, and a name is right or absent.
"""

import weakref
from collections import Counter, deque
from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from functools import cache, wraps
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.utils.data.dataloader import _BaseDataLoaderIter

from ..tensors import plain_view, tensors_in

_KEPT_BATCHES, _MOST_TENSORS, _VALUES = 1024, 4, 251
_batches = deque[tuple[list[int | str], list[tuple[torch.Size, Tensor]]]](maxlen=_KEPT_BATCHES)


class LoadTimer(Protocol):
    def loading(self) -> AbstractContextManager[None]: ...


LOAD_TIMERS: "weakref.WeakSet[LoadTimer]" = weakref.WeakSet()
_wants_names: set[bool] = set()


def follow_loaders(*, names: bool = True) -> None:
    """Time every DataLoader in this process from now on, and with `names` note its batches."""
    _wants_names.add(names)
    _patch_loaders()


@cache
def _patch_loaders() -> None:
    stock_index, stock_next = _BaseDataLoaderIter._next_index, _BaseDataLoaderIter.__next__

    @wraps(stock_index)
    def next_index(self: Any) -> Any:
        indices = stock_index(self)
        if vars(self).get("_noted_for") is not self._sampler_iter:  # a new epoch
            is_from_start = self._num_yielded == 0
            self._noted_for, self._noted = self._sampler_iter, deque() if is_from_start else None
        if self._noted is not None:
            self._noted.append(indices)
        return indices

    @wraps(stock_next)
    def next_batch(self: Any) -> Any:
        try:
            with ExitStack() as stack:
                for timer in list(LOAD_TIMERS):
                    stack.enter_context(timer.loading())
                batch = stock_next(self)
        finally:
            indices = noted.popleft() if (noted := vars(self).get("_noted")) else None
        if True in _wants_names and isinstance(indices, list) and getattr(self, "_in_order", True):
            with suppress(Exception):  # a batch may be anything
                _note(indices, batch)
        return batch

    _BaseDataLoaderIter._next_index = next_index  # type: ignore[method-assign]
    _BaseDataLoaderIter.__next__ = next_batch  # type: ignore[method-assign]


def names_of(tensors: Sequence[Tensor]) -> list[int | str] | None:
    """The indices of the one batch that these inputs came from. It waits for the device."""
    marks = [(tensor.shape, _mark(tensor).cpu()) for tensor in _markable(tensors)]
    scores: Counter[tuple[int | str, ...]] = Counter()
    for indices, theirs in _batches:
        score = sum(
            shape == own_shape and _are_equal(values, own)
            for shape, values in theirs
            for own_shape, own in marks
        )
        scores[tuple(indices)] = max(score, scores[tuple(indices)])
    (best, most), (_, next_most), *_ = [*scores.most_common(2), ((), 0), ((), 0)]
    return list(best) if most > next_most and len(scores) > 1 else None


def _note(indices: list[Any], batch: object) -> None:
    tensors = [tensor for tensor in _markable(tensors_in(batch)) if tensor.is_cpu]
    if tensors and all(isinstance(index, int | str) for index in indices):
        largest = sorted(tensors, key=Tensor.numel, reverse=True)[:_MOST_TENSORS]
        _batches.append((list(indices), [(t.shape, _mark(t)) for t in largest]))


def _markable(tensors: Sequence[Tensor]) -> list[Tensor]:
    return [t for t in map(plain_view, tensors) if t is not None and t.dim() and t.numel()]


def _mark(tensor: Tensor) -> Tensor:
    places = torch.linspace(0, tensor.numel() - 1, _VALUES, dtype=torch.float64, device="cpu")
    return tensor.detach().take(places.long().to(tensor.device))


def _are_equal(noted: Tensor, given: Tensor) -> bool:
    """Whether the values match, in the dtype that a framework may have cast them to."""
    noted = noted.to(given.dtype)
    return bool(((noted == given) | (noted.isnan() & given.isnan())).all())
