"""Finding the models that a job trains and attaching to them, for a rule or for audits.

A wrapped model is attached in its first training forward. By then the script has compiled it, made
its scaler, and added any hook of its own, and a teacher or an average has shown itself to be none.
"""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary, WeakSet, ref

from torch import nn
from torch.amp import GradScaler
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from ..._adapters import precedence
from ..._adapters.ddp import hand_over_hook
from ..._adapters.deepspeed.internals import Engine
from ..._adapters.optimizer_steps import listen, weights_of
from ..._adapters.refusals import describe
from ..._exchanges.rendezvous import Rendezvous, next_name
from ..._inject import Injection
from ..._model.batches.samples import follow_loaders
from ..._model.calls import is_watched
from ..._model.hooks import wrap
from ..._monitor.monitor import Monitor
from ..choice import UNWRAPPED, count_processes, why_no_rule
from ..deepspeed import join_engine_checkpoints
from .attacher import ONE_PROCESS, Attacher, reason_for
from .first_forward import FirstForward, outermost_caller
from .holders import find_holders
from .recording import OWN_ATTACH
from .stepped import Stepped

_JOIN = "under Join, a rank that has run out of data would not meet the others"
_APART = "the ranks do not all step it together"
_OWN_HOOK = "the job registered a communication hook of its own, and DDP takes only one"
FIRST_WAIT = 30.0  # seconds, since loaders are slow to start


@dataclass
class _Waiting:
    """A wrapper that is not attached yet."""

    forward: FirstForward
    rendezvous: Rendezvous | None
    steps: int = 0  # that its optimizer has taken


