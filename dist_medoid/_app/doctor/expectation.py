"""What a trial's steps must give, worked out in float64."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._monitor.step import Step
from . import reference
from .probe import SIZES, STATISTICS
from .set_ups import CENTERED, RADIUS, STOCK, Trial

BAD_SOURCE = 1
_TOLERANCE = 1e-4
_GUARDS_REMAINDER = 5e-2  # of a huge chunk, a guard leaves a little that depends on its limit


@dataclass(frozen=True)
class StepResult:
    """What one rank holds after a step."""

    step: Step
    gradient: Tensor
    buffer: Tensor


class Expectation:
    """Checks each step of one trial on one rank against the float64 reference."""

    def __init__(self, trial: Trial, rank: int) -> None:
        self._trial, self._chunks, self._rank = trial, trial.chunks, rank
        self._rule, self._exchange = trial.set_up
        self._pooled = trial.sources // trial.chunks
        self._centered = reference.ReferenceCenteredClipping(RADIUS)
        # A sum over ranks rounds once a rank.
        rounding = torch.finfo(trial.dtype).eps * (2 + math.sqrt(trial.sources))
        self._tolerance = max(_TOLERANCE, rounding)

    def problem_with(self, actual: StepResult, sources: Tensor, factor: float) -> str | None:
        """Say what is wrong, given all the step's gradients and the bad one's `factor`."""
        chunks = sources.double().view(self._chunks, self._pooled, -1).mean(1)
        bad = () if factor == 1 else (BAD_SOURCE // self._pooled,)
        non_finite = bad if math.isnan(factor) else ()
        step, expected = actual.step, self._result(actual, chunks, bad, non_finite)
        if self._trial.clip is not None:
            expected = expected * (self._trial.clip / expected.norm()).clamp(max=1)
        is_limited = self._trial.set_up.is_guard and bad != non_finite
        tolerance = max(self._tolerance, _GUARDS_REMAINDER if is_limited else 0)

        if step.non_finite != non_finite:
            return f"found NaN or Inf in chunks {list(step.non_finite)}, not {list(non_finite)}"
        if self._rule not in ("mean", "random") and not set(bad) <= set(step.rejected):
            return "did not reject the bad chunk"
        # By the worst value, since a norm would hide a few wrong ones.
        error = (actual.gradient - expected).abs().max() / expected.abs().max()
        if not error <= tolerance:
            return f"is off by {error:.1e} of the largest value, against float64"
        # A chunk that was spoiled on its way need not change the result.
        if self._exchange not in (STOCK, "sketch"):
            finite = [chunk for chunk in range(self._chunks) if chunk not in non_finite]
            error = (step.norms / chunks.norm(dim=1) - 1)[finite].abs().max()
            if not error <= tolerance:
                return f"measured a chunk's norm {error:.1e} off, against float64"
        if not self._has_right_buffer(actual, sources):
            return "left the wrong chunk's buffers"
        return None

    def _result(
        self, actual: StepResult, chunks: Tensor, bad: tuple[int, ...], non_finite: tuple[int, ...]
    ) -> Tensor:
        good = chunks[[chunk for chunk in range(self._chunks) if chunk not in bad]]
        if self._trial.set_up.is_guard:
            return good.sum(0) / (self._chunks - len(non_finite))
        if self._rule == CENTERED:
            return self._centered(chunks)
        if self._exchange == "sketch" and self._trial.adapter == "FSDP2":
            return _nearest_in_each_unit(actual, good)
        # Two chunks tie, and pooling in 16 bits rounds enough to turn a close choice.
        is_close = self._chunks == 2 or (self._pooled > 1 and self._trial.dtype != torch.float32)
        if self._exchange == "sketch" or self._rule == "random" or is_close:
            return actual.step.weights @ chunks.nan_to_num(0)
        return reference.aggregate(chunks, self._rule)

    def _has_right_buffer(self, actual: StepResult, sources: Tensor) -> bool:
        """Whether it is the selected chunk's, or under all-reduce a healthy rank's own."""
        owners = [(actual.step.selected or 0) * self._pooled]
        if self._exchange == STOCK and self._rank not in actual.step.rejected:
            owners.append(self._rank)
        right = sources[owners, :STATISTICS].float()
        return bool(torch.isclose(actual.buffer, right, atol=_TOLERANCE).all(1).any())


def _nearest_in_each_unit(actual: StepResult, good: Tensor) -> Tensor:
    """Join each unit's nearest good chunk, since under FSDP2 the sketch chooses for each unit."""
    pieces = zip(good.split(SIZES, dim=1), actual.gradient.split(SIZES), strict=True)
    return torch.cat([rows[(rows @ part / rows.norm(dim=1)).argmax()] for rows, part in pieces])
