"""The measuring side of the monitor: one rank's probes, and the hooks that drive them."""

import math
from typing import Any

import torch
from torch import Tensor

from .._model.output_errors import OutputErrors
from .._rules.guard import Guard
from .checks import Checks
from .context import JobContext, RankContext
from .detectors.base import Probe


class Probes:
    """Passes each event on to the probes. Nothing here is a collective."""

    def __init__(
        self, job: JobContext, rank: RankContext, checks: Checks, *, keeps_batches: bool
    ) -> None:
        self._rank, self._checks, self._keeps_batches = rank, checks, keeps_batches
        self.by_name = {
            each.name: checks.add(each.name, each.probe(job, rank))
            for each in checks.on
            if each.probe is not None
        }
        self._widths = {each.name: each.width for each in checks.on if each.probe}
        self._listeners = {
            event: [
                (name, probe)
                for name, probe in self.by_name.items()
                if getattr(type(probe), event) is not method
            ]
            for event, method in vars(Probe).items()
            if callable(method)
        }
        is_guard = isinstance(job.config.resolved_rule, Guard)
        self.errors = OutputErrors(rank.device, is_wanted=is_guard)

    def notify(self, event: str, *arguments: Any) -> None:
        """Call the `Probe` method of that name."""
        if self._keeps_batches and event.endswith("_forward"):
            getattr(self._rank.recorder, event)(*arguments)
        for name, probe in self._listeners[event]:
            self._checks.attempt(name, getattr(probe, event), *arguments)

    def figures(self, *header: float) -> Tensor:
        """The `header` and all probes' figures, end to end, on the device."""
        numbers, on_device = list(header), dict[int, Tensor]()
        for name, width in self._widths.items():
            figures = self._checks.attempt(name, self.by_name[name].figures)
            if isinstance(figures, Tensor):
                on_device[len(numbers)], figures = figures, None
            numbers += figures or [math.nan] * width
        message = torch.tensor(numbers, dtype=torch.float64, device="cpu")
        message = message.to(self._rank.device, non_blocking=True)
        for start, figures in on_device.items():
            message[start : start + len(figures)] = figures
        return message
