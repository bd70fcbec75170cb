"""Between audits: activation checkpointing runs each block twice, and both runs must agree.

A difference convicts a device if that block has always repeated exactly on the other ranks, and
if a replay shows no reason for it in this rank's code.
"""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor, nn

from ..._exchanges.coordinator import CheckError
from ..._model.calls import ForwardCall
from ..._replay import checkpoints
from ..._text import name_of_layer
from ..faulty_devices import off_by
from ..incident import Incident
from ..job import WatchedJob
from .audits import check_can_replay, why_no_audits
from .base import Detector, Report

Key = tuple[str, int]  # a block's module, or else the model, and which of its checkpoints

_OF_ONE_ROW = 4  # times the spacing of its numbers
_LEAST_ROUNDING = 4e-5


class _Blocks:
    """How far apart each block's two forwards are, on the device."""

    def __init__(self, model: nn.Module) -> None:
        self._model, self._names = model, dict[nn.Module, str]()
        self._signs: dict[tuple[object, ...], Tensor] = {}
        self._counts: Counter[str] = Counter()
        self.gaps: list[tuple[Key, Tensor, float]] = []  # with what rounding allows
        self.unsteady: set[Key] = set()

    def begin_forward(self) -> None:
        self._counts.clear()
        checkpoints.listen(self._first)

    def _first(self, block: nn.Module | None, last: Tensor) -> checkpoints.Again | None:
        if block is not None and block not in self._names:
            self._names = {block: ""} | self._names
            self._names |= {module: name for name, module in self._model.named_modules()}
        name = "" if block is None else self._names[block]
        self._counts[name] += 1
        with suppress(RuntimeError):  # such as running out of memory
            if (key := (name, self._counts[name] - 1)) not in self.unsteady:
                return partial(self._second, key, self._rows_of(last))
        return None

    def _second(self, key: Key, first: Tensor, last: Tensor) -> None:
        with suppress(RuntimeError), torch._C._DisableTorchDispatch():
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
        with torch._C._DisableTorchDispatch(), torch._C._DisableAutocast():
            if len(signs := self._signs.get(kind, ())) < width:
                generator = torch.Generator().manual_seed(0)
                bits = torch.randint(2, (2 * width,), generator=generator, device="cpu")
                signs = (bits / 32 - 1 / 64).to(values.device, values.dtype, non_blocking=True)
                self._signs[kind] = signs
            return values.detach() @ self._signs[kind][:width]


class Recomputation(Detector):
    name, looks_for = "recomputation", "blocks whose second forward differs"
    width = 1  # the largest gap, over what rounding allows

    def __init__(self, job: WatchedJob) -> None:
        super().__init__(job)
        self._blocks = _Blocks(job.model_info.module)
        self._last: list[tuple[Key, Tensor, float]] = []
        self._has_differed: dict[Key, Tensor] = {}  # in an earlier step
        self._is_odd, self._failure = False, ""

    def why_off(self) -> str:
        if off := why_no_audits(self.job):
            return off
        return "" if checkpoints.install() else "this torch's checkpointing is not one that we know"

    def coverage(self) -> str:
        unsteady = len(self._blocks.unsteady)
        more = f" {unsteady} block(s) are left out, since {self._failure}." * bool(unsteady)
        if not self.runs:
            return "off: no block has run under torch's activation checkpointing, uncompiled."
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
        _, gaps, roundings = zip(*self._last, strict=True)
        excesses = torch.stack(torch._foreach_div(gaps, roundings))
        return excesses.max().view(1).to(self.job.wire.device, torch.float64)

    def observe(self, report: Report) -> Iterable[Incident]:
        excesses = report.figures[:, 0].copy()
        self.runs += not all(map(math.isnan, excesses.tolist()))
        excesses[list(self.job.devices.convicted)] = 0
        self._is_odd = bool((excesses > 1).any())
        return ()

    def investigate(self) -> Iterable[Incident]:
        job, is_odd, self._is_odd = self.job, self._is_odd, False
        if not is_odd:
            return ()
        gathered = job.coordinator.gather(self._testify)
        everyones = {r: own for r, own in enumerate(gathered) if r not in job.devices.convicted}
        suspects: dict[int, tuple[Key, float]] = {}
        for rank, (beyond, _, _) in everyones.items():
            for key, gap in beyond.items():
                others = [own for other, own in everyones.items() if other != rank]
                if any(key in inexact for _, inexact, _ in others):
                    self._leave_out(key, "they do not repeat exactly on several ranks")
                elif any(key in compared for _, _, compared in others):
                    suspects.setdefault(rank, (key, gap))
        return self._try(suspects) if suspects else ()

    def _testify(self) -> tuple[dict[Key, float], set[Key], set[Key]]:
        """The blocks that are beyond rounding now, that have ever differed, and that have run."""
        gaps = [(key, float(gap), rounding) for key, gap, rounding in self._last]
        inexact = {key for key, gap in self._has_differed.items() if gap > 0}
        inexact |= {key for key, gap, _ in gaps if gap}
        beyond = {key: gap for key, gap, rounding in gaps if gap > rounding}
        return beyond, inexact, {*self._has_differed, *(key for key, *_ in gaps)}

    def _try(self, suspects: dict[int, tuple[Key, float]]) -> Iterable[Incident]:
        job, convictions = self.job, {}
        try:
            check_can_replay(job)
            if not job.model_info.is_ready():
                return ()
            replays = job.coordinator.gather(self._replay)
        except CheckError as error:
            job.notice_of_replays(str(error))
            for key, _ in suspects.values():
                self._leave_out(key, "they differed once, and no replay could say why")
            return ()
        for rank, (key, gap) in suspects.items():
            draws, inexact = replays[rank]
            if draws or key in inexact:
                self._leave_out(key, "they differ on one rank, and again when replayed")
                job.is_audit_wanted = True  # which can tell a device from the code
                continue
            seen = (
                f"the two forwards of a checkpoint in {name_of_layer(key[0])} differ, one row "
                f"{off_by(gap)}, though it repeats exactly on the other ranks and in a replay"
            )
            convictions[rank] = job.devices.conviction(rank, job.steps, key[0], seen)
        return list(job.devices.convict(convictions)) if convictions else ()

    def _replay(self) -> tuple[bool, set[Key]]:
        blocks, draws = _Blocks(self.job.model_info.module), False
        try:
            for turn in range(self.job.layout.turns):
                outcome = self.job.replayer.run(turn, measures=False, before=blocks.begin_forward)
                draws |= outcome.draws_in_backward
        finally:
            checkpoints.listen(None)
        return draws, {key for key, gap, _ in blocks.gaps if gap > 0}

    def _leave_out(self, key: Key, reason: str) -> None:
        self._blocks.unsteady.add(key)
        self._failure, self.job.has_news = reason, True
