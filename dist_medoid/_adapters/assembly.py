"""Checking a job's options on all ranks together, and putting its reducer and monitor together."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import fields
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn

from .._config import Config
from .._exchanges import EXCHANGES, resolve_exchange
from .._exchanges.base import Layout
from .._exchanges.socket_wire import open_wire
from .._exchanges.wire import Wire, gather_objects
from .._kernels.arithmetic import flat_view
from .._model.hooks import uncompiled_module
from .._model.info import Home, ModelInfo, own_place
from .._monitor.monitor import Monitor, check_names
from .._monitor.sinks.folder import check_folder
from .._reducers.agreement import SignAgreement
from .._reducers.alone import SingleRankReducer
from .._reducers.centering import Centre, ReplicatedCenteredReducer
from .._reducers.choosing import ReplicatedRuleReducer
from .._reducers.guarding import ReplicatedGuardReducer
from .._reducers.reducer import MeanReducer, Reducer
from .._reducers.stepper import Stepper
from .._reducers.whole_gradients import GradientRuleReducer
from .._rules import GradientRule
from .._rules.centered import CenteredClipping
from .._rules.guard import Guard
from .._rules.names import describe_rule
from .refusals import bare_reason


class Reducers(NamedTuple):
    """An adapter's reducer for each family of rules."""

    averaging: Callable[[Wire, Layout], Reducer]
    guarding: Callable[..., Reducer]
    centering: Callable[..., Reducer]
    choosing: Callable[..., Reducer]

    def build(self, config: Config, agreement: SignAgreement) -> Reducer:
        if (rule := config.resolved_rule) is None:
            return self.averaging(agreement.wire, agreement.layout)
        if isinstance(rule, CenteredClipping):
            return self.centering(rule, agreement)
        kind = self.guarding if isinstance(rule, Guard) else self.choosing
        return kind(rule, agreement, watch_only=config.watch_only)


def agree(
    group: dist.ProcessGroup | None,
    config: Config,
    parameters: Sequence[Tensor],
    check_model: Callable[[], None],
    *,
    device: torch.device | None = None,
    home: Home | None = None,
) -> list[Home]:
    """Raise on every rank if any rank's options are bad or differ. Return each rank's home."""
    ranks = 1 if group is None else group.size()
    failure: Exception | None = None
    summary: dict[str, Any] = {}
    try:
        config.check(ranks)
        check_names(config.skip_checks)
        check_model()
        if config.incidents is not None and (group is None or group.rank() == 0):
            check_folder(config.incidents)
        summary = {field.name: getattr(config, field.name) for field in fields(config)} | {
            "rule": describe_rule(config.rule),
            "skip_checks": sorted(config.skip_checks),
            "scaler": config.scales_loss,
            "incidents": config.incidents and "a folder",  # which may lie elsewhere on each host
            "gradient bytes": sum(parameter.nbytes for parameter in parameters),
        }
    except (TypeError, ValueError) as error:
        failure = error

    device = device or next((parameter.device for parameter in parameters), torch.device("cpu"))
    reports = gather_objects(group, (home or [own_place()], failure, summary), device)
    if failure is not None:
        raise failure
    for rank, (_, their_failure, _) in enumerate(reports):
        if their_failure is not None:
            raise type(their_failure)(f"rank {rank}: {bare_reason(their_failure)}")
    first = reports[0][2]
    for rank, (_, _, theirs) in enumerate(reports):
        for key in first:
            if theirs[key] != first[key]:
                raise ValueError(
                    f"ranks were given different settings: {key} is {first[key]!r} on rank 0 "
                    f"and {theirs[key]!r} on rank {rank}"
                )
    return [home for home, _, _ in reports]


def replicated_reducers(
    config: Config, wire: Wire, parameters: Sequence[Tensor]
) -> tuple[Reducers, str]:
    """For ranks that each hold a whole gradient, with the name of their exchange."""
    layout = Layout(wire.size, config.chunks)
    gathered_bytes = layout.sources * sum(parameter.nbytes for parameter in parameters)
    exchange = resolve_exchange(config.exchange, config.resolved_rule, gathered_bytes)

    def centering(rule: CenteredClipping, agreement: SignAgreement) -> Reducer:
        exact: Any = EXCHANGES[exchange](wire, layout)
        zeros = [flat_view(p.new_zeros(p.numel(), device=wire.device)) for p in parameters]
        return ReplicatedCenteredReducer(rule, agreement, exact, Centre(zeros))

    def choosing(rule: Any, agreement: SignAgreement, *, watch_only: bool) -> Reducer:
        kind = GradientRuleReducer if isinstance(rule, GradientRule) else ReplicatedRuleReducer
        return kind(rule, agreement, EXCHANGES[exchange](wire, layout), watch_only=watch_only)

    return Reducers(MeanReducer, ReplicatedGuardReducer, centering, choosing), exchange


def replicated_stepper(
    group: dist.ProcessGroup | None,
    config: Config,
    model: nn.Module,
    parameters: Sequence[Tensor],
    check_model: Callable[[], None],
    *,
    alone: bool = False,
    unshared: Collection[Tensor] = (),
    **for_replays: Any,
) -> Stepper:
    """For a model that every rank holds whole. A collective.

    With `alone`, the rule is not applied. `unshared` may differ between ranks.
    """
    homes = agree(group, config, parameters, check_model)
    wire = open_wire(group, parameters[0].device)
    layout = Layout(wire.size, config.chunks)
    kinds, exchange = replicated_reducers(config, wire, parameters)
    # A complex value counts as two real ones.
    sizes = [parameter.numel() * (1 + parameter.is_complex()) for parameter in parameters]
    reducer = (
        SingleRankReducer(wire, layout)
        if alone
        else kinds.build(config, SignAgreement(wire, layout, sizes))
    )

    inner = uncompiled_module(model)
    names: dict[Tensor, str] = {parameter: name for name, parameter in inner.named_parameters()}
    model_info = ModelInfo(
        inner,
        entries=[model],
        names=[names.get(parameter, "") for parameter in parameters],
        weights={name: p for p, name in names.items() if p not in unshared}.copy,
        leaves=lambda: dict(inner.named_parameters()),
        replicas=wire,
        **for_replays,
    )
    monitor = Monitor(config, model_info, wire, homes, reducer, exchange)
    return Stepper(monitor, reducer, {parameter.dtype.to_real() for parameter in parameters})
