"""The `name:key=value,key=value` strings that select a rule or a fault."""

import difflib
import math
import re
import sys
from collections.abc import Iterable, Mapping
from typing import Any

_PAPERS_NAMES = {"r-sgd-mini": "medoid", "r-csgd-mini": "medoid", "mom": "median", "sgd": "mean"}


def our_name(rule: str) -> str:
    """Translate one of the paper's names for a rule into ours. Any other stays as it is."""
    return _PAPERS_NAMES.get(_spelled_plainly(rule), rule)


def check_has_its_clip(rule: object, clip: float | None) -> None:
    if isinstance(rule, str) and _spelled_plainly(rule) == "r-csgd-mini" and clip is None:
        raise ValueError(
            "R-CSGD-Mini is the clipped medoid, so it needs a clip. The paper tries 2 and 5"
        )


def _spelled_plainly(name: str) -> str:
    return re.sub(r"[\s_]+", "-", name.strip().lower())


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """A message for a name that does not exist, with the nearest one that does."""
    known = list(known)
    by_lower_case = {option.lower(): option for option in known}
    if nearest := difflib.get_close_matches(str(name).lower(), by_lower_case, n=1):
        return f"unknown {kind} {name!r}; did you mean {by_lower_case[nearest[0]]!r}?"
    listed = ", ".join(option if option.isprintable() else repr(option) for option in known)
    return f"unknown {kind} {name!r}; " + (f"choose from {listed}" if known else "it takes none")


def parse_spec(
    kind: str, spec: str, options: Mapping[str, Mapping[str, type]]
) -> tuple[str, dict[str, Any]]:
    """Split `spec` into a name and its values. `options` has each name's option types."""
    name, _, rest = (part.strip() for part in spec.partition(":"))
    if name not in options:
        raise ValueError(unknown(kind, name, options))
    values: dict[str, Any] = {}
    for item in filter(str.strip, rest.split(",")):
        key, _, text = (part.strip() for part in item.partition("="))
        if key not in options[name]:
            raise ValueError(unknown(f"{name} option", key, options[name]))
        if key in values:
            raise ValueError(f"{spec!r} sets {key} twice")
        convert = options[name][key]
        try:
            values[key] = convert(text)
        except ValueError:
            values[key] = math.nan
        if convert is int and abs(values[key]) > sys.maxsize:
            raise ValueError(f"{key} in {spec!r} is too large")
        if convert is not str and not math.isfinite(values[key]):
            wanted = "a whole number" if convert is int else "a finite number"
            raise ValueError(f"{key} in {spec!r} must be {wanted}, not {text!r}")
    return name, values