class AttachingFinder:
    """Each `on_` method is called with what has just been built."""

    def __init__(self, injection: Injection) -> None:
        self._attacher = Attacher(injection)
        self._watch_only = self._attacher.watch_only
        self._wrappers: WeakKeyDictionary[nn.Module, _Waiting] = WeakKeyDictionary()
        self._monitors: WeakKeyDictionary[nn.Module, ref[Monitor]] = WeakKeyDictionary()
        self._steps: WeakKeyDictionary[Optimizer, int] = WeakKeyDictionary()
        self._stepped: WeakKeyDictionary[Optimizer, Stepped | None] = WeakKeyDictionary()
        self._declined: WeakSet[nn.Module] = WeakSet()
        self._undo = ExitStack()
        wrap(self._undo, DistributedDataParallel, "register_comm_hook", self._on_own_hook)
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

    def on_ddp(self, ddp: DistributedDataParallel) -> None:
        group = ddp.process_group
        self._await_forward(ddp, Rendezvous(group, ddp.device, next_name(group.group_name)))

    def on_fsdp(self, state: Any) -> None:
        for module in state._modules:
            self._await_forward(module, None)  # whose forward gathers from all ranks

    def on_engine(self, engine: nn.Module) -> None:
        """At once, so that a checkpoint that is loaded next finds the handle."""
        if not precedence.has_own_attach and (kind := Engine(engine)).is_trained:
            for earlier in self._attacher.monitors:
                if kind.module in earlier.model.entries:
                    self._attacher.detach(earlier, "the job built another engine for this model")
            monitor = self._attacher.attach(engine, f"under DeepSpeed's ZeRO {kind.stage}")
            if monitor is not None and not self._watch_only:
                join_engine_checkpoints(engine, monitor)

    def before_step(self, optimizer: Optimizer) -> None:
        """For a model that no wrapper's forward has led us to."""
        if precedence.has_own_attach:
            return
        self._steps[optimizer] = self._steps.get(optimizer, 0) + 1
        try:
            if optimizer not in self._stepped:
                self._first_step(optimizer)
            elif (stepped := self._stepped[optimizer]) is not None:
                self._later_step(optimizer, stepped)
        except Exception as error:  # the job's objects may be anything
            self._stepped[optimizer] = None
            self._attacher.decline(f"what {type(optimizer).__name__} trains", reason_for(error))

    def _await_forward(self, wrapper: nn.Module, rendezvous: Rendezvous | None) -> None:
        if not precedence.has_own_attach:
            self._wrappers[wrapper] = _Waiting(FirstForward(wrapper, self._on_forward), rendezvous)

    def _on_forward(self, wrapper: nn.Module) -> None:
        if not isinstance(wrapper, DistributedDataParallel):
            self._attach_wrapped(outermost_caller(wrapper), "under FSDP2")
        elif wrapper.training or self._wrappers[wrapper].steps or not self._watch_only:
            self._attach_ddp(wrapper)

    def _attach_ddp(self, ddp: nn.Module) -> None:
        """One rank may run a forward by itself, as to count its operations."""
        waiting = self._wrappers[ddp]
        assert waiting.rendezvous is not None
        if not _is_trained(ddp) or waiting.rendezvous.all_are_here(FIRST_WAIT):
            self._attach_wrapped(ddp, "under DDP", waiting.steps)
        elif waiting.rendezvous.has_ended:
            self._decline(ddp, _APART)

    def _attach_wrapped(self, model: nn.Module, how: str, steps: int = 0) -> None:
        self._stop_waiting(model)
        if not _is_trained(model):
            return
        join: Any = getattr(model, "_join_config", None)
        if join and join.enable and self._watch_only:
            if why_no_rule(model) or not model._divide_by_initial_world_size:
                self._decline(model, _JOIN)
                return
        elif self._watch_only and why_no_rule(model):
            return  # its optimizer's steps will lead to it
        if monitor := self._attacher.attach(model, how, steps):
            self._monitors[model] = ref(monitor)

    def _stop_waiting(self, model: nn.Module) -> None:
        for module in model.modules():
            if (waiting := self._wrappers.pop(module, None)) is not None:
                waiting.forward.cancel()

    def _decline(self, model: nn.Module, reason: str) -> None:
        self._stop_waiting(model)
        self._declined.add(model)
        self._attacher.decline(describe(model), reason)

    def _first_step(self, optimizer: Optimizer) -> None:
        weights = weights_of(optimizer)
        attached = [monitor.model.module for monitor in self._attacher.monitors]
        if any(not weights.isdisjoint(each.parameters()) for each in (*attached, *self._declined)):
            self._stepped[optimizer] = None
            return
        for wrapper, waiting in list(self._wrappers.items()):
            if waiting.rendezvous is not None and not weights.isdisjoint(wrapper.parameters()):
                if not waiting.forward.has_run:  # the job bypasses it
                    self._attach_ddp(wrapper)
                waiting.steps = self._steps[optimizer]
                if wrapper not in self._wrappers:
                    self._first_step(optimizer)
                return
        if (holders := find_holders(weights)) is None:
            return
        self._stepped[optimizer] = Stepped(holders) if holders and self._watch_only else None
        if holders and not self._watch_only:
            self._refuse_the_rule(holders[0])

    def _refuse_the_rule(self, model: nn.Module) -> None:
        reason = ONE_PROCESS if count_processes() == 1 else why_no_rule(model) or UNWRAPPED
        if not self._attacher.monitors:
            self._attacher.decline(describe(model), reason)
        self._attacher.say("unwatched", f"the rule does not cover {describe(model)}: {reason}.")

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
        self._attacher.attach(model, how, self._steps[optimizer])

    def _on_own_hook(
        self, stock: Callable[..., None], ddp: DistributedDataParallel, state: object, hook: Any
    ) -> None:
        """DDP takes one communication hook, and ours may be there by now."""
        if (monitor := self._monitors.pop(ddp, lambda: None)()) is None:
            stock(ddp, state, hook)
            return
        if not self._watch_only:
            self._attacher.decline(describe(ddp), _OWN_HOOK)
        self._attacher.detach(monitor, _OWN_HOOK)
        hand_over_hook(ddp, state, hook)
        for optimizer in [each for each, stepped in self._stepped.items() if stepped is None]:
            del self._stepped[optimizer]  # so that its next steps lead to the model

    def _stand_down(self) -> None:
        for waiting in self._wrappers.values():
            waiting.forward.cancel()
        self._undo.close()
        for monitor in self._attacher.monitors:
            self._attacher.detach(monitor, "the job attached by itself")
        self._attacher.say("own", OWN_ATTACH)


def _is_trained(model: nn.Module) -> bool:
    return any(weight.requires_grad for weight in model.parameters())
