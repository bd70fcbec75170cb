"""`sweep.KEY = [...]`: a method or a condition for each combination of values."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from ..errors import UserError
from ..trainer.settings import Settings
from ..user_code import short_name

MOST_RUNS = 10_000
Sweep = dict[str, list[Any]]  # by a setting's key, or by `fault.OPTION` or `rule.OPTION`


@dataclass(frozen=True)
class SweepPoint:
    """A method or a condition, by its name in the file, at one combination of its swept values."""

    name: str
    values: Mapping[str, Any] = field(default_factory=dict)

    def label(self, without: str = "") -> str:
        swept = [f"{axis_name(k)}={text_of(v)}" for k, v in self.values.items() if k != without]
        return f"{self.name} ({', '.join(swept)})" if swept else self.name

    def applied_to(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        changed = dict(settings)
        for key, value in self.values.items():
            setting, _, option = key.partition(".")
            if option:
                (spec,) = changed["fault"] if setting == "fault" else [changed["rule"]]
                value = f"{spec}{',' if ':' in spec else ':'}{option}={value}"
            changed |= Settings.partial({setting: value})
        return changed


def axis_name(key: str) -> str:
    return key.rpartition(".")[2]


def text_of(value: object) -> str:
    if isinstance(value, list):
        return " + ".join(map(text_of, value)) or "none"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return short_name(value) if isinstance(value, str) else str(value).lower()


def read_sweep(table: object, beside: Mapping[str, Any]) -> Sweep:
    """Validate a sweep into JSON's types. `beside` has the same variant's other settings."""
    if not isinstance(table, dict):
        raise UserError("sweep needs a setting and its values, as in sweep.clip = [1, 2, 5]")
    sweep: Sweep = {}
    for key, values in table.items():
        if key in ("fault", "rule") and isinstance(values, dict):
            if len(beside.get(key, ()) if key == "fault" else {key} & beside.keys()) != 1:
                raise UserError(f"to sweep an option of the {key}, give one {key} beside it")
            sweep |= {f"{key}.{option}": own for option, own in values.items()}
        elif (key := key.replace("-", "_")) in ("seed", "seeds", "out"):
            raise UserError(f"{key} can't be swept: list the seeds in `seeds`, at the top")
        elif key in beside or key in sweep:
            raise UserError(f"{key} is both set and swept")
        else:
            sweep[key] = values
    for key, values in sweep.items():
        if not isinstance(values, list) or not values:
            raise UserError(f"sweep.{key} must be a list of one value or more, in brackets")
    check_size(size_of(sweep))
    return {key: _checked(key, values) for key, values in sweep.items()}


def size_of(sweep: Sweep) -> int:
    return math.prod(map(len, sweep.values()))


def check_size(runs: int) -> None:
    if runs > MOST_RUNS:
        raise UserError(f"the sweep has {runs:,} runs or more, over the limit of {MOST_RUNS:,}")


def points_of(name: str, sweep: Sweep) -> Iterator[SweepPoint]:
    for values in itertools.product(*sweep.values()):
        yield SweepPoint(name, dict(zip(sweep, values, strict=True)))


def _checked(key: str, values: list[Any]) -> list[Any]:
    if "." not in key:
        checked = (Settings.partial({key: value}, "sweep")[key] for value in values)
        values = [list(value) if isinstance(value, tuple) else value for value in checked]
    if len(set(map(repr, values))) < len(values):
        raise UserError(f"sweep.{key} has the same value twice")
    return values
