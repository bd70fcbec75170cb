"""Running a kept forward and its backward again, with no trace on the model or the job."""

import io
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase
from torch.nn.parallel.distributed import _find_tensors

from ..._kernels.checksum import bytes_of, checksum
from ..._kernels.gpu import figures_device
from ..._kernels.sketch import CountSketch
from ..hooks import uncompiled_module
from ..output_errors import hook_output_gradients
from .coordinator import ReplayError, Task
from .probes import Gradients, Probes, has_rows
from .recorder import Forward, Tape, output_square
from .sandbox import device_of, is_writable
from .traces import Trace

_FLOORS = {False: 1e-5, True: 2e-3}  # by whether the model computes in 16 bits
_NEAR = 4  # a replay's outputs are near the real ones if their squares are within this ratio


@dataclass(frozen=True)
class Model:
    """What a front door knows of how to call its model."""

    module: nn.Module  # the layers are named within it
    entries: Sequence[nn.Module]  # those that the job calls
    leaves: Callable[[], Mapping[str, Tensor]]  # which get the gradients
    obstacle: Callable[[], str] = lambda: ""  # why no replay can run, the same on every rank
    is_ready: Callable[[], bool] = lambda: True
    lockstep: Callable[[], AbstractContextManager[object]] = nullcontext  # around each replay
    move: Callable[[Any], Any] = lambda inputs: inputs  # as the wrapper does, to the device

    @classmethod
    def plain(cls, model: nn.Module) -> "Model":
        inner = uncompiled_module(model)
        return cls(inner, [model], lambda: dict(inner.named_parameters()))


@dataclass
class _Shipment:
    forwards: list[Forward]
    buffers: dict[str, Tensor] = field(default_factory=dict)


class Replayer:
    def __init__(self, model: Model, tape: Tape) -> None:
        self._model, self._tape = model, tape
        self._shipment = _Shipment([])
        self.is_running = False

    def fingerprints(self) -> list[int]:
        device = figures_device(device_of(self._model.module))
        sums = [checksum([bytes_of(buffer)], device) for buffer in self._buffers().values()]
        return torch.cat(sums).tolist() if sums else []

    def export(self, task: Task, fingerprints: Sequence[list[int]]) -> bytes:
        buffers, same = self._buffers(), [len(set(sums)) == 1 for sums in zip(*fingerprints)]  # noqa: B905
        if len(set(map(len, fingerprints))) > 1:
            same = [False] * len(buffers)
        unlike = {name: b for (name, b), ok in zip(buffers.items(), same, strict=True) if not ok}
        torch.save(_Shipment(self._own(task), unlike), content := io.BytesIO())
        return content.getvalue()

    def run(self, task: Task, shipment: bytes | None, *, is_own: bool) -> Trace:
        device = device_of(self._model.module)
        self.is_running = True
        try:
            with self._model.lockstep():
                if shipment is not None:
                    self._shipment, shipment = _load(shipment, device), None
                    if task.seeded:  # the audit comes last, so this rank's own batch can go
                        self._tape.forget()
                batch = _Shipment(self._own(task)) if is_own else self._shipment
                return self._trace(task, batch, device)
        finally:
            self.is_running = False

    def forget(self) -> None:
        self._shipment = _Shipment([])

    @cached_property
    def _sketch(self) -> CountSketch:
        return CountSketch(figures_device(device_of(self._model.module)))

    def _buffers(self) -> dict[str, Tensor]:
        """Those that may shape the outputs. A training BatchNorm goes by its batch alone."""
        return {
            name: buffer
            for prefix, module in self._model.module.named_modules()
            if not (isinstance(module, _NormBase) and module.training)
            for name, buffer in module.named_buffers(prefix, recurse=False)
            if is_writable(buffer)
        }

    def _own(self, task: Task) -> list[Forward]:
        forwards = self._tape.last.get(task.turn, [])
        if problems := [forward.problem for forward in forwards if forward.problem]:
            raise ReplayError(problems[0])
        if not (forwards := [forward for forward in forwards if forward.skeleton]):
            raise ReplayError("no gradient came back through what its forward returns", lasts=False)
        if not task.seeded:
            return forwards
        last = {forward.entry: forward for forward in forwards}.values()
        return [replace(each, gradients=dict.fromkeys(each.gradients)) for each in last]

    def _trace(self, task: Task, batch: _Shipment, device: torch.device) -> Trace:
        probes = Probes(self._sketch, device, fine=task.fine)
        outcomes = [self._repeat(f, batch.buffers, task.rows, probes) for f in batch.forwards]
        repeats, has_its_rows = map(all, zip(*outcomes, strict=True))
        rows = max(forward.first_row + forward.rows for forward in batch.forwards)
        names, sketches = probes.read()
        floor, hardware = _FLOORS[probes.is_narrow], _hardware(device)
        spoiled = probes.first_non_finite()
        return Trace(names, sketches, floor, hardware, rows * has_its_rows, repeats, *spoiled)

    def _repeat(
        self, forward: Forward, buffers: Mapping[str, Tensor], rows: range | None, probes: Probes
    ) -> tuple[bool, bool]:
        """Whether the outputs are near the real ones, and whether their rows could be masked."""
        model, device = self._model, device_of(self._model.module)
        assert forward.surroundings is not None
        with forward.surroundings.entered(model.module), ExitStack() as hooks:
            for name, values in buffers.items():
                owner, _, key = name.rpartition(".")
                model.module.get_submodule(owner)._buffers[key] = values.clone()
            probes.attach(model.module, model.leaves(), forward, hooks)
            args, kwargs = model.move(forward.inputs())
            with forward.surroundings.autocasting(device):
                outputs = model.entries[forward.entry](*args, **kwargs)
            masked: list[bool] = []
            hook_output_gradients(outputs, partial(_mask, forward, rows, masked))
            tensors = list(_find_tensors(outputs))
            repeats = _is_near(forward.output_square, tensors)
            gradients = [_or_seeded(kept, tensors[i]) for i, kept in forward.gradients.items()]
            ends = [tensors[index] for index in forward.gradients]
            del outputs, tensors  # logits that only the model's own loss needs
            probes.before_backward(ends, gradients)
            torch.autograd.backward(ends, gradients)
        return repeats, any(masked)


