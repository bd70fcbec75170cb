"""Finding the models that a job trains, and recording them. Each rank goes by its own view."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any
from weakref import WeakKeyDictionary, WeakSet, ref

import torch.distributed as dist
from torch import nn
from torch.amp import GradScaler
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from ..._adapters import precedence
from ..._adapters.any_model import trained_leaves
from ..._adapters.deepspeed import parts_of_engine
from ..._adapters.deepspeed.internals import Engine
from ..._adapters.fsdp.internals import Sharding
from ..._adapters.optimizer_steps import listen, weights_of
from ..._adapters.recorded import Parallelism, RecordedModel
from ..._exchanges.wire import count_all_collectives
from ..._inject import Injection
from ..._model.batches.samples import LOAD_TIMERS, follow_loaders
from ..._model.info import own_place
from ..._notices import is_strict
from ..._record import LOADING
from ..._record.process import before_the_end, own_record
from ..choice import count_processes
from .first_forward import FirstForward, outermost_caller
from .holders import Holders, find_holders

OWN_ATTACH = "the job calls dist_medoid by itself, and is left alone."


def _quietly(method: Callable[..., None]) -> Callable[..., None]:
    """The job's objects may be anything, and the record says which could not be watched."""

    @wraps(method)
    def guarded(self: "RecordingFinder", *arguments: Any) -> None:
        try:
            if own_record() is not None:
                method(self, *arguments)
        except Exception as error:
            if is_strict():
                raise
            self.injection.leave("unwatched", f"not watching a model: {error!r:.200}.")

    return guarded


