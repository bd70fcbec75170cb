"""Checking a job's options on all ranks together, and putting its reducer and monitor together."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn

from .._config import OPTIONS, Config
from .._exchanges import EXCHANGES, resolve_exchange
from .._exchanges.base import Layout
from .._exchanges.socket_wire import open_wire
from .._exchanges.wire import Wire, gather_objects
from .._kernels.arithmetic import flat_view
from .._model.hooks import uncompiled_module
from .._model.info import Home, ModelInfo, own_place
from .._monitor.checks import check_names
from .._monitor.monitor import Monitor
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
    exchange: str = "none"  # its name, for the handle


def agree(
    group: dist.ProcessGroup | None,
    config: Config,
    device: torch.device,
    check_model: Callable[[], None],
    parameters: Sequence[Tensor] = (),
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
        summary = {name: getattr(config, name) for name in OPTIONS} | {
            "rule": describe_rule(config.rule),
            "skip_checks": sorted(config.skip_checks),
            "scaler": config.scales_loss,
            "incidents": config.incidents and "a folder",  # which may lie elsewhere on each host
            "gradient bytes": sum(parameter.nbytes for parameter in parameters),
        }
    except (TypeError, ValueError) as error:
        failure = error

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


def assemble(
    config: Config,
    model: ModelInfo,
    homes: Sequence[Home],
    agreement: SignAgreement,
    reducers: Reducers,
    dtypes: Collection[torch.dtype],
) -> Stepper:
    """Build the reducer that the rule needs, and a monitor. A collective, to follow `agree`."""
    wire, rule = agreement.wire, config.resolved_rule
    if rule is None:
        reducer = reducers.averaging(wire, agreement.layout)
    elif isinstance(rule, CenteredClipping):
        reducer = reducers.centering(rule, agreement)
    else:
        kind = reducers.guarding if isinstance(rule, Guard) else reducers.choosing
        reducer = kind(rule, agreement, watch_only=config.watch_only)
    exchange = getattr(reducer, "exchange", reducers.exchange)
    return Stepper(Monitor(config, model, wire, homes, reducer, exchange), reducer, dtypes)


def replicated_reducers(
    config: Config, wire: Wire, parameters: Sequence[Tensor], *, alone: bool = False
) -> Reducers:
    """The reducers for ranks that each hold a whole gradient. One `alone` applies no rule."""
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

    def single(*_: object, **__: object) -> Reducer:
        return SingleRankReducer(wire, layout)

    if alone:
        return Reducers(single, single, single, single, exchange)
    return Reducers(MeanReducer, ReplicatedGuardReducer, centering, choosing, exchange)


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
    """`agree` and `assemble`, for a model that every rank holds whole.

    With `alone`, the rule is not applied. `unshared` may differ between ranks.
    """
    device = parameters[0].device if parameters else torch.device("cpu")
    homes = agree(group, config, device, check_model, parameters)
    wire, inner = open_wire(group, device), uncompiled_module(model)
    names: dict[Tensor, str] = {parameter: name for name, parameter in inner.named_parameters()}
    info = ModelInfo(
        inner,
        [model],
        names=[names.get(parameter, "") for parameter in parameters],
        weights={name: p for p, name in names.items() if p not in unshared}.copy,
        replicas=wire,
        **for_replays,
    )
    # A complex value counts as two real ones.
    sizes = [parameter.numel() * (1 + parameter.is_complex()) for parameter in parameters]
    agreement = SignAgreement(wire, Layout(wire.size, config.chunks), sizes)
    reducers = replicated_reducers(config, wire, parameters, alone=alone)
    return assemble(
        config, info, homes, agreement, reducers, {p.dtype.to_real() for p in parameters}
    )
