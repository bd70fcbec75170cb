"""Measuring a model's gradients on one rank, whoever reduces them. Nothing here is a collective.

A hook on each parameter sees this rank's gradient as autograd hands it over, before anything can
reduce it.
"""

import weakref
from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer
from torch.utils.hooks import unserializable_hook

from .._exchanges.wire import Wire
from .._kernels.arithmetic import flat_view, in_memory_order, squared_norm_of_any
from .._model.hooks import is_replaying, uncompiled_module, weakly
from .._model.info import ModelInfo
from .._model.tensors import local
from .._reducers.agreement import SignAgreement
from .._reducers.upstream import buckets_of
from .fsdp.internals import gradient_leaves
from .optimizer_steps import BEING_TOLD_OF, weights_of
from .refusals import is_sharded

_MOST_BACKWARDS = 256  # that one step is expected to have


def unwrapped(model: nn.Module) -> nn.Module:
    """The module inside DDP, if that is what `model` is."""
    ddp = uncompiled_module(model)
    return ddp.module if isinstance(ddp, DistributedDataParallel) else model


def trained_leaves(model: nn.Module) -> dict[str, Tensor]:
    leaves = gradient_leaves(uncompiled_module(unwrapped(model)))
    return {name: leaf for name, leaf in leaves.items() if leaf.requires_grad}


def is_whole(model: nn.Module) -> bool:
    """Whether this rank holds all of its weights, as far as torch's own means can tell."""
    return not (is_sharded(model) or _is_split(model))


def inspect(model: nn.Module, replicas: Wire, **known: Any) -> ModelInfo:
    """What can be told of any model. `known` has what the caller can tell better."""
    inner = uncompiled_module(unwrapped(model))
    unshared = getattr(uncompiled_module(model), "parameters_to_ignore", ())
    found: dict[str, Any] = {"weights": _weights_in(inner, unshared), "hidden": _hidden_in(inner)}
    found |= {"replicas": replicas, "find_leaves": gradient_leaves} | known
    return ModelInfo(inner, [unwrapped(model)], list(trained_leaves(model)), **found)


class GradientMeter:
    """Under accumulation, a parameter's squares add up over the backwards, as errors do."""

    def __init__(self, model: ModelInfo, agreement: SignAgreement, undo: ExitStack) -> None:
        self._model, self._agreement, self._undo = model, agreement, undo
        self.buckets = buckets_of(agreement.sizes)
        self.on_no_steps: Callable[[], object] = tuple  # when gradients only pile up
        self._indices = {name: index for index, name in enumerate(model.names)}
        self._hooked: set[Tensor] = set()
        self._squares: dict[int, list[Tensor]] = {}
        self._samples: dict[int, Tensor] = {}
        self._device = agreement.wire.device
        self._zero = torch.zeros(1, dtype=torch.float64, device=self._device)
        self._is_settled = False
        self.hook_leaves()

    def hook_leaves(self, *_: object) -> None:
        """Call it after each forward, since FSDP2 makes its whole parameters in the first."""
        for name, leaf in () if self._is_settled else self._model.leaves().items():
            if name in self._indices and leaf.requires_grad and leaf not in self._hooked:
                self._hooked.add(leaf)
                hook = unserializable_hook(partial(weakly(self._measure), self._indices[name]))
                self._undo.enter_context(leaf.register_hook(hook))

    @property
    def has_seen_any(self) -> bool:
        """Whether any gradient has come in this step."""
        return bool(self._squares)

    def take(self) -> Tensor:
        """End the step. Returns each bucket's square, and leaves the signs with the agreement."""
        squares, self._squares = self._squares, {}
        self._is_settled |= bool(squares)
        self._agreement.take(self._samples)
        self._samples = {}
        parts = (
            [s for member in bucket for s in squares.get(member, ())] for bucket in self.buckets
        )
        return torch.stack([torch.cat(some or [self._zero]).sum() for some in parts])

    def _measure(self, index: int, gradient: Tensor | None) -> None:
        # With gradients on, it is a penalty's inner backward, which is not the loss's.
        if gradient is None or torch.is_grad_enabled() or is_replaying():
            return
        own = self._squares.setdefault(index, [])
        with suppress(Exception):  # such as running out of memory, which must not end backward
            own.append(squared_norm_of_any(gradient).to(self._device, non_blocking=True))
            self._sample_signs(index, gradient)
        if len(own) >= _MOST_BACKWARDS:
            own[:] = [torch.cat(own).sum(0, keepdim=True)]
            self.on_no_steps()

    def _sample_signs(self, index: int, gradient: Tensor) -> None:
        if gradient.is_sparse or not (dense := in_memory_order(local(gradient))).is_contiguous():
            return
        if dense.numel() >= self._agreement.sizes[index] and dense.device == self._device:
            sample = self._agreement.sample_of((index,), flat_view(dense)).float()
            self._samples[index] = (
                sample + self._samples[index] if index in self._samples else sample
            )


class OptimizerRounds:
    """Tells when a model's step ends: of its optimizers, the first to step speaks for the rest."""

    def __init__(self, model: ModelInfo) -> None:
        self._model = model
        self._are_ours: weakref.WeakKeyDictionary[Optimizer, bool] = weakref.WeakKeyDictionary()
        self._round = list(map(weakref.ref, BEING_TOLD_OF))  # which have stepped in this step

    def ends_a_step(self, optimizer: Optimizer) -> bool:
        """Call it once before each step of any optimizer."""
        if optimizer not in self._are_ours:
            ours = {*self._model.module.parameters(), *self._model.leaves().values()}
            self._are_ours[optimizer] = not ours.isdisjoint(weights_of(optimizer))
        if not self._are_ours[optimizer]:
            return False
        is_first = not self._round or weakref.ref(optimizer) in self._round
        self._round = [*([] if is_first else self._round), weakref.ref(optimizer)]
        return is_first


def _weights_in(model: nn.Module, but: Collection[str]) -> Callable[[], Mapping[str, Tensor]]:
    """FSDP1's parameters are views that come and go, and its flat ones stay."""
    if _is_flat(model):
        return gradient_leaves(model).copy
    return {name: weight for name, weight in model.named_parameters() if name not in but}.copy


def _is_flat(model: nn.Module) -> bool:
    return any("_fsdp_wrapped_module" in module._modules for module in model.modules())


def _is_split(model: nn.Module) -> bool:
    """By tensor parallelism, torch's or Megatron's."""
    marks = ["tensor_model_parallel"] + ([] if is_sharded(model) else ["placements"])
    return any(getattr(weight, mark, None) for weight in model.parameters() for mark in marks)


def _hidden_in(model: nn.Module) -> dict[str, str]:
    hidden = {"unreduced": "the job reduces its gradients out of our sight"}
    if is_sharded(model) or any(isinstance(m, DistributedDataParallel) for m in model.modules()):
        hidden["replays"] = "a wrapper inside the model would reduce a replay's gradients"
    if _is_split(model):
        hidden |= dict.fromkeys(["replays", "repeats"], "several ranks compute one forward")
    if _is_flat(model):
        hidden["untrained"] = "FSDP1 keeps many weights in one buffer"
    return hidden
