"""Finding the models that a job trains, from inside a process that knows nothing of us.

A wrapped model is attached in its first training forward. By then the script has compiled it, made
its scaler, and added any hook of its own, and a teacher or an average has shown itself to be none.
"""

import re
import sys
import weakref
from collections.abc import Callable
from functools import partial
from multiprocessing.util import Finalize
from typing import Any, NoReturn

import torch.distributed as dist
from torch import nn
from torch.amp import GradScaler
from torch.optim import Optimizer

from ..._adapters import precedence
from ..._adapters.deepspeed.internals import Engine
from ..._adapters.optimizer_steps import listen, weights_of
from ..._config import Config
from ..._inject import Injection, Note
from ..._monitor.calls import is_watched
from ..._monitor.coordinator import is_lost_rank
from ..._monitor.incidents.incident import inert
from ..._monitor.monitor import Monitor
from ..._monitor.samples import follow_loaders
from ..._rules.names import warn_if_unprotected
from ..choice import UNWRAPPED, count_processes, open_model, why_no_rule
from ..deepspeed import join_engine_checkpoints
from .first_forward import FirstForward, outermost_caller
from .stepped import Stepped

_ONE_PROCESS = "one process has no other to compare its gradient with"
_JOIN = "under Join, a rank that has run out of data would not meet the others"


