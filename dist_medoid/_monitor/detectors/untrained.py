"""Weights that never learn: they get no gradient, or no update.

Each rank keeps the weights that it has not yet seen learn. A healthy job has none after a few
steps, and this then costs nothing. Those that are overdue on all ranks are named.
"""

import math
import weakref
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ..._exchanges.wire import Download
from ..._incident import Incident
from ..._kernels.cells import bit_cells
from ..._model.hooks import Hook
from ..._model.info import layer_of
from ..._model.tensors import is_plain, local, tensors_in
from ..context import JobContext, RankContext
from ..findings import DetailsWanted, Finding
from .base import Analysis, Detector, Probe, StepReport

# In an optimizer's steps. A layer that runs and gets no gradient is soon told of. One that does
# not run may be a rare expert, and one whose gradient is zero may be warming up.
_CUT_OFF, _STUCK, _UNUSED = 25, 40, 500
_LISTEN_FROM, _FEWEST_CALLS = 12, 10
_EVERY, _MOST_NAMED = 5, 3
_REASONS = {
    "cut off": "no gradient reaches {}, though the forward runs them",
    "unused": "{} have had no gradient, or one of zeros, in {steps} steps",
    "left out": "{} get gradients, but no optimizer holds them",
    "stuck": "{} get gradients, but have not changed in {steps} steps",
}
_ADVICE = {
    "cut off": "An output that the loss does not use does that, and so do a detach, no_grad, and "
    "reentrant checkpointing of inputs that need no gradient.",
    "unused": "If they are not meant to learn, set requires_grad to False.",
    "left out": "Add them to one, or set requires_grad to False.",
    "stuck": "The updates may be too small for their dtype.",
}


