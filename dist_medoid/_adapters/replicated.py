"""Putting a stepper together for a model that every rank holds whole."""

from collections.abc import Callable, Collection, Sequence

import torch.distributed as dist
from torch import Tensor, nn

from .._config import Options, agree, own_place
from .._exchanges import EXCHANGES, resolve_exchange
from .._exchanges.base import Layout
from .._exchanges.exact import Exact
from .._exchanges.socket_wire import open_wire
from .._kernels.arithmetic import flat_view
from .._monitor.hooks import uncompiled_module
from .._monitor.subject import Subject
from .._reducers.alone import Alone
from .._reducers.centering import Centering, Centre
from .._reducers.choosing import Choosing
from .._reducers.guarding import ReplicatedGuarding
from .._reducers.reducer import Averaging, Reducer
from .._reducers.stepper import Stepper
from .._reducers.survey import Survey
from .._rules.centered import CenteredClipping
from .._rules.guard import Guard
from .._rules.names import resolve_rule


def replicated_stepper(
    group: dist.ProcessGroup | None,
    options: Options,
    model: nn.Module,
    parameters: Sequence[Tensor],
    check_model: Callable[[], None],
    *,
    alone: bool = False,
    unshared: Collection[Tensor] = (),
) -> Stepper:
    """A collective. With `alone`, the rule is not applied. `unshared` may differ between ranks."""
    homes = agree(group, options, parameters, check_model)
    wire = open_wire(group, parameters[0].device)
    layout, rule = Layout(wire.size, options.chunks), resolve_rule(options.rule, options.chunks)
    gathered_bytes = layout.sources * sum(parameter.nbytes for parameter in parameters)
    exchange = resolve_exchange(options.exchange, rule, gathered_bytes)
    # A complex value counts as two real ones.
    sizes = [parameter.numel() * (1 + parameter.is_complex()) for parameter in parameters]
    reducer: Reducer
    if alone:
        reducer = Alone(wire, layout)
    elif rule is None:
        reducer = Averaging(wire, layout)
    elif isinstance(rule, Guard):
        reducer = ReplicatedGuarding(
            rule, Survey(wire, layout, sizes), watch_only=options.watch_only
        )
    elif isinstance(rule, CenteredClipping):
        exact = EXCHANGES[exchange](wire, layout)
        assert isinstance(exact, Exact)
        zeros = [flat_view(p.new_zeros(p.numel(), device=wire.device)) for p in parameters]
        reducer = Centering(rule, Survey(wire, layout, sizes), exact, Centre(zeros))
    else:
        survey, mover = Survey(wire, layout, sizes), EXCHANGES[exchange](wire, layout)
        reducer = Choosing(rule, survey, mover, watch_only=options.watch_only)
    named = uncompiled_module(model).named_parameters()
    names: dict[Tensor, str] = {parameter: name for name, parameter in named}
    weights = {name: parameter for parameter, name in names.items() if parameter not in unshared}
    subject = Subject([names.get(p, "") for p in parameters], weights.copy, wire, own_place())
    dtypes = {parameter.dtype.to_real() for parameter in parameters}
    return Stepper(options, reducer, exchange, subject, homes, dtypes)
