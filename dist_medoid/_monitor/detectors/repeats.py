"""The same batches on several ranks, or in the same order in each epoch.

Inputs that never change are no finding, since some models take the same grid on every step.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..._incident import Incident
from ..._kernels.arithmetic import in_memory_order
from ..._kernels.cells import CELLS, bit_cells
from ..._model.calls import ForwardCall
from ..._model.tensors import plain_view, tensors_in
from ..._text import list_rows
from ..context import JobContext, RankContext
from ..findings import Finding
from .base import Analysis, Detector, Probe, StepReport

_MOST_TENSORS, _MOST_VALUES = 8, 1 << 14
_SHARED_STEPS, _REPEATED_STEPS, _FEWEST_BATCHES = 10, 20, 4


class HashProbe(Probe):
    """Its figure is a hash of the step's first inputs."""

    def __init__(self, job: JobContext, rank: RankContext) -> None:
        super().__init__(job, rank)
        self._hash: Tensor | None = None
        mixers = np.random.default_rng(0).integers(1, 1 << 62, CELLS * _MOST_TENSORS) * 2 + 1
        self._mixers = torch.from_numpy(mixers).to(rank.device, non_blocking=True)

    def before_forward(self, call: ForwardCall) -> None:
        if self._hash is not None:
            return
        views = map(plain_view, tensors_in((call.args, call.kwargs)))
        tensors = [view for view in views if view is not None and view.numel()]
        # Whole numbers first, since masks and tables that all ranks share may dwarf the tokens.
        tensors.sort(key=lambda t: (t.is_floating_point() or t.dtype is torch.bool, -t.numel()))
        if len(tensors) > _MOST_TENSORS:
            tensors[_MOST_TENSORS - 1 :] = [max(tensors[_MOST_TENSORS - 1 :], key=Tensor.numel)]
        if tensors:
            parts = [bit_cells(_sample(tensor)) for tensor in tensors]
            cells = torch.cat(
                [p.to(self.rank.device, torch.int64, non_blocking=True) for p in parts]
            )
            mixed = cells.mul_(self._mixers[: len(cells)]).sum(0, keepdim=True)
            self._hash = (mixed >> 12).double()

    def figures(self) -> Sequence[float] | Tensor:
        own, self._hash = self._hash, None
        return [math.nan] if own is None else own


class RepeatAnalysis(Analysis):
    _has_told: frozenset[str] = frozenset()

    def reset(self) -> None:
        self._last = np.full(self.job.layout.ranks, math.nan)
        self._shared = np.zeros(self.job.layout.ranks, np.int64)  # steps on end
        self._first: list[bytes] = []
        self._count = self._matched = 0

    def coverage(self, steps: int) -> str:
        if steps > _SHARED_STEPS and not self.runs:
            return "off: no input that changes from step to step has been seen."
        return super().coverage(steps)

    def update(self, report: StepReport) -> Iterable[Finding]:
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
            self._has_told |= {"ranks"}
            yield self._of_ranks(report.number, hashes.tolist())
        if (period := self._period(hashes.tobytes())) and "epochs" not in self._has_told:
            self._has_told |= {"epochs"}
            yield Incident.of_job(
                report.number,
                "repeated",
                f"the batches repeat in the same order, every {period:,} steps",
                "Unless that is by design, call the sampler's set_epoch before each epoch.",
            )

    def _of_ranks(self, number: int, hashes: Sequence[float]) -> Incident:
        groups = defaultdict(list)
        for rank in (self._shared >= _SHARED_STEPS).nonzero()[0].tolist():
            groups[hashes[rank]].append(self.job.places[rank][0])
        first, *others = groups.values()
        who = "all ranks" if len(first) == len(hashes) else list_rows(first, "rank")
        more = f", and so do {len(others)} more group(s) of ranks" if others else ""
        action = "Unless that is by design, give each rank its own sampler or seed."
        return Incident.of_job(number, "repeated", f"{who} get the same batches{more}", action)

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
        return self._count - _REPEATED_STEPS if is_found else 0


def _sample(values: Tensor) -> Tensor:
    """Spread over the whole batch, and a view if it can be."""
    if values.numel() <= _MOST_VALUES:
        return values
    flat = in_memory_order(values.detach()).flatten()
    return flat[:: values.numel() // _MOST_VALUES | 1]


REPEATS = Detector("repeats", "batches that repeat", HashProbe, RepeatAnalysis, width=1)
