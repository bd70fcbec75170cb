"""The names of the built-in rules."""

from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from pathlib import Path

from torch import Tensor

from .._notices import warn
from .._references import is_reference
from . import CoordinateRule, DistanceRule, GradientRule, Rule
from . import coordinate as by_coordinate
from . import distance as by_distance
from .centered import CenteredClipping, equal_shares
from .guard import Guard
from .own import load_rule
from .specs import our_name, parse_spec


class RuleKind(Enum):
    """What training must know of a rule to keep all-zero chunks from stalling it."""

    PICKS = auto()  # one chunk
    CENTRES = auto()  # a median of some kind, which zeros draw toward themselves
    AVERAGES = auto()  # some of the chunks
    TRIMS = auto()  # averages each coordinate's middle values, which a minority of zeros allows
    UNKNOWN = auto()  # judged by what it returns


_BUILT_IN: dict[str, tuple[type[Rule], Callable[..., Tensor], RuleKind, dict[str, type]]] = {
    "medoid": (DistanceRule, by_distance.medoid, RuleKind.PICKS, {}),
    "inlier-mean": (DistanceRule, by_distance.inlier_mean, RuleKind.AVERAGES, {"multiple": float}),
    "krum": (DistanceRule, by_distance.krum, RuleKind.PICKS, {"faulty": int}),
    "multi-krum": (DistanceRule, by_distance.multi_krum, RuleKind.AVERAGES, {"faulty": int}),
    "geometric-median": (DistanceRule, by_distance.geometric_median, RuleKind.CENTRES, {}),
    "random": (DistanceRule, by_distance.random, RuleKind.UNKNOWN, {}),
    "median": (CoordinateRule, by_coordinate.median, RuleKind.CENTRES, {}),
    "median-lower": (CoordinateRule, by_coordinate.median_lower, RuleKind.CENTRES, {}),
    "trimmed-mean": (CoordinateRule, by_coordinate.trimmed_mean, RuleKind.TRIMS, {"faulty": int}),
}
RULE_OPTIONS = {name: options for name, (*_, options) in _BUILT_IN.items()}
_GUARDS = {"guard": Guard(), "guard-strict": Guard(strict=True)}
RULE_OPTIONS |= {name: {} for name in (*_GUARDS, "mean")}
RULE_OPTIONS["centered-clipping"] = {"radius": float}


def is_own(rule: str) -> bool:
    """Whether it names a user's code, and not a rule of ours with a slip in its options."""
    return is_reference(rule) and rule.partition(":")[0] not in RULE_OPTIONS


def resolve_rule(rule: str | Rule, chunks: int) -> Rule | Guard | None:
    """Build the rule that a user named; None for `mean`, which neither measures nor chooses."""
    if isinstance(rule, Rule):
        return rule
    if not isinstance(rule, str):
        raise TypeError(
            f"rule must be a name, a GradientRule, a DistanceRule or a CoordinateRule, not "
            f"{type(rule).__name__}"
        )
    if is_own(rule):
        return load_rule(rule)
    if rule.endswith(".py"):
        raise ValueError(f"name the rule too, as in {rule}:NAME")
    name, options = parse_spec("rule", our_name(rule), RULE_OPTIONS)
    if name == "centered-clipping":
        if (radius := options.get("radius", 1.0)) <= 0:
            raise ValueError(f"radius in {rule!r} must be above 0")
        return CenteredClipping(equal_shares, radius)
    if name not in _BUILT_IN:
        return _GUARDS.get(name)
    if not 0 <= 2 * options.get("faulty", 0) < chunks:
        raise ValueError(f"faulty in {rule!r} must be from 0 to under half of {chunks} chunks")
    if options.get("multiple", 1) < 1:
        raise ValueError(f"multiple in {rule!r} must be at least 1")
    kind, function, *_ = _BUILT_IN[name]
    return kind(partial(function, **options))


def kind_of(rule: Rule) -> RuleKind:
    if isinstance(rule, CenteredClipping):
        return RuleKind.AVERAGES
    inner = getattr(rule.function, "func", None)  # ours are partials
    return next(
        (kind for _, ours, kind, _ in _BUILT_IN.values() if ours is inner), RuleKind.UNKNOWN
    )


def describe_rule(rule: str | Rule) -> str:
    """A name for `rule` that is the same in every process."""
    if isinstance(rule, str):
        return Path(rule).name if is_own(rule) else rule  # each host may keep the file elsewhere
    name = getattr(rule.function, "__name__", type(rule.function).__name__)
    return f"{type(rule).__name__}({name})"


def warn_if_unprotected(rule: str | Rule, chunks: int) -> None:
    if isinstance(resolved := resolve_rule(rule, chunks), Guard | CenteredClipping):
        if chunks < 2:
            warn(
                "one chunk has no other to be compared with (M = 1), only its own past steps",
                stacklevel=3,
            )
    elif chunks < 3 and rule != "random" and not isinstance(resolved, GradientRule | None):
        warn(
            f"fewer than 3 chunks give no protection from finite outliers (M = {chunks}): "
            "two chunks always tie, so only NaN and Inf are caught; rule='guard' works from 2",
            stacklevel=3,
        )
