"""What one step did."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._exchanges.wire import Download
from .._kernels.windows import Floats, median

_NONE = torch.empty(0, dtype=torch.float64, device="cpu")


class ChunkStatus(IntEnum):
    INLIER = 0
    OUTLIER = 1
    NON_FINITE = 2
    ABSENT = 3  # its rank has run out of data under `Join`


class OutlierBucket(NamedTuple):
    """The first bucket in which a chunk was out of line."""

    members: tuple[int, ...]  # its parameters; none if only the whole model's gradient was
    norm: float
    usual: float  # the other chunks' median there

    @classmethod
    def of(cls, members: tuple[int, ...], norms: Floats, chunk: int) -> "OutlierBucket":
        others = np.delete(norms, chunk)
        others = others[(others > 0) & (others < np.inf)]
        return cls(members, float(norms[chunk]), median(others) if len(others) else 0)


@dataclass(frozen=True, eq=False)
class ChunkStats:
    """What the survey of a step found."""

    agreement: Tensor  # of each chunk's direction with the others', from -1 to 1
    added_norms: Tensor  # under accumulation without `no_sync`; otherwise NaN
    loss_scale: float  # 0 if there is no GradScaler
    messages: Tensor = _NONE  # the monitor's, from all ranks, end to end

    @classmethod
    def blank(cls, chunks: int, loss_scale: float = 0) -> "ChunkStats":
        zeros = torch.zeros(chunks, dtype=torch.float64, device="cpu")
        return cls(zeros, zeros + torch.nan, loss_scale)

    @property
    def accumulating(self) -> bool:
        return not self.added_norms.isnan().all()

    def own_norms(self, norms: Tensor) -> Tensor:
        """Without the earlier results that all chunks share, which would hide a dead one."""
        return self.added_norms.nan_to_num(0) if self.accumulating else norms


@dataclass(frozen=True, eq=False)
class Step:
    """What one step did. Every rank holds the same values.

    The `mean` rule measures nothing: it leaves `selected` None and the rest empty.

    Attributes:
        selected: The chunk whose gradient was taken; for a rule that blends, the most central
            one in the blend; for a guard, the first of the least limited. Its buffers became
            the model's.
        discarded: Whether too few chunks were finite to use any. The gradient then holds NaN.
        scores: Each chunk's sum of distances to the others; inf if it was left out. Empty under
            a guard, which measures no distances.
        norms: Each chunk's gradient norm.
        weights: Each chunk's share of the result; equal for a per-coordinate rule; for a guard,
            the least that it had in any bucket. Under centered clipping, the last result has
            the rest.
        excluded: The suspects that were left out.
    """

    __module__ = "dist_medoid"

    # Pickles of earlier releases lack the later fields, so those need plain defaults.
    selected: int | None = None
    discarded: bool = False
    scores: Tensor = field(default_factory=lambda: torch.empty(0))
    norms: Tensor = field(default_factory=lambda: torch.empty(0))
    weights: Tensor = field(default_factory=lambda: torch.empty(0))
    _verdicts: tuple[ChunkStatus, ...] = field(default=(), repr=False)
    _clip_factor: Tensor | None = field(default=None, repr=False)
    excluded: tuple[int, ...] = ()
    _factors: tuple[float, ...] = field(default=(), repr=False)
    _findings: ChunkStats | None = field(default=None, repr=False)
    _errors: tuple[float, ...] = field(default=(), repr=False)
    _spots: dict[int, OutlierBucket] | None = field(default=None, repr=False)  # by chunk

    @property
    def errors(self) -> Tensor:
        """Each chunk's norm of the loss's gradient at the model's outputs; NaN if none was seen.

        Only the guards look.
        """
        return self.norms.new_tensor(self._errors or [torch.nan] * len(self.norms))

    @property
    def gains(self) -> Tensor:
        """Each chunk's gradient norm over its error."""
        findings = self._findings
        return (self.norms if findings is None else findings.own_norms(self.norms)) / self.errors

    @property
    def non_finite(self) -> tuple[int, ...]:
        """The chunks that held NaN or Inf."""
        return self._having(ChunkStatus.NON_FINITE)

    @property
    def outliers(self) -> tuple[int, ...]:
        """The finite chunks over 3 typical distances from the medoid, or limited to under half."""
        return self._having(ChunkStatus.OUTLIER)

    @property
    def rejected(self) -> tuple[int, ...]:
        """The non-finite chunks, the excluded ones, and the outliers that were not selected."""
        return tuple(sorted({*self.non_finite, *self.outliers, *self.excluded} - {self.selected}))

    @property
    def limited(self) -> dict[int, float]:
        """The finite chunks that a guard scaled down, each with its least factor in any bucket."""
        return {
            chunk: factor
            for chunk, factor in enumerate(self._factors)
            if factor < 1 and self._verdicts[chunk] <= ChunkStatus.OUTLIER
        }

    @property
    def clipped(self) -> bool:
        """Whether the result was scaled down. On a GPU, reading this waits for the step."""
        return self._clip_factor is not None and bool(self._clip_factor < 1)

    def _having(self, verdict: ChunkStatus) -> tuple[int, ...]:
        return tuple(chunk for chunk, given in enumerate(self._verdicts) if given == verdict)


class LateStep(NamedTuple):
    """A step whose figures are still on their way from the device."""

    download: Download
    read: Callable[[], Step]  # waits for them
