"""What people use against bad gradients, each behind one interface and at its own defaults.

The fixed clip is `clip_grad_norm_` at 1. zclip 1.0.0's defaults include that clip. AdaGC is
pytorch-optimizer 4.1.0's, with no weight decay, like the others. The skipped step is our own code,
with OLMo's settings: it skips a norm that is not finite, or is 6 deviations above the last 128, and
waits for 64 steps. byzfl 0.0.11's centered clipping has one round and radius 100, and its Krum's
`f` is our `faulty + 1`. Our `centered-clipping` has radius 1, after the fixed clip.
"""

import math
import statistics
from collections import deque
from collections.abc import Callable
from functools import partial

import torch
from byzfl import CenteredClipping
from pytorch_optimizer import AdaGC
from torch import Tensor, nn
from zclip import ZClip

import dist_medoid

CHUNKS = 4


class Method:
    """One of our rules under Adam. A peer starts from the mean, and changes a part of this."""

    def __init__(self, model: nn.Module, learning_rate: float, rule: str = "mean") -> None:
        self.model, self.parameters = model, list(model.parameters())
        self.handle = dist_medoid.chunked(model, CHUNKS, rule, on_suspect="ignore")
        self.optimizer: torch.optim.Optimizer = torch.optim.Adam(self.parameters, learning_rate)

    def see_chunk(self) -> None:
        """Called while each `.grad` holds one chunk's gradient."""

    def step(self) -> None:
        assert self.handle.last is not None
        if not self.handle.last.discarded:
            self.optimizer.step()

    def flat_gradient(self) -> Tensor:
        return torch.cat([p.grad.flatten() for p in self.parameters if p.grad is not None])


class FixedClip(Method):
    def step(self) -> None:
        nn.utils.clip_grad_norm_(self.parameters, 1.0)
        super().step()


class WithZClip(Method):
    def __init__(self, model: nn.Module, learning_rate: float) -> None:
        super().__init__(model, learning_rate)
        self.zclip = ZClip()

    def step(self) -> None:
        self.zclip.step(self.model)
        super().step()


class WithAdaGC(Method):
    def __init__(self, model: nn.Module, learning_rate: float) -> None:
        super().__init__(model, learning_rate)
        self.optimizer = AdaGC(self.parameters, learning_rate, weight_decay=0.0)  # as the others


class SkippedStep(Method):
    """Skips a norm that is not finite, or is 6 deviations above the last 128: OLMo's settings."""

    def __init__(self, model: nn.Module, learning_rate: float) -> None:
        super().__init__(model, learning_rate)
        self.norms: deque[float] = deque(maxlen=128)

    def step(self) -> None:
        norm = float(self.flat_gradient().norm())
        if not math.isfinite(norm):
            return
        is_spike = len(self.norms) >= 64 and (
            norm > statistics.fmean(self.norms) + 6 * statistics.stdev(self.norms)
        )
        self.norms.append(norm)
        if not is_spike:
            self.take()

    def take(self) -> None:
        super().step()


class ClipAndSkip(SkippedStep):
    def take(self) -> None:
        nn.utils.clip_grad_norm_(self.parameters, 1.0)
        super().take()


class WithCenteredClipping(Method):
    def __init__(self, model: nn.Module, learning_rate: float) -> None:
        super().__init__(model, learning_rate)
        self.aggregate = CenteredClipping()
        self.chunks: list[Tensor] = []

    def see_chunk(self) -> None:
        self.chunks.append(self.flat_gradient())

    def step(self) -> None:
        result, self.chunks = self.aggregate(torch.stack(self.chunks)), []
        pieces = result.split([parameter.numel() for parameter in self.parameters])
        for parameter, piece in zip(self.parameters, pieces, strict=True):
            parameter.grad = piece.view(parameter.shape).clone()
        super().step()


METHODS: dict[str, Callable[[nn.Module, float], Method]] = {
    "mean": Method,
    "fixed clip": FixedClip,
    "ZClip": WithZClip,
    "AdaGC": WithAdaGC,
    "skipped step": SkippedStep,
    "skipped step and fixed clip": ClipAndSkip,
    "byzfl's centered clipping": WithCenteredClipping,
    **{
        rule: partial(Method, rule=rule)
        for rule in ("medoid", "guard", "guard-strict", "centered-clipping")
    },
}
# As under the Hugging Face Trainer, which clips at 1 whatever the rule.
FINE_TUNE_METHODS: dict[str, Callable[[nn.Module, float], Method]] = {
    "fixed clip": FixedClip,
    "ZClip": WithZClip,
    **{rule: partial(FixedClip, rule=rule) for rule in ("medoid", "guard")},
}
