"""Checking a job's options on all ranks together, and putting its reducer and stepper together."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from .._config import OPTIONS, Config
from .._exchanges import EXCHANGES, resolve_exchange
from .._exchanges.base import Layout
from .._exchanges.socket_wire import open_wire
from .._exchanges.wire import gather_objects
from .._kernels.arithmetic import flat_view
from .._model.hooks import uncompiled_module
from .._model.info import Home, ModelInfo, own_place
from .._monitor.checks import check_names
from .._monitor.sinks.folder import check_folder
from .._reducers.agreement import SignAgreement
from .._reducers.centering import Centre, ReplicatedCenteredReducer
from .._reducers.choosing import ReplicatedRuleReducer
from .._reducers.guarding import GuardReducer, ReplicatedGuardReducer
from .._reducers.reducer import MeanReducer, Reducer, SingleRankReducer
from .._reducers.stepper import Stepper
from .._reducers.whole_gradients import GradientRuleReducer
from .._rules import GradientRule
from .._rules.centered import CenteredClipping
from .._rules.guard import Guard
from .._rules.names import describe_rule
from .refusals import bare_reason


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


def replicated_reducer(
    config: Config,
    agreement: SignAgreement,
    parameters: Sequence[Tensor],
    *,
    alone: bool,
    guarding: type[GuardReducer] = ReplicatedGuardReducer,
) -> Reducer:
    """The rule's reducer for ranks that each hold a whole gradient. One `alone` applies no rule."""
    wire, layout, rule = agreement.wire, agreement.layout, config.resolved_rule
    gathered_bytes = layout.sources * sum(parameter.nbytes for parameter in parameters)
    name = resolve_exchange(config.exchange, rule, gathered_bytes)
    reducer: Reducer
    if alone:
        reducer = SingleRankReducer(wire, layout)
    elif rule is None:
        reducer = MeanReducer(wire, layout)
    elif isinstance(rule, Guard):
        reducer = guarding(rule, agreement, watch_only=config.watch_only)
    elif isinstance(rule, CenteredClipping):
        centre = Centre([flat_view(p.new_zeros(p.numel(), device=wire.device)) for p in parameters])
        reducer = ReplicatedCenteredReducer(rule, agreement, EXCHANGES[name](wire, layout), centre)
    else:
        kind = GradientRuleReducer if isinstance(rule, GradientRule) else ReplicatedRuleReducer
        reducer = kind(rule, agreement, EXCHANGES[name](wire, layout), watch_only=config.watch_only)
    reducer.exchange_name = name
    return reducer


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
    """`agree`, and build the stepper of a model that every rank holds whole.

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
    reducer = replicated_reducer(config, agreement, parameters, alone=alone)
    return Stepper(config, info, homes, reducer, {p.dtype.to_real() for p in parameters})
