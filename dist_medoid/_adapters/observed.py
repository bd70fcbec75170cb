"""The adapter for any model, whoever reduces its gradients. It can only watch.

A hook on each parameter measures this rank's gradient as autograd hands it over, before anything
can reduce it. The ranks meet when the optimizer steps: they may differ in how many backwards they
run, but seldom in that. Nothing assures it, so they first make sure that all have come.
"""

import time
import weakref
from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import Any, cast

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer
from torch.utils.hooks import unserializable_hook

from .._config import Config
from .._exchanges.base import Layout
from .._exchanges.rendezvous import Rendezvous
from .._exchanges.socket_wire import open_wire
from .._kernels.arithmetic import flat_view, in_memory_order, squared_norm_of_any
from .._model.hooks import Hook, is_replaying, uncompiled, uncompiled_module, weakly
from .._model.info import ModelInfo, device_of
from .._model.tensors import local, size_of
from .._reducers.agreement import SignAgreement
from .._reducers.buffers import Buffers
from .._reducers.context import Backward
from .._reducers.stepper import Stepper
from .._reducers.upstream import ObservingReducer, buckets_of
from .assembly import agree, assemble, replicated_reducers
from .fsdp.internals import gradient_leaves
from .optimizer_steps import BEING_TOLD_OF, listen, weights_of
from .refusals import check_chunks, is_sharded, refuse_if

_PATIENCE = 256  # backwards
LEAST_WAIT = 5.0  # seconds, for the other ranks
_APART = "the ranks no longer stepped together, in the process group that they began with"
_MISSED = (
    "step {:,} and the next were not watched, since some rank was late for the optimizer's step, "
    "or did not take it. Later such steps get no line."
)
_NO_STEPS = (
    "nothing is being watched: the checks run when a torch optimizer that holds this model's "
    "weights steps, uncompiled and outside backward, and none has."
)


def open_observed(
    model: nn.Module,
    config_for: Callable[[int], Config],
    before_steps: Callable[[ExitStack, Callable[[], None]], None] | None = None,
    **known: Any,
) -> Stepper:
    """`before_steps` replaces the optimizers' hooks, and `known` parts of the `ModelInfo`."""
    group, unshared = dist.group.WORLD, set[str]()
    if isinstance(ddp := uncompiled_module(model), DistributedDataParallel):
        model, group, unshared = ddp.module, ddp.process_group, set(ddp.parameters_to_ignore)
    assert group is not None
    inner, asked = uncompiled_module(model), config_for(group.size())
    config = by_norms(asked)
    trained = {name: leaf for name, leaf in gradient_leaves(inner).items() if leaf.requires_grad}

    def check_model() -> None:
        asked.check(group.size())
        check_chunks(asked.chunks, group.size())
        _check_options(asked)
        if not trained:
            raise ValueError("the model has no parameter that requires a gradient")

    device = _device_for(inner, group)
    homes = agree(group, config, device, check_model, list(trained.values()))
    wire = open_wire(group, device)
    known = {"weights": _weights_in(inner, but=unshared), "hidden": _hidden_in(inner)} | known
    info = ModelInfo(
        inner,
        [model],
        names=list(trained),
        find_leaves=gradient_leaves,
        replicas=open_wire(None, device) if is_sharded(inner) or _is_split(inner) else wire,
        **known,
    )
    agreement = SignAgreement(
        wire, Layout(wire.size, config.chunks), [*map(size_of, trained.values())]
    )
    reducers = replicated_reducers(config, wire, [])._replace(
        guarding=ObservingReducer, exchange="none"
    )
    stepper = assemble(config, info, homes, agreement, reducers, {torch.float32})
    adapter = _ObservingAdapter(
        stepper, Rendezvous(group, device, stepper.monitor.coordinator.draw_name())
    )
    undo = stepper.monitor.undo
    if before_steps is None:
        undo.callback(listen(adapter))
    else:
        before_steps(undo, adapter.step)
    return stepper


def by_norms(config: Config) -> Config:
    """To watch gradients that are never whole in one place, go by what a guard goes by."""
    is_guard = config.rule in ("guard", "guard-strict")
    return config if is_guard else replace(config, rule="guard", exchange="auto")


def _check_options(config: Config) -> None:
    reasons = {
        "clip needs the reduced gradient, which is not ours to see": config.clip is not None,
        "on_drift='repair' can't know how the optimizer keeps its state": (
            config.on_drift == "repair"
        ),
    }
    refuse_if(reasons)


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


def _device_for(model: nn.Module, group: dist.ProcessGroup) -> torch.device:
    """Weights that are offloaded lie on the host, where NCCL can't work."""
    kinds = {device.type for device in group._device_types}
    if next(model.parameters(), None) is not None and device_of(model).type in kinds:
        return device_of(model)
    if "cpu" in kinds:
        return torch.device("cpu")
    return torch.device(min(kinds), torch.accelerator.current_device_index())


def _hidden_in(model: nn.Module) -> dict[str, str]:
    hidden = {"unreduced": "the job reduces its gradients out of our sight"}
    if is_sharded(model) or any(isinstance(m, DistributedDataParallel) for m in model.modules()):
        hidden["replays"] = "a wrapper inside the model would reduce a replay's gradients"
    if _is_split(model):
        hidden |= dict.fromkeys(["replays", "repeats"], "several ranks compute one forward")
    if _is_flat(model):
        hidden["untrained"] = "FSDP1 keeps many weights in one buffer"
    return hidden


