"""The adapter for any model, whoever reduces its gradients. It can only watch.

The ranks meet when the optimizer steps: they may differ in how many backwards they run, but seldom
in that. Nothing assures it, so they first make sure that all have come.
"""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, cast

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from .._config import Config
from .._exchanges.base import Layout
from .._exchanges.rendezvous import Rendezvous
from .._exchanges.socket_wire import open_wire
from .._model.hooks import Hook, uncompiled_module
from .._model.info import device_of
from .._model.tensors import size_of
from .._reducers.agreement import SignAgreement
from .._reducers.stepper import Stepper
from .._reducers.upstream import ObservingReducer
from .._rules.guard import Guard
from .any_model import (
    GradientMeter,
    OptimizerRounds,
    inspect,
    is_whole,
    trained_leaves,
    unwrapped,
)
from .assembly import agree
from .optimizer_steps import listen
from .refusals import check_chunks, refuse_if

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
    ddp = uncompiled_module(model)
    group = ddp.process_group if isinstance(ddp, DistributedDataParallel) else dist.group.WORLD
    assert group is not None
    inner, asked = uncompiled_module(unwrapped(model)), config_for(group.size())
    config, trained = by_norms(asked), trained_leaves(model)

    def check_model() -> None:
        asked.check(group.size())
        check_chunks(asked.chunks, group.size())
        _check_options(asked)
        if not trained:
            raise ValueError("the model has no parameter that requires a gradient")

    device = _device_for(inner, group)
    homes = agree(group, config, device, check_model, list(trained.values()))
    wire = open_wire(group, device)
    info = inspect(model, wire if is_whole(inner) else open_wire(None, device), **known)
    sizes = list(map(size_of, trained.values()))
    agreement = SignAgreement(wire, Layout(wire.size, config.chunks), sizes)
    guard = cast(Guard, config.resolved_rule)
    reducer = ObservingReducer(guard, agreement, watch_only=config.watch_only)
    stepper = Stepper(config, info, homes, reducer, {torch.float32})
    rendezvous = Rendezvous(group, device, stepper.monitor.coordinator.draw_name())
    adapter = _ObservingAdapter(stepper, reducer, rendezvous)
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


def _device_for(model: nn.Module, group: dist.ProcessGroup) -> torch.device:
    """Weights that are offloaded lie on the host, where NCCL can't work."""
    kinds = {device.type for device in group._device_types}
    if next(model.parameters(), None) is not None and device_of(model).type in kinds:
        return device_of(model)
    if "cpu" in kinds:
        return torch.device("cpu")
    return torch.device(min(kinds), torch.accelerator.current_device_index())


class _ObservingAdapter:
    """Makes each round of the optimizers a step, if all ranks have come."""

    def __init__(self, stepper: Stepper, reducer: ObservingReducer, rendezvous: Rendezvous) -> None:
        self._stepper, self._reducer = stepper, reducer
        self._rendezvous, self._stepped_at = rendezvous, time.monotonic()
        monitor = stepper.monitor
        self._meter = GradientMeter(monitor.model, reducer.agreement, monitor.undo)
        self._meter.on_no_steps = partial(monitor.notice, "no steps", _NO_STEPS)
        self._rounds = OptimizerRounds(monitor.model)
        # A break in a compiled function's graph could change what is fused, and so its bits.
        monitor.calls.hook(monitor.model.entries, essential=False)
        monitor.model.entries[0].register_forward_hook(Hook(self._after_forward, essential=False))

    def _after_forward(self, *_: object) -> None:
        self._meter.hook_leaves()

    def before_step(self, optimizer: Optimizer) -> None:
        if self._rounds.ends_a_step(optimizer):
            self.step()

    def step(self) -> None:
        rendezvous, patience = (
            self._rendezvous,
            max(LEAST_WAIT, time.monotonic() - self._stepped_at),
        )
        with self._stepper.monitor.timer.paused():
            have_met = rendezvous.all_are_here(patience)
        self._stepped_at = time.monotonic()
        # After a miss, a rank that took no step has two steps' figures in one.
        if have_met and not rendezvous.missed:
            self._judge()
        else:
            self._meter.take()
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

    def _judge(self) -> None:
        stepper = self._stepper
        with torch.no_grad():
            stepper.begin()
            self._reducer.squares = dict(
                zip(self._meter.buckets, self._meter.take().split(1), strict=True)
            )
            stepper.finish()
        stepper.report()
