"""The adapter for DeepSpeed. It changes a rank's gradient in place, and DeepSpeed then reduces it.

A guard weighs each bucket. Any other rule gives every rank its result, which the mean leaves be.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ..._compat import is_in_backward
from ..._config import Config
from ..._exchanges.base import Layout
from ..._exchanges.socket_wire import open_wire
from ..._kernels.arithmetic import copy_all_, flat_view
from ..._model.calls import is_watched
from ..._model.hooks import Hook, uncompiled_module
from ..._model.info import ModelInfo
from ..._model.tensors import size_of
from ..._reducers.agreement import SignAgreement
from ..._reducers.buffers import Buffers
from ..._reducers.reducer import Bucket, SingleRankReducer
from ..._reducers.stepper import Stepper
from ..._reducers.upstream import UpstreamGuardReducer, buckets_of
from ..._rules.guard import Guard
from ..._rules.names import describe_rule
from ..assembly import agree, replicated_reducer
from ..observed import by_norms, open_observed
from ..refusals import RefusalError, check_chunks, check_gradients_are_dense, refuse_if
from .internals import Engine, Pairs


def open_deepspeed(model: nn.Module, config_for: Callable[[int], Config]) -> Stepper:
    (engine := Engine(model)).check()
    if is_watched(engine.module):
        raise RefusalError("it is attached already")
    group, inner = engine.group, uncompiled_module(engine.module)
    asked = config_for(group.size())
    if asked.watch_only and engine.why_no_rule():
        return _observed(engine, config_for)
    config = by_norms(asked) if asked.watch_only else asked
    config = replace(config, scaler=engine.scaler)
    trained = {name: p for name, p in inner.named_parameters() if p.requires_grad}

    def check_model() -> None:
        asked.check(group.size())
        check_gradients_are_dense(inner)
        _check_options(engine, config)
        check_chunks(config.chunks, group.size())

    homes = agree(group, config, engine.device, check_model)
    wire = open_wire(group, engine.device)
    parameters = list(trained.values())
    agreement = SignAgreement(wire, Layout(wire.size, config.chunks), [*map(size_of, parameters)])
    reducer = replicated_reducer(
        config, agreement, parameters, alone=wire.size == 1, guarding=UpstreamGuardReducer
    )
    model_info = ModelInfo(
        inner,
        [engine.module],
        names=list(trained),
        weights=_weights_of(engine),
        replicas=wire if engine.stage < 3 else open_wire(None, engine.device),
        loss_scale=engine.loss_scale,
        hidden=_hidden_in(engine),
        without_reduction=engine.without_reduction,
    )
    dtypes = {torch.float32, *(p.dtype for p in parameters)}
    stepper = Stepper(config, model_info, homes, reducer, dtypes)
    _DeepSpeedAdapter(engine, parameters, stepper)
    return stepper


def _observed(engine: Engine, config_for: Callable[[int], Config]) -> Stepper:
    """Watch it as any model is watched."""

    def with_scaler(ranks: int) -> Config:
        return replace(config_for(ranks), scaler=engine.scaler)

    return open_observed(engine.module, with_scaler, engine.before_steps, **parts_of_engine(engine))


def parts_of_engine(engine: Engine) -> dict[str, Any]:
    """What an engine tells of its `ModelInfo`, where we only look on."""
    hidden = {"unreduced": "DeepSpeed reduces the gradients out of our sight"} | _hidden_in(engine)
    if reason := engine.why_no_rule():  # its ranks may hold different weights, and share batches
        blind = ["replays", "drift", "unreduced", "untrained"]
        blind += ["repeats"] if engine.splits_forward else []
        hidden = dict.fromkeys(blind, f"the engine can only be watched, since {reason}")
    return {"weights": _weights_of(engine), "loss_scale": engine.loss_scale, "hidden": hidden}


def _weights_of(engine: Engine) -> Callable[[], dict[str, Tensor]]:
    parameters = dict(uncompiled_module(engine.module).named_parameters())
    return lambda: {name: engine.values_of(parameter) for name, parameter in parameters.items()}


def _check_options(engine: Engine, config: Config) -> None:
    needs_whole = config.measures and not isinstance(config.resolved_rule, Guard)
    ranks, never_whole = engine.group.size(), engine.why_never_whole()
    reasons = {
        f"{engine.why_no_rule()}, so it can only be watched": engine.why_no_rule(),
        f"the rule {describe_rule(config.rule)!r} needs each rank's whole gradient, and "
        f"{never_whole}. Use rule='guard', or ZeRO 0 or 1 without overlap_comm": (
            needs_whole and never_whole and ranks > 1
        ),
        "in place of clip, set gradient_clipping in DeepSpeed's config, which clips the rule's "
        "result": config.clip is not None,
        "on_drift='repair' can't reach DeepSpeed's own copies of the weights": (
            config.on_drift == "repair"
        ),
    }
    refuse_if(reasons)


def _hidden_in(engine: Engine) -> dict[str, str]:
    hidden: dict[str, str] = {}
    if engine.keeps_own_weights:
        reason = "DeepSpeed steps on its own copies of the weights"
        hidden |= {"untrained": reason, "unreduced": reason}
    if engine.stage == 3:
        hidden["replays"] = "a replay would upset the order in which ZeRO 3 fetches its weights"
    return hidden


class _DeepSpeedAdapter:
    """Turns DeepSpeed's reductions into steps. From ZeRO 2 on, each micro-batch has one."""

    def __init__(self, engine: Engine, parameters: Sequence[Tensor], stepper: Stepper) -> None:
        self._stepper, self._reducer = stepper, stepper.reducer
        buckets = buckets_of(list(map(size_of, parameters)))
        self._places = {parameters[i]: place for place, some in enumerate(buckets) for i in some}
        self._indices = {parameter: index for index, parameter in enumerate(parameters)}
        # DeepSpeed syncs no buffers, so it is as under a DDP that was told not to.
        stepper.buffers = Buffers(engine.module, stepper.wire.device, norms_only=True)
        self._is_open = self._is_finished = False
        undo = stepper.monitor.undo
        if engine.why_never_whole():
            engine.before_each_bucket(undo, self._begin, self._on_bucket)
        else:
            engine.before_whole(undo, self._on_whole)
        engine.after_reduction(undo, self._after_reduction)
        stepper.monitor.calls.hook([engine.module])
        engine.module.register_forward_pre_hook(Hook(self._before_forward))

    def _before_forward(self, *_: Any) -> None:
        if is_in_backward():
            return  # activation checkpointing's second forward
        self._stepper.before_forward()

    @torch.no_grad()
    def _begin(self) -> None:
        if not self._is_open:
            self._is_open, self._is_finished = True, False
            self._stepper.begin()

    @torch.no_grad()
    def _on_bucket(self, pairs: Pairs) -> None:
        known = [(self._indices[p], gradient) for p, gradient in pairs if p in self._indices]
        if len(known) < len(pairs) and self._stepper.protects:
            raise RuntimeError(
                "DeepSpeed is reducing a parameter that was frozen at dist_medoid.attach, or lies "
                "outside the model, and it would be averaged."
            )
        members, gradients = tuple(index for index, _ in known), [g for _, g in known]
        if known and isinstance(self._reducer, UpstreamGuardReducer):
            self._reducer.weigh_apart_(members, gradients)
        elif isinstance(self._reducer, SingleRankReducer):
            for gradient in gradients:  # only their norm is taken, when the step ends
                norm = torch.linalg.vector_norm(gradient, dtype=torch.float64).view(1, 1)
                self._stepper.submit(Bucket(0, (), norm))

    @torch.no_grad()
    def _on_whole(self, pairs: Pairs) -> None:
        self._begin()
        if isinstance(self._reducer, UpstreamGuardReducer):
            by_bucket = defaultdict(list)
            for pair in pairs:
                by_bucket[self._places.get(pair[0], 0)].append(pair)
            for place in sorted(by_bucket):
                self._on_bucket(by_bucket[place])
        elif self._stepper.protects and self._stepper.wire.size > 1:
            self._choose(pairs)
        else:
            self._on_bucket(pairs)

    def _choose(self, pairs: Pairs) -> None:
        """In a flat copy for each dtype."""
        targets: list[Tensor] = []
        results: list[Tensor] = []
        for index, dtype in enumerate(sorted({gradient.dtype for _, gradient in pairs}, key=str)):
            alike = [(self._indices[p], flat_view(g)) for p, g in pairs if g.dtype == dtype]
            flats = [flat for _, flat in alike]
            rows = torch.cat(flats)[None]
            self._stepper.submit(Bucket(index, tuple(member for member, _ in alike), rows))
            targets += flats
            results += rows[0].split(list(map(len, flats)))
        self._finish()
        copy_all_(targets, results)

    def _finish(self) -> None:
        if not self._is_finished:
            self._is_finished = True
            self._stepper.finish()

    def _after_reduction(self) -> None:
        if self._is_open:
            self._is_open = False
            self._finish()
            self._stepper.report()
