"""A user's own rules: loading one that is given by name, and checking what one returns."""

import inspect
import traceback
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from pathlib import Path

import torch
from torch import Tensor

from .._references import NotFoundError, look_up, namespace_of
from . import Rule, RuleError
from .specs import unknown


def load_rule(reference: str) -> Rule:
    """Load FILE.py:NAME or MODULE:NAME, which is a rule or a function that returns one."""
    name, (place, _, attribute) = Path(reference).name, reference.rpartition(":")
    try:
        found = look_up(module := namespace_of(reference), reference)
        if inspect.isfunction(found) and not inspect.signature(found).parameters:
            found = found()
    except NotFoundError:
        raise
    except (Exception, SystemExit) as error:
        raise ValueError(f"the rule {name} can't be loaded: {cause_of(error)}") from error
    if found is None:
        rules = [key for key, value in vars(module).items() if isinstance(value, Rule)]
        raise ValueError(f"{place}: {unknown('rule', attribute, rules) if rules else 'no rule'}")
    if not isinstance(found, Rule):
        raise ValueError(
            f"{name} is a {type(found).__name__}, and not a rule: decorate its function with "
            "dist_medoid.GradientRule, DistanceRule or CoordinateRule"
        )
    function = found.function

    @wraps(function)
    def blamed(values: Tensor) -> Tensor:
        try:
            return function(values)
        except (Exception, SystemExit) as error:
            raise RuleError(f"the rule {name} failed: {cause_of(error)}") from error

    return replace(found, function=blamed)


def cause_of(error: BaseException) -> str:
    """Describe an error in one line, with the innermost place in the user's code."""
    if isinstance(error, RuleError):
        return str(error)
    libraries = (str(Path(__file__).parents[1]), str(Path(torch.__file__).parent), "<frozen")
    frames = traceback.extract_tb(error.__traceback__)
    places = [f for f in frames if not f.filename.startswith(libraries)]
    place = f" ({Path(places[-1].filename).name}:{places[-1].lineno})" if places else ""
    return f"{type(error).__name__}: {' '.join(str(error).split())}{place}"


def call_on_columns(kind: str, function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    """Call a rule's function, and check that it returns one value a column."""
    result = function(rows)
    if isinstance(result, Tensor) and result.is_floating_point() and result.shape == rows.shape[1:]:
        return result.to(rows.device)
    is_tensor = isinstance(result, Tensor)
    got = f"{tuple(result.shape)} in {result.dtype}" if is_tensor else type(result).__name__
    raise RuleError(
        f"a {kind} must return one value a column, as a floating-point tensor of shape "
        f"({rows.shape[1]},); got {got}"
    )


def not_finite(kind: str) -> RuleError:
    return RuleError(f"the {kind} returned NaN or Inf, though all that it was given was finite")


def apply_gradient_rule(function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    """Call the function, which may write to `rows`, and check its result. This is a host sync."""
    result = call_on_columns("GradientRule", function, rows)
    if not result.isfinite().all():
        raise not_finite("GradientRule")
    return result


class DeferredFailure:
    """Wraps a CoordinateRule's function, and keeps its error until the ranks' traffic has ended."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        self._function = function
        self._error: Exception | None = None
        self._are_finite: list[Tensor] = []

    def __call__(self, values: Tensor) -> Tensor:
        try:
            result = call_on_columns("CoordinateRule", self._function, values)
        except Exception as error:
            self._error = self._error or error
            return values[0]
        self._are_finite.append(result.isfinite().all())
        return result

    def take(self) -> Exception | None:
        """Return the first failure since the last call, if any. It waits for the device."""
        error, are_finite, self._error, self._are_finite = self._error, self._are_finite, None, []
        if error is None and are_finite and not torch.stack(are_finite).all():
            return not_finite("CoordinateRule")
        return error
