"""Finding the models that a job trains, from inside a process that knows nothing of us.

A wrapped model is attached in its first training forward. By then the script has compiled it, made
its scaler, and added any hook of its own, and a teacher or an average has shown itself to be none.
"""

from typing import Any
from weakref import WeakKeyDictionary, WeakSet, ref

from torch import nn
from torch.amp import GradScaler
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from ..._adapters import precedence
from ..._adapters.deepspeed.internals import Engine
from ..._adapters.optimizer_steps import listen, weights_of
from ..._inject import Injection
from ..._monitor.calls import is_watched
from ..._monitor.samples import follow_loaders
from ..choice import UNWRAPPED, count_processes, why_no_rule
from ..deepspeed import join_engine_checkpoints
from .attacher import ONE_PROCESS, Attacher, describe, reason_for
from .first_forward import FirstForward, outermost_caller
from .stepped import Stepped, find_holders

_JOIN = "under Join, a rank that has run out of data would not meet the others"
_APART = "the ranks do not all step it together"


class ModelFinder:
    """`_inject/startup/sitecustomize.py` calls each `on_` method with what has just been built."""

    def __init__(self) -> None:
        self._attacher = Attacher(Injection.of_this_process())
        self._watch_only = self._attacher.watch_only
        self._wrappers: WeakKeyDictionary[nn.Module, FirstForward] = WeakKeyDictionary()
        self._stepped: WeakKeyDictionary[Optimizer, Stepped | None] = WeakKeyDictionary()
        self._joined: WeakSet[nn.Module] = WeakSet()
        precedence.on_own_attach.append(self._stand_down)
        if precedence.has_own_attach:
            precedence.make_way()

    def on_scaler(self, scaler: GradScaler) -> None:
        self._attacher.scalers.append(ref(scaler))

    def on_loader(self, _loader: object) -> None:
        if not precedence.has_own_attach:
            follow_loaders()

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
            monitor = self._attacher.attach(engine, f"under DeepSpeed's ZeRO {kind.stage}")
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
            self._attacher.decline(f"what {type(optimizer).__name__} trains", reason_for(error))

    def _await_forward(self, wrapper: nn.Module) -> None:
        if not precedence.has_own_attach:
            self._wrappers[wrapper] = FirstForward(wrapper, self._on_forward)

    def _on_forward(self, wrapper: nn.Module) -> None:
        is_ddp = isinstance(wrapper, DistributedDataParallel)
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
                self._attacher.decline(describe(model), _JOIN)
                self._joined.add(model)
                return
        elif self._watch_only and why_no_rule(model):
            return  # its optimizer's steps will lead to it
        self._attacher.attach(model, how)

    def _first_step(self, optimizer: Optimizer) -> Stepped | None:
        weights = weights_of(optimizer)
        attached = [monitor.job.subject.module for monitor in self._attacher.monitors]
        if any(not weights.isdisjoint(each.parameters()) for each in (*attached, *self._joined)):
            return None
        for wrapper in list(self._wrappers):
            is_ddp = isinstance(wrapper, DistributedDataParallel)
            if is_ddp and not weights.isdisjoint(wrapper.parameters()):
                self._attach_wrapped(wrapper, "under DDP")  # which the forward has bypassed
                return self._first_step(optimizer)
        if not (holders := find_holders(weights)):
            return None
        if self._watch_only:
            return Stepped(holders)
        model = holders[0]
        reason = ONE_PROCESS if count_processes() == 1 else why_no_rule(model) or UNWRAPPED
        if not self._attacher.monitors:
            self._attacher.decline(describe(model), reason)
        self._attacher.say("unwatched", f"the rule does not cover {describe(model)}: {reason}.")
        return None

    def _later_step(self, optimizer: Optimizer, stepped: Stepped) -> None:
        if (is_shared := stepped.is_shared()) is None:
            return
        self._stepped[optimizer], model = None, stepped.model()
        if is_watched(model):  # through another of its optimizers
            return
        if not is_shared:
            self._attacher.decline(describe(model), _APART, speaks=stepped.is_first)
            return
        how = "in one process" if count_processes() == 1 else "as its own code reduces it"
        if monitor := self._attacher.attach(model, f"{how}, from step {stepped.steps + 1}"):
            monitor.job.steps = stepped.steps

    def _stand_down(self) -> None:
        for waiting in self._wrappers.values():
            waiting.cancel()
        for monitor in self._attacher.monitors:
            monitor.detach()
        self._attacher.say("own", "the job calls dist_medoid by itself, and is left alone.")