class RecordingFinder:
    """Each `on_` method is called with what has just been built. It keeps none of that alive."""

    def __init__(self, injection: Injection) -> None:
        self.injection = injection
        self._models: WeakSet[RecordedModel] = WeakSet()  # which their modules' hooks hold
        self._waiting: WeakKeyDictionary[nn.Module, FirstForward] = WeakKeyDictionary()
        self._holders: WeakKeyDictionary[Optimizer, tuple[Holders, int] | None] = (
            WeakKeyDictionary()
        )
        self._scalers: list[ref[GradScaler]] = []
        precedence.on_own_attach.append(self._stop_measuring)

    def on_scaler(self, scaler: GradScaler) -> None:
        self._scalers = [ref(scaler)] if scaler.is_enabled() else self._scalers

    def on_loader(self, _loader: object) -> None:
        follow_loaders(names=bool(self.injection.options.get("incidents")))

    @_quietly
    def on_optimizer(self, optimizer: Optimizer) -> None:
        listen(self)
        optimizer.register_state_dict_pre_hook(_note_saving)
        optimizer.register_load_state_dict_post_hook(_note_loading)

    @_quietly
    def on_ddp(self, ddp: DistributedDataParallel) -> None:
        self._start(ddp, Parallelism("under DDP", dist.get_process_group_ranks(ddp.process_group)))

    @_quietly
    def on_fsdp(self, state: Any) -> None:
        for module in state._modules:
            self._waiting[module] = FirstForward(module, self._on_sharded_forward)

    @_quietly
    def on_engine(self, wrapper: nn.Module) -> None:
        if (engine := Engine(wrapper)).is_trained:
            peers = dist.get_process_group_ranks(engine.group)
            has_copies = engine.stage < 3 and not engine.why_no_rule()
            how = f"under DeepSpeed's ZeRO {engine.stage}"
            parallelism = Parallelism(how, peers, has_copies, parts_of_engine(engine))
            self._start(
                engine.module, parallelism, lambda m: engine.before_steps(m.undo, m.end_step)
            )

    @_quietly
    def before_step(self, optimizer: Optimizer) -> None:
        """An optimizer is about to step. That may also lead to a model that has no wrapper."""
        _note_rate(optimizer)
        for each in list(self._models):
            if "DeepSpeed" not in each.parallelism.how:
                each.before_step(optimizer)
        if optimizer not in self._holders:
            self._first_step(optimizer)
        elif (found := self._holders[optimizer]) is not None:
            self._holders[optimizer], model = None, found[0].model()
            # Ranks that each train a model of their own have no collective between their steps.
            peers = None if count_all_collectives() > found[1] else [own_place()[0]]
            how = "in one process" if count_processes() == 1 else "as its own code reduces it"
            if not self._holding(set(model.parameters())):
                self._start(model, Parallelism(f"{how}, from step 3", peers), steps=2)

    @contextmanager
    def loading(self) -> Iterator[None]:
        """Around each batch that a DataLoader gives."""
        if (record := own_record()) is None or not record.is_training_thread():
            yield
            return
        phase = record.phase
        record.note_phase(LOADING)
        try:
            yield
        except StopIteration:
            record.note_phase(phase)
            raise
        record.note_phase(phase)

    def _first_step(self, optimizer: Optimizer) -> None:
        weights = weights_of(optimizer)
        is_deepspeeds = any("DeepSpeed" in model.parallelism.how for model in self._models)
        holders = [] if is_deepspeeds or self._holding(weights) else find_holders(weights)
        if holders and (record := own_record()) is not None:
            record.note_step(1)
        if holders is not None:
            self._holders[optimizer] = (
                (Holders(holders), count_all_collectives()) if holders else None
            )

    @_quietly
    def _on_sharded_forward(self, module: nn.Module) -> None:
        model = outermost_caller(module)
        for waiting in filter(None, (self._waiting.pop(part, None) for part in model.modules())):
            waiting.cancel()
        try:
            unit, *_ = (sharding := Sharding(model)).units
        except (TypeError, ValueError):  # a torch that we don't know, or experts
            self._start(model, Parallelism("under FSDP2"))
            return
        shard = 0 if unit.shard_group is None else unit.shard_group.rank()
        has_copies = unit.replica_group is not None and unit.replica_group.size() > 1
        parallelism = Parallelism("under FSDP2", unit.ranks, has_copies, {"shard": shard})
        self._start(model, parallelism, lambda m: sharding.around_gathers(m.undo, m.timer.paused))

    def _holding(self, weights: set[Any]) -> list[RecordedModel]:
        models = (each for each in self._models if not each.is_closed)
        return [each for each in models if not weights.isdisjoint(each.model.module.parameters())]

    def _start(
        self,
        called: nn.Module,
        parallelism: Parallelism,
        prepare: Callable[[RecordedModel], None] = lambda _: None,
        steps: int = 0,
    ) -> None:
        if (record := own_record()) is None or not trained_leaves(called):
            return
        for earlier in self._holding(set(called.parameters())):  # a job may wrap its weights again
            if set(earlier.model.module.parameters()) <= set(called.parameters()):
                earlier.close()
        measures = self.injection.mode == "measure" and not precedence.has_own_attach
        options = self.injection.options
        model = RecordedModel(
            record, called, parallelism, options, self._scaler, measures=measures, steps=steps
        )
        record.note_step(steps)
        prepare(model)
        self._models.add(model)
        LOAD_TIMERS.add(self)
        if self._close not in before_the_end:
            before_the_end.append(self._close)

    def _scaler(self) -> GradScaler | None:
        return self._scalers[0]() if self._scalers else None

    def _close(self) -> None:
        for model in list(self._models):
            model.close()

    def _stop_measuring(self) -> None:
        self.injection.leave("own", OWN_ATTACH)
        for model in list(self._models):
            model.stop_measuring()


def _note_rate(optimizer: Optimizer) -> None:
    """Keep the learning rate among the facts of each beat."""
    if (record := own_record()) is not None and not math.isnan(rate := _rate_of(optimizer)):
        record.facts = {"first_rate": rate, "last_learned": 0} | record.facts
        record.facts["last_stepped"] = record.step
        record.facts |= {"rate": rate, "last_learned": record.step} if rate else {}


def _rate_of(optimizer: Optimizer) -> float:
    """The largest. One that is a tensor is not read, since that would wait for the device."""
    rates: list[Any] = [group.get("lr") for group in optimizer.param_groups]
    return float(max(rates)) if all(isinstance(r, float | int) for r in rates) else math.nan


def _note_saving(optimizer: Optimizer) -> None:
    if (record := own_record()) is not None and record.steps and _rate_of(optimizer) >= 0:
        record.facts |= {"saved_rate": _rate_of(optimizer)}


def _note_loading(optimizer: Optimizer) -> None:
    if (record := own_record()) is not None and optimizer.state and not record.steps:
        record.facts |= {"has_resumed": True}
