"""Between audits: activation checkpointing runs each block twice, and both runs must agree.

A difference convicts a device if that block has always repeated exactly on the other ranks, and
if a replay shows no reason for it in this rank's code.
"""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor, nn

from ..._compat import no_autocast, no_dispatch_modes
from ..._exchanges.coordinator import CheckError
from ..._model.calls import ForwardCall
from ..._model.info import ModelInfo
from ..._replay import checkpoints
from ..._text import name_of_layer
from ..context import JobContext, RankContext
from ..faulty_devices import AuditWanted, Proven, off_by
from ..findings import Finding, Lead
from .base import Analysis, Detector, Probe, ReplayingFollowUp, StepReport

Key = tuple[str, int]  # a block's module, or else the model, and which of its checkpoints

_OF_ONE_ROW = 4  # times the spacing of its numbers
_LEAST_ROUNDING = 4e-5


class _Blocks:
    """How far apart each block's two forwards are, on the device."""

    def __init__(self, model: ModelInfo) -> None:
        self._model, self._names = model, WeakKeyDictionary[nn.Module, str]()
        self._signs: dict[tuple[object, ...], Tensor] = {}
        self._counts: Counter[str] = Counter()
        self.gaps: list[tuple[Key, Tensor, float]] = []  # with what rounding allows
        self.unsteady: set[Key] = set()

    def begin_forward(self) -> None:
        self._counts.clear()
        checkpoints.listen(self._first)

    def _first(self, block: nn.Module | None, last: Tensor) -> checkpoints.Again | None:
        if block is not None and block not in self._names:
            self._names[block] = ""
            self._names.update((m, name) for name, m in self._model.module.named_modules())
        name = "" if block is None else self._names[block]
        self._counts[name] += 1
        with suppress(RuntimeError):  # such as running out of memory
            if (key := (name, self._counts[name] - 1)) not in self.unsteady:
                return partial(self._second, key, self._rows_of(last))
        return None

    def _second(self, key: Key, first: Tensor, last: Tensor) -> None:
        with suppress(RuntimeError), no_dispatch_modes():
            second = self._rows_of(last)
            # Two values that are not finite count as equal.
            first, second = (v.float().nan_to_num(1e30, 1e30, 1e30) for v in (first, second))
            size = torch.minimum(first.abs(), second.abs()).mean().clamp(min=1e-30)
            rounding = max(_OF_ONE_ROW * torch.finfo(last.dtype).eps, _LEAST_ROUNDING)
            self.gaps.append((key, (first - second).abs().max() / size, rounding))

    def _rows_of(self, values: Tensor) -> Tensor:
        """A number for each row, so that one wrong value stands out among a great many."""
        kind, width = (values.dtype, values.device), values.shape[-1]
        # Unseen by the modes of selective checkpointing, which count operators.
        with no_dispatch_modes(), no_autocast():
            if len(signs := self._signs.get(kind, ())) < width:
                generator = torch.Generator().manual_seed(0)
                bits = torch.randint(2, (2 * width,), generator=generator, device="cpu")
                signs = (bits / 32 - 1 / 64).to(values.device, values.dtype, non_blocking=True)
                self._signs[kind] = signs
            return values.detach() @ self._signs[kind][:width]


