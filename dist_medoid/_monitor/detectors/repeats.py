"""The same batches on several ranks, or in the same order in each epoch.

Inputs that never change are no finding, since some models take the same grid on every step.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.parallel.distributed import _find_tensors

from ..._kernels.arithmetic import in_memory_order
from ..._kernels.cells import CELLS, bit_cells
from ..._model.calls import ForwardCall
from ..._model.tensors import is_plain
from ..._text import list_rows
from ..incident import Incident
from ..job import WatchedJob
from .base import Detector, Report

_MOST_TENSORS, _MOST_VALUES = 3, 1 << 14
_SHARED_STEPS, _REPEATED_STEPS, _FEWEST_BATCHES = 10, 20, 4


class Repeats(Detector):
    name, looks_for = "repeats", "batches that repeat"
    width = 1  # a hash of the step's first inputs

    def __init__(self, job: WatchedJob) -> None:
        super().__init__(job)
        self._hash: Tensor | None = None
        mixers = np.random.default_rng(0).integers(1, 1 << 62, CELLS * _MOST_TENSORS) * 2 + 1
        self._mixers = torch.from_numpy(mixers).to(job.wire.device, non_blocking=True)
        self._has_told: set[str] = set()
        self.load(None)

    def load(self, saved: object) -> None:
        """Going back to a checkpoint repeats batches on purpose."""
        self._last = np.full(self.job.wire.size, math.nan)
        self._shared = np.zeros(self.job.wire.size, np.int64)  # steps on end
        self._first: list[bytes] = []
        self._count = self._matched = 0

    def coverage(self) -> str:
        if self.job.steps > _SHARED_STEPS and not self.runs:
            return "off: no input that changes from step to step has been seen."
        return super().coverage()

    def before_forward(self, call: ForwardCall) -> None:
        if self._hash is not None or len(self._has_told) == 2:
            return
        tensors = [t for t in _find_tensors((call.args, call.kwargs)) if is_plain(t) and t.numel()]
        if tensors := sorted(tensors, key=Tensor.numel, reverse=True)[:_MOST_TENSORS]:
            device = self._mixers.device
            cells = torch.cat(
                [bit_cells(_sample(t)).to(device, torch.int64, non_blocking=True) for t in tensors]
            )
            self._hash = (
                cells.mul_(self._mixers[: len(cells)]).sum(0, keepdim=True) >> 12
            ).double()

    def figures(self) -> Sequence[float] | Tensor:
        own, self._hash = self._hash, None
        return [math.nan] if own is None else own

    def observe(self, report: Report) -> Iterable[Incident]:
        hashes = report.figures[:, 0]
        if np.isnan(hashes).any() or (hashes == self._last).all():
            return
        self.runs += 1
        is_new, self._last = hashes != self._last, hashes
        ordered = np.sort(hashes)
        twice = ordered[1:][ordered[1:] == ordered[:-1]]
        self._shared = (
            (self._shared + is_new) * np.isin(hashes, twice) if len(twice) else 0 * self._shared
        )
        if self._shared.max() >= _SHARED_STEPS and "ranks" not in self._has_told:
            self._has_told.add("ranks")
            yield self._of_ranks(report.number, hashes.tolist())
        if (period := self._period(hashes.tobytes())) and "epochs" not in self._has_told:
            self._has_told.add("epochs")
            yield Incident(
                *(report.number, "repeated", None, None),
                _seen=f"the batches repeat in the same order, every {period:,} steps",
                _action="Unless that is by design, call the sampler's set_epoch before each epoch.",
            )

    def _of_ranks(self, number: int, hashes: Sequence[float]) -> Incident:
        groups = defaultdict(list)
        for rank in (self._shared >= _SHARED_STEPS).nonzero()[0].tolist():
            groups[hashes[rank]].append(self.job.places[rank][0])
        first, *others = groups.values()
        who = "all ranks" if len(first) == len(hashes) else list_rows(first, "rank")
        more = f", and so do {len(others)} more group(s) of ranks" * bool(others)
        return Incident(
            *(number, "repeated", None, None),
            _seen=f"{who} get the same batches{more}",
            _action="Unless that is by design, give each rank its own sampler or seed.",
        )

    def _period(self, everyones: bytes) -> int:
        """Once the job's first batches have all come again, in their order."""
        first, self._count = self._first, self._count + 1
        if self._matched < len(first) and everyones == first[self._matched]:
            self._matched += 1
        else:
            self._matched = int(everyones in first[:1])
        if len(first) < _REPEATED_STEPS:
            first.append(everyones)
        is_found = self._matched == _REPEATED_STEPS and len(set(first)) >= _FEWEST_BATCHES
        return (self._count - _REPEATED_STEPS) * is_found


def _sample(values: Tensor) -> Tensor:
    """Spread over the whole batch, and a view if it can be."""
    if values.numel() <= _MOST_VALUES:
        return values
    flat = (
        values.detach().as_strided((values.numel(),), (1,))
        if _is_dense(values)
        else values.detach().flatten()
    )
    return flat[:: values.numel() // _MOST_VALUES | 1]


def _is_dense(values: Tensor) -> bool:
    return in_memory_order(values).is_contiguous()
