"""What a rule costs on this backend, against stock DDP."""

from typing import Any

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from ..._attach import attach
from ..trainer.ranks import Ranks
from .set_ups import SetUp
from .timing import Action, interleave


class StepTimer:
    """Times training steps of one model, sized so that the whole check takes about a minute."""

    def __init__(self, ranks: Ranks, device: torch.device, *, is_quick: bool = False) -> None:
        self._ranks, self._device = ranks, device
        self.layers, self._width, self.batch = (8, 1024, 4096) if is_quick else (4, 512, 64)
        self.parameters = self.layers * self._width * (self._width + 1)
        self._stock = self._step(None)
        self.stock_seconds: list[float] = []

    def ratio(self, set_up: SetUp) -> float:
        options = set_up.options(set_up.chunks_for(self._ranks.size, fewest=3))
        # Without `faulty`, which a few ranks don't allow.
        ours = self._step(options | {"rule": set_up.rule.partition(":")[0]})
        seconds = interleave({"stock": self._stock, "ours": ours}, 5, self._device)
        self.stock_seconds.append(seconds["stock"])
        return seconds["ours"] / seconds["stock"]

    def _step(self, options: dict[str, Any] | None) -> Action:
        layers = (nn.Linear(self._width, self._width) for _ in range(self.layers))
        model = DistributedDataParallel(nn.Sequential(*layers).to(self._device), bucket_cap_mb=8)
        if options is not None:
            attach(model, **options)
        optimizer = torch.optim.SGD(model.parameters(), lr=1e-3)
        inputs = torch.randn(self.batch, self._width, device=self._device)

        def step() -> None:
            optimizer.zero_grad()
            model(inputs).square().mean().backward()
            optimizer.step()

        return step