class LearningProbe(Probe):
    """Its figure is whether it has news of overdue weights, and its details name them."""

    def __init__(self, job: JobContext, rank: RankContext) -> None:
        super().__init__(job, rank)
        self._unchanged = dict[str, list[int] | None].fromkeys(rank.model.weights())
        self._no_grad_yet = set(self._unchanged)  # which have had no gradient but zeros
        self._first_grad_step: dict[str, int] = {}
        self._looked_at: dict[str, int] = {}
        self._absent = set(self._unchanged)  # which have had none at all
        self._downloads: deque[tuple[Download, Callable[..., None]]] = deque()
        self._rates: weakref.WeakKeyDictionary[Optimizer, list[float]] = weakref.WeakKeyDictionary()
        self._steps = self._rose = 0  # of optimizers, and at which a learning rate last rose
        self._has_stepped = self._has_news = False
        self._calls: dict[str, set[int]] = defaultdict(set)  # the steps at which a layer ran
        self._listening = ExitStack()
        self._overdue: dict[str, str] = {}

    def coverage(self, steps: int) -> str:
        if steps > _LISTEN_FROM and not self._steps:
            return "off: no optimizer has been seen to step. One that is compiled can't be."
        return f"on, and has followed the weights over {self._steps:,} step(s) of an optimizer."

    def after_optimizer_step(self, optimizer: Optimizer) -> None:
        rates = [
            g["lr"] if isinstance(g.get("lr"), float | int) else 1 for g in optimizer.param_groups
        ]
        if any(map(float.__gt__, map(float, rates), self._rates.get(optimizer, rates))):
            self._rose = self._steps
        self._rates[optimizer], self._has_stepped = rates, True

    def after_step(self) -> None:
        while self._downloads and self._downloads[0][0].is_done():
            download, take = self._downloads.popleft()
            take(download()[0].tolist())
        has_stepped, self._has_stepped = self._has_stepped, False
        self._steps += has_stepped
        if self._steps > _UNUSED + _EVERY or not (
            has_stepped and (self._no_grad_yet or self._unchanged)
        ):
            return
        everything = self.rank.model.weights()
        weights = {n: w for n, w in everything.items() if w.requires_grad and is_plain(local(w))}
        self._look_at_gradients(
            {n: w.grad for n, w in weights.items() if n in self._no_grad_yet and w.grad is not None}
        )
        if self._steps in (1, _EVERY) or self._steps % _CUT_OFF == _CUT_OFF - _EVERY:
            # At first the frozen ones too, which may be thawed later.
            among = weights if self._steps > 1 else everything
            values = {name: local(among[name]) for name in among if name in self._unchanged}
            self._look_at_values({name: own for name, own in values.items() if is_plain(own)})
        if self._steps == _LISTEN_FROM:
            self._listen(self._absent & weights.keys())
        if self._steps % _CUT_OFF == 0:
            self._listening.close()
            reasons = self._reasons(
                {n: w for n, w in weights.items() if n in self._unchanged or n in self._no_grad_yet}
            )
            overdue = {name: reason for name, reason in reasons.items() if reason}
            self._has_news |= bool(overdue.items() - self._overdue.items())
            self._overdue = overdue

    def figures(self) -> Sequence[float]:
        has_news, self._has_news = self._has_news, False
        return [has_news]

    def details(self) -> Any:
        return [self._steps - self._steps % _CUT_OFF, self._overdue] if self._overdue else None

    def close(self) -> None:
        self._listening.close()

    def _reasons(self, weights: Mapping[str, Tensor]) -> dict[str, str]:
        rates = {
            weight: rate
            for optimizer, own in self._rates.items()
            for group, rate in zip(optimizer.param_groups, own, strict=False)
            for weight in group["params"]
        }
        found = dict.fromkeys(weights, "")
        for name, weight in weights.items():
            is_still = name in self._unchanged
            if rates.get(weight) == 0:  # frozen, in effect
                continue
            if name in self._no_grad_yet:
                runs = len(self._calls[name.rpartition(".")[0]]) >= _FEWEST_CALLS
                if name in self._absent and is_still and runs:
                    found[name] = "cut off"
                elif self._steps >= _UNUSED and (is_still or name not in self._absent):
                    found[name] = "unused"
            elif is_still:
                since = max(
                    self._first_grad_step.get(name, 0), self._rose if weight in rates else 0
                )
                if self._looked_at.get(name, 0) >= since + _STUCK:
                    found[name] = "stuck" if weight in rates else "left out"
        return found

    def _look_at_gradients(self, gradients: Mapping[str, Tensor]) -> None:
        def take(norms: list[float]) -> None:
            for name, norm in zip(values, norms, strict=True):
                if norm:
                    self._no_grad_yet.discard(name)
                    self._first_grad_step.setdefault(name, self._steps)
                if not math.isfinite(norm):  # which is another story
                    self._unchanged.pop(name, None)

        self._absent -= gradients.keys()
        values = {name: local(gradient) for name, gradient in gradients.items()}
        values = {n: v._values() if v.is_sparse else v for n, v in values.items()}
        self._download(torch._foreach_norm(list(values.values())) if values else [], take)

    def _look_at_values(self, values: Mapping[str, Tensor]) -> None:
        def take(found: list[list[int]]) -> None:
            for name, cells in zip(names, found, strict=True):
                if self._unchanged.get(name, cells) not in (None, cells):
                    del self._unchanged[name]
                elif name in self._unchanged:
                    self._unchanged[name], self._looked_at[name] = cells, step

        names, step = list(values), self._steps
        self._download(list(map(bit_cells, values.values())), take)

    def _download(self, tensors: Sequence[Tensor], take: Callable[..., None]) -> None:
        if tensors:
            self._downloads.append((Download(torch.stack(list(tensors))), take))

    def _listen(self, names: Iterable[str]) -> None:
        """Also with gradients off, which is how a layer is often cut off."""
        for layer in {name.rpartition(".")[0] for name in names}:
            hook = Hook(partial(self._note_call, layer), essential=False, with_no_grad=True)
            module = self.rank.model.module.get_submodule(layer)
            self._listening.enter_context(module.register_forward_hook(hook))

    def _note_call(self, layer: str, _module: nn.Module, _inputs: object, outputs: object) -> None:
        if any(tensor.numel() for tensor in tensors_in(outputs)):
            self._calls[layer].add(self._steps)


class UntrainedAnalysis(Analysis):
    _named: frozenset[str] = frozenset()

    def metrics(self) -> dict[str, float]:
        return {"untrained": len(self._named)}

    def coverage(self, steps: int) -> str:
        return ""  # the probe knows

    def update(self, report: StepReport) -> Iterable[Finding]:
        return [DetailsWanted("untrained")] if (report.by_partner > 0).any() else ()

    def examine(self, number: int, details: Sequence[Any]) -> Iterable[Finding]:
        if not all(details):
            return
        (steps, overdue), by_reason = details[0], defaultdict(list)
        for name, reason in overdue.items():
            if name not in self._named and all(own.get(name) == reason for _, own in details):
                by_reason[reason].append(name)
        for reason, names in by_reason.items():
            self._named |= set(names)
            more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
            listed = f"the weights {', '.join(names[:_MOST_NAMED])}{more}"
            seen = _REASONS[reason].format(listed, steps=steps)
            yield Incident.of_job(number, "untrained", seen, _ADVICE[reason], layer=layer_of(names))


UNTRAINED = Detector(
    "untrained", "weights that never learn", LearningProbe, UntrainedAnalysis, width=1
)