class ModelFinder:
    """`_inject/startup/sitecustomize.py` calls each `on_` method with what has just been built."""

    def __init__(self) -> None:
        self._injection = Injection.of_this_process()
        self._options = self._injection.options
        self._watch_only: bool = self._options["watch_only"]
        self._scalers: list[weakref.ref[GradScaler]] = []
        self._wrappers: weakref.WeakKeyDictionary[nn.Module, FirstForward] = (
            weakref.WeakKeyDictionary()
        )
        self._stepped: weakref.WeakKeyDictionary[Optimizer, Stepped | None] = (
            weakref.WeakKeyDictionary()
        )
        self._monitors: list[weakref.ref[Monitor]] = []
        self._joined: weakref.WeakSet[nn.Module] = weakref.WeakSet()
        self._said: set[str] = set()
        precedence.on_own_attach.append(self._stand_down)
        if precedence.has_own_attach:
            precedence.make_way()

    def on_scaler(self, scaler: GradScaler) -> None:
        self._scalers.append(weakref.ref(scaler))

    def on_loader(self, _loader: object) -> None:
        if self._options.get("audit_every") and not precedence.has_own_attach:
            follow_loaders()  # without audits, no row is named

    def on_optimizer(self, _optimizer: Optimizer) -> None:
        listen(self)

    def on_ddp(self, ddp: nn.Module) -> None:
        self._await_forward(ddp)

    def on_fsdp(self, state: Any) -> None:
        for module in state._modules:
            self._await_forward(module)

    def on_engine(self, engine: nn.Module) -> None:
        """At once, so that a checkpoint that is loaded next finds the handle."""
        if not precedence.has_own_attach and (kind := Engine(engine)).is_trained:
            monitor = self._attach(engine, f"under DeepSpeed's ZeRO {kind.stage}")
            if monitor is not None and not self._watch_only:
                join_engine_checkpoints(engine, monitor)

    def before_step(self, optimizer: Optimizer) -> None:
        """For a model that no wrapper's forward has led us to."""
        if precedence.has_own_attach:
            return
        try:
            if optimizer not in self._stepped:
                self._stepped[optimizer] = self._first_step(optimizer)
            elif (stepped := self._stepped[optimizer]) is not None:
                self._later_step(optimizer, stepped)
        except Exception as error:  # the job's objects may be anything
            self._stepped[optimizer] = None
            self._decline(f"what {type(optimizer).__name__} trains", _reason_for(error))

    def _await_forward(self, wrapper: nn.Module) -> None:
        if not precedence.has_own_attach:
            self._wrappers[wrapper] = FirstForward(wrapper, self._on_forward)

    def _on_forward(self, wrapper: nn.Module) -> None:
        is_ddp = isinstance(wrapper, nn.parallel.DistributedDataParallel)
        if not is_ddp:
            self._attach_wrapped(outermost_caller(wrapper), "under FSDP2")
        elif wrapper.training or not self._watch_only:  # one rank may be validating alone
            self._attach_wrapped(wrapper, "under DDP")

    def _attach_wrapped(self, model: nn.Module, how: str) -> None:
        for module in model.modules():
            if (waiting := self._wrappers.pop(module, None)) is not None:
                waiting.cancel()
        if not any(weight.requires_grad for weight in model.parameters()):
            return
        join: Any = getattr(model, "_join_config", None)
        if join and join.enable and self._watch_only:
            if why_no_rule(model) or not model._divide_by_initial_world_size:
                self._decline(_describe(model), _JOIN)
                self._joined.add(model)
                return
        elif self._watch_only and why_no_rule(model):
            return  # its optimizer's steps will lead to it
        self._attach(model, how)

    def _first_step(self, optimizer: Optimizer) -> Stepped | None:
        weights = weights_of(optimizer)
        known = [*self._joined, *(monitor.job.subject.module for monitor in self._alive())]
        if any(not weights.isdisjoint(model.parameters()) for model in known):
            return None
        for wrapper in list(self._wrappers):
            is_ddp = isinstance(wrapper, nn.parallel.DistributedDataParallel)
            if is_ddp and not weights.isdisjoint(wrapper.parameters()):
                self._attach_wrapped(wrapper, "under DDP")  # which the forward has bypassed
                return self._first_step(optimizer)
        if (stepped := Stepped.find(weights)) is None:
            return None
        if self._watch_only:
            return stepped
        model = stepped.model()
        reason = _ONE_PROCESS if count_processes() == 1 else why_no_rule(model) or UNWRAPPED
        if not self._alive():
            self._stop(_describe(model), reason)
        self._say("unwatched", f"the rule does not cover {_describe(model)}: {reason}.")
        return None

    def _later_step(self, optimizer: Optimizer, stepped: Stepped) -> None:
        if (is_shared := stepped.is_shared()) is None:
            return
        self._stepped[optimizer], model = None, stepped.model()
        if is_watched(model):  # through another of its optimizers
            return
        if not is_shared:
            self._decline(
                _describe(model), "the ranks do not all step it together", alone=stepped.is_first
            )
            return
        how = "in one process" if count_processes() == 1 else "as its own code reduces it"
        if (monitor := self._attach(model, f"{how}, from step {stepped.steps + 1}")) is not None:
            monitor.job.steps = stepped.steps

    def _attach(self, model: nn.Module, how: str) -> Monitor | None:
        options = dict(self._options)
        chunks = options.pop("chunks")

        def config_for(ranks: int) -> Config:
            if ranks == 1 and not self._watch_only:
                raise ValueError(_ONE_PROCESS)
            return Config(**options, chunks=chunks or ranks, scaler=self._scaler())

        try:
            stepper = open_model(model, config_for, watch_only=self._watch_only)
        except Exception as error:  # a refusal is raised on all ranks together
            self._decline(_describe(model), _reason_for(error))
            return None
        monitor, config = stepper.monitor, stepper.config
        self._monitors.append(weakref.ref(monitor))
        Finalize(None, partial(_close, self._monitors[-1]), exitpriority=0)  # a fork has no atexit
        what = f"applying {config.rule} to" if config.protects else "watching"
        on, off = monitor.checks(on=True), monitor.checks(on=False)
        self._say(
            "attached",
            f"{what} {_describe(model)} {how}, on {stepper.wire.size} rank(s)"
            f"{', with its GradScaler' * config.scales_loss}. On: {', '.join(on) or 'no check'}. "
            f"Off: {', '.join(off) or 'none'}.",
        )
        if monitor.job.speaks and stepper.wire.size > 1:
            warn_if_unprotected(config.rule, stepper.layout.chunks)
        return monitor

    def _scaler(self) -> GradScaler | None:
        scalers = [s for ref in self._scalers if (s := ref()) is not None and s.is_enabled()]
        if len(scalers) > 1 and not self._watch_only:
            raise ValueError("the job has several GradScalers, so call dist_medoid.attach in it")
        return scalers[-1] if scalers else None

    def _decline(self, what: str, reason: str, *, alone: bool | None = None) -> None:
        if not self._watch_only:
            self._stop(what, reason)
        self._say("unwatched", f"not watching {what}: {reason}.", speaks=alone)

    def _stop(self, what: str, reason: str) -> NoReturn:
        """Not an `Exception`, which a loop that skips bad batches would swallow."""
        rule = self._options["rule"]
        text = f"can't apply {rule} to {what}: {reason}."
        self._say("stopped", f"{text} Without --rule, the job is only watched.")
        raise SystemExit(2)

    def _stand_down(self) -> None:
        for waiting in self._wrappers.values():
            waiting.cancel()
        for monitor in self._alive():
            monitor.detach()
        self._say("own", "the job calls dist_medoid by itself, and is left alone.")

    def _alive(self) -> list[Monitor]:
        return [monitor for ref in self._monitors if (monitor := ref()) is not None]

    def _say(self, note: Note, text: str, *, speaks: bool | None = None) -> None:
        self._injection.leave(note, text)
        is_first = not dist.is_initialized() or dist.get_rank() == 0
        if (is_first if speaks is None else speaks) and text not in self._said:
            self._said.add(text)
            print(inert(f"dist-medoid: {text}"), file=sys.stderr, flush=True)


def _describe(model: nn.Module) -> str:
    weights = [getattr(w, "ds_numel", w.numel()) for w in model.parameters() if w.requires_grad]
    while inner := {"module", "_orig_mod", "_fsdp_wrapped_module"} & model._modules.keys():
        model = model.get_submodule(inner.pop())
    return f"{type(model).__name__} ({sum(weights):,} trained weights)"


def _reason_for(error: Exception) -> str:
    if is_lost_rank(error):
        raise error
    kind = "" if isinstance(error, TypeError | ValueError) else f"{type(error).__name__}: "
    return kind + re.sub(r"^can't attach to this [\w ]+: ", "", str(error)).rstrip(".")


def _close(monitor: Callable[[], Monitor | None]) -> None:
    if (alive := monitor()) is not None:
        alive.close()
