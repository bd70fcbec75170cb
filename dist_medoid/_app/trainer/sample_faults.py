"""Faults that act on samples, so that a batch has the same ones however it is cut."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from .faults import Corruption, Fault
from .sampling import Order
from .seeds import generator
from .settings import Settings
from .stable_noise import draw_variances, terms_of_sum


class SampleFaults:
    """Injects the `sample-` faults, at `positions` in a batch. `scaled` applies the loss scale."""

    def __init__(
        self,
        faults: Sequence[Fault],
        parameters: Sequence[Tensor],
        settings: Settings,
        order: Order,
        classes: int,
        scaled: Callable[[Tensor], Tensor],
    ) -> None:
        self._faults, self._parameters, self._settings = faults, parameters, settings
        self._order, self._classes, self._scaled = order, classes, scaled
        self._shifts: dict[int, Tensor] = {}  # for each sample, from its label to its wrong one
        for index, fault in enumerate(faults):
            if fault.kind == "sample-labels":
                source, count = generator(fault.kind, settings.seed, index), order.samples
                is_wrong = torch.randperm(count, generator=source) < round(fault.rate * count)
                shifts = torch.randint(1, max(classes, 2), (count,), generator=source)
                self._shifts[index] = shifts * is_wrong

    def labels(self, step: int, chunk: int, positions: Tensor, labels: Tensor) -> Tensor:
        for index, _ in self._active("sample-labels", step, chunk):
            shifts = self._shifts[index][self._order.at(step, positions)]
            shifts = shifts.to(labels.device, non_blocking=True).view(-1, *[1] * (labels.dim() - 1))
            labels = torch.where(labels < 0, labels, (labels + shifts) % self._classes)
        return labels

    def noise(self, step: int, chunk: int, positions: Tensor) -> Iterator[Corruption]:
        """Yield hooks that add noise to the mean gradient of `positions`, which must adjoin."""
        samples = range(int(positions[0]), int(positions[-1]) + 1)
        for index, fault in self._active("sample-noise", step, chunk):
            key, size = (fault.kind, self._settings.seed, step, index), self._settings.batch_size
            variances = draw_variances(fault.alpha, [size], source := generator(*key))
            variances *= torch.rand(size, generator=source) < fault.rate
            sizes, device = [p.numel() for p in self._parameters], self._parameters[0].device
            unit = fault.scale / math.sqrt(sum(sizes)) / len(samples)
            noise = torch.zeros(sum(sizes), device=device)
            for number, coefficient in terms_of_sum(variances.tolist(), samples):
                source = generator(*key, number, device=device)
                noise += torch.empty_like(noise).normal_(generator=source).mul_(unit * coefficient)
            parts = self._scaled(noise).split(sizes)
            for parameter, part in zip(self._parameters, parts, strict=True):
                yield parameter, partial(_add, part)

    def _active(self, kind: str, step: int, chunk: int) -> Iterator[tuple[int, Fault]]:
        for index, fault in enumerate(self._faults):
            if fault.kind == kind and fault.applies_to(step, chunk):
                yield index, fault


def _add(noise: Tensor, gradient: Tensor) -> Tensor:
    return gradient + noise.view(gradient.shape).to(gradient.dtype)
