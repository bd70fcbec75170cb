"""Exchanges: how the gradients' bytes move between ranks."""

from .._rules import CoordinateRule, GradientRule, Rule
from .._rules.centered import CenteredClipping
from .._rules.guard import Guard
from .._rules.specs import unknown
from .base import Exchange
from .exact import AllGatherExchange, ShardedExchange
from .sketch import SketchExchange

EXCHANGES: dict[str, type[Exchange]] = {
    "allgather": AllGatherExchange,
    "sharded": ShardedExchange,
    "sketch": SketchExchange,
}

# Up to this many gathered bytes, `sharded`'s second round costs more than its smaller messages
# save. Measured by benchmarks/speed/crossover.py.
_ALLGATHER_LIMIT = 12 << 20


def resolve_exchange(name: str, rule: Rule | Guard | None, gathered_bytes: int = 0) -> str:
    """Choose the exchange. `gathered_bytes` is the size of all ranks' gradients together."""
    if name not in ("auto", *EXCHANGES):
        raise ValueError(unknown("exchange", name, ["auto", *EXCHANGES]))
    if isinstance(rule, Guard):
        return "all-reduce"
    if isinstance(rule, GradientRule):
        if name not in ("auto", "allgather"):
            raise ValueError(f"a GradientRule needs whole gradients, so allgather, and not {name}")
        return "allgather"
    if name == "auto":
        return "allgather" if gathered_bytes <= _ALLGATHER_LIMIT else "sharded"
    if name == "sketch" and (problem := why_no_sketch(rule)):
        raise ValueError(problem)
    return name


def why_no_sketch(rule: Rule | Guard | None) -> str | None:
    if isinstance(rule, CoordinateRule):
        return (
            "the sketch exchange gives only distances, and this rule works per coordinate; "
            "use the sharded exchange, or a rule such as medoid"
        )
    if isinstance(rule, CenteredClipping):
        return (
            "the sketch exchange gives no distances from the last result, which centered clipping "
            "needs; use the sharded exchange"
        )
    return None