class _ObservingAdapter:
    """Under accumulation, a parameter's squares add up over the backwards, as errors do."""

    def __init__(self, stepper: Stepper, rendezvous: Rendezvous) -> None:
        reducer, model_info = cast(ObservingReducer, stepper.reducer), stepper.monitor.model
        self._model_info, self._stepper, self._reducer = model_info, stepper, reducer
        self._rendezvous, self._stepped_at = rendezvous, time.monotonic()
        self._buckets = buckets_of(reducer.agreement.sizes)
        self._indices = {name: index for index, name in enumerate(model_info.names)}
        self._hooked: set[Tensor] = set()
        self._squares: dict[int, Tensor] = {}
        self._samples: dict[int, Tensor] = {}
        self._gradients = 0  # since the last step
        self._zero = torch.zeros(1, dtype=torch.float64, device=stepper.wire.device)
        self._no_buffers = Buffers(nn.Module(), stepper.wire.device)
        self._are_ours: weakref.WeakKeyDictionary[Optimizer, bool] = weakref.WeakKeyDictionary()
        self._round = list(map(weakref.ref, BEING_TOLD_OF))  # which have stepped since we last met
        self._has_stepped = False
        monitor = stepper.monitor
        # A break in a compiled function's graph could change what is fused, and so its bits.
        monitor.calls.hook(model_info.entries, essential=False)
        model_info.entries[0].register_forward_hook(Hook(self._hook_leaves, essential=False))
        self._hook_leaves()

    def before_step(self, optimizer: Optimizer) -> None:
        """Of several optimizers, the one that steps first speaks for the rest."""
        if optimizer not in self._are_ours:
            ours = {*self._model_info.module.parameters(), *self._model_info.leaves().values()}
            self._are_ours[optimizer] = not ours.isdisjoint(weights_of(optimizer))
        if not self._are_ours[optimizer]:
            return
        if self._round and weakref.ref(optimizer) not in self._round:
            self._round.append(weakref.ref(optimizer))
        else:
            self._round = [weakref.ref(optimizer)]
            self.step()

    def _hook_leaves(self, *_: object) -> None:
        """Again after the first step's forwards, in which FSDP2 makes its whole parameters."""
        monitor = self._stepper.monitor
        if self._has_stepped:
            return
        for name, leaf in self._model_info.leaves().items():
            if name in self._indices and leaf.requires_grad and leaf not in self._hooked:
                self._hooked.add(leaf)
                hook = unserializable_hook(partial(weakly(self._measure), self._indices[name]))
                monitor.undo.enter_context(leaf.register_hook(hook))

    @uncompiled
    def _measure(self, index: int, gradient: Tensor | None) -> None:
        # With gradients on, it is a penalty's inner backward, which is not the loss's.
        if gradient is None or torch.is_grad_enabled() or is_replaying():
            return
        with suppress(Exception):  # such as running out of memory, which must not end backward
            square = squared_norm_of_any(gradient).to(self._zero.device)
            self._squares[index] = (
                square + self._squares[index] if index in self._squares else square
            )
            self._vote(index, gradient)
        self._gradients += 1
        if self._gradients == _PATIENCE * len(self._model_info.names):
            self._stepper.monitor.notice("no steps", _NO_STEPS)

    def _vote(self, index: int, gradient: Tensor) -> None:
        agreement = self._reducer.agreement
        if gradient.is_sparse or not (dense := in_memory_order(local(gradient))).is_contiguous():
            return
        if dense.numel() >= agreement.sizes[index] and dense.device == self._zero.device:
            sample = agreement.sample_of((index,), flat_view(dense)).float()
            self._samples[index] = (
                sample + self._samples[index] if index in self._samples else sample
            )

    def step(self) -> None:
        squares, samples, rendezvous = self._squares, self._samples, self._rendezvous
        self._squares, self._samples, self._gradients = {}, {}, 0
        self._has_stepped, patience = True, max(LEAST_WAIT, time.monotonic() - self._stepped_at)
        with self._stepper.monitor.timer.paused():
            have_met = rendezvous.all_are_here(patience)
        self._stepped_at = time.monotonic()
        # After a miss, a rank that took no step has two steps' figures in one.
        if have_met and not rendezvous.missed:
            self._judge(squares, samples)
        else:
            self._pass_over(rendezvous.missed + 1 if have_met else 0)
        if have_met:
            rendezvous.part()

    def _pass_over(self, steps: int) -> None:
        """`steps` are counted only once all ranks agree on them."""
        (monitor := self._stepper.monitor).abandon_step()
        if steps:
            monitor.progress.steps += steps
            monitor.notice("missed", _MISSED.format(monitor.progress.steps - steps + 1))
        if self._rendezvous.has_ended:
            monitor.notice("ended", f"nothing is watched from here on, since {_APART}.")
            monitor.detach(_APART)

    def _judge(self, squares: Mapping[int, Tensor], samples: dict[int, Tensor]) -> None:
        stepper = self._stepper
        with torch.no_grad():
            stepper.begin(Backward(stepper.monitor.errors.square))
            self._reducer.agreement.take(samples)
            self._reducer.squares = {
                members: torch.cat([squares.get(m, self._zero) for m in members]).sum(0, True)
                for members in self._buckets
            }
            stepper.finish(self._no_buffers, None)
        stepper.report()