class BlockProbe(Probe):
    """Its figure is the largest gap between two forwards of a block, over what rounding allows."""

    def __init__(self, job: JobContext, rank: RankContext) -> None:
        super().__init__(job, rank)
        self._blocks = _Blocks(rank.model)
        self._last: list[tuple[Key, Tensor, float]] = []
        self._has_differed: dict[Key, Tensor] = {}  # in an earlier step
        self._failure = ""

    def coverage(self, steps: int) -> str:
        if not self.runs:
            return "off: no block has run under torch's activation checkpointing, uncompiled."
        unsteady = len(self._blocks.unsteady)
        more = f" {unsteady} block(s) are left out, since {self._failure}." if unsteady else ""
        return f"{'on' if self._last else 'off'}, and has compared {self.runs:,} step(s).{more}"

    def metrics(self) -> dict[str, float]:
        return {"recomputations": self.runs}

    def before_forward(self, call: ForwardCall) -> None:
        self._blocks.begin_forward()

    def after_forward(self, call: ForwardCall, outputs: object) -> None:
        checkpoints.listen(None)

    def figures(self) -> Sequence[float] | Tensor:
        if self._last:
            keys, gaps, _ = zip(*self._last, strict=True)
            before = [self._has_differed.setdefault(k, torch.zeros_like(gaps[0])) for k in keys]
            torch._foreach_maximum_(before, gaps)
        self._last, self._blocks.gaps = self._blocks.gaps, []
        if not self._last:
            return [math.nan]
        self.runs += 1
        _, gaps, roundings = zip(*self._last, strict=True)
        excesses = torch.stack(torch._foreach_div(gaps, roundings))
        return excesses.max().view(1).to(self.rank.device, torch.float64)

    def blocks(self) -> tuple[dict[Key, float], set[Key], set[Key]]:
        """The blocks that are beyond rounding now, that have ever differed, and that have run."""
        gaps = [(key, float(gap), rounding) for key, gap, rounding in self._last]
        inexact = {key for key, gap in self._has_differed.items() if gap > 0}
        inexact |= {key for key, gap, _ in gaps if gap}
        beyond = {key: gap for key, gap, rounding in gaps if gap > rounding}
        return beyond, inexact, {*self._has_differed, *(key for key, *_ in gaps)}

    def leave_out(self, key: Key, reason: str) -> None:
        """Stop comparing that block."""
        self._blocks.unsteady.add(key)
        self._failure = reason


class _Gap(Lead):
    """On some rank, a block's two forwards differ by more than rounding."""

    check = "recomputation"


class GapAnalysis(Analysis):
    def coverage(self, steps: int) -> str:
        return ""  # the probe knows

    def update(self, report: StepReport) -> Iterable[Finding]:
        excesses = np.delete(report.figures[:, 0], list(report.faulty_ranks))
        return [_Gap()] if (excesses > 1).any() else ()


class ReplayBlocks(ReplayingFollowUp):
    """Tells a device from code that does not repeat itself."""

    def run(self, leads: Sequence[_Gap]) -> Iterable[Finding]:
        if not leads:
            return ()
        gathered = self.tools.coordinator.gather(self.probe.blocks)
        everyones = {r: own for r, own in enumerate(gathered) if r not in self.tools.audits.faulty}
        suspects: dict[int, tuple[Key, float]] = {}
        for rank, (beyond, _, _) in everyones.items():
            for key, gap in beyond.items():
                others = [own for other, own in everyones.items() if other != rank]
                if any(key in inexact for _, inexact, _ in others):
                    self.probe.leave_out(key, "they do not repeat exactly on several ranks")
                elif any(key in compared for _, _, compared in others):
                    suspects.setdefault(rank, (key, gap))
        return self._try(suspects) if suspects and self.rank.model.is_ready() else ()

    def _try(self, suspects: dict[int, tuple[Key, float]]) -> Iterable[Finding]:
        faults = {}
        try:
            replays = self.tools.coordinator.gather(self._replay)
        except CheckError as error:
            for key, _ in suspects.values():
                self.probe.leave_out(key, "they differed once, and no replay could say why")
            yield self.note_failure(str(error))
            return
        for rank, (key, gap) in suspects.items():
            draws, inexact = replays[rank]
            if draws or key in inexact:
                self.probe.leave_out(key, "they differ on one rank, and again when replayed")
                yield AuditWanted()
                continue
            seen = (
                f"the two forwards of a checkpoint in {name_of_layer(key[0])} differ, one row "
                f"{off_by(gap)}, though it repeats exactly on the other ranks and in a replay"
            )
            faults[rank] = key[0], seen
        if faults:
            yield Proven(faults)

    def _replay(self) -> tuple[bool, set[Key]]:
        blocks, turns = _Blocks(self.rank.model), range(self.job.layout.turns)
        try:
            draws = [self.replays.repeat_own(turn, blocks.begin_forward) for turn in turns]
        finally:
            checkpoints.listen(None)
        return any(draws), {key for key, gap, _ in blocks.gaps if gap > 0}


def _why_off(job: JobContext) -> str:
    if off := job.why_no_replays or job.why_alone:
        return off
    return "" if checkpoints.install() else "this torch's checkpointing is not one that we know"


RECOMPUTATION = Detector(
    "recomputation",
    "blocks whose second forward differs",
    BlockProbe,
    GapAnalysis,
    ReplayBlocks,
    width=1,
    why_off=_why_off,
)