def _load(content: bytes, device: torch.device) -> _Shipment:
    def here(storage: Any, location: str) -> Any:
        return storage if location == "cpu" else storage.to(device=device)

    shipment: _Shipment = torch.load(io.BytesIO(content), here, weights_only=False)
    return shipment


def _or_seeded(kept: Tensor | None, output: Tensor) -> Tensor:
    """About as large as a mean loss's, which suits float16."""
    if kept is not None:
        return kept
    if output.numel() == 1:
        return torch.ones_like(output)
    return torch.randn_like(output).mul_(1 / math.sqrt(max(output.numel(), 1)))


def _mask(
    forward: Forward,
    rows: range | None,
    masked: list[bool],
    indices: Sequence[int],
    gradients: Gradients,
) -> tuple[Tensor | None, ...]:
    changed = list(gradients)
    for index in indices:
        if (gradient := gradients[index]) is None or not has_rows(gradient, forward.rows):
            continue
        masked.append(True)
        if rows is not None:
            numbers = forward.first_row + torch.arange(forward.rows, device=gradient.device)
            others = ((numbers < rows.start) | (numbers >= rows.stop))[:, None]
            by_row = gradient.reshape(forward.rows, -1)
            changed[index] = by_row.masked_fill(others, 0).view(gradient.shape)
    return tuple(changed)


def _is_near(real_square: Tensor | None, outputs: Sequence[Tensor]) -> bool:
    """If not, the kept gradient may hold a passing fault of the real forward's."""
    if real_square is None:
        return True
    now = output_square([output for output in outputs if output.grad_fn is not None])
    low, high = sorted(float(square.nan_to_num(math.inf)) for square in (real_square, now))
    return high <= _NEAR * low


def _hardware(device: torch.device) -> str:
    if device.type == "cpu":
        return f"{torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads"
    name = getattr(torch.get_device_module(device), "get_device_name", str)
    return str(name(device))
