"""A fatal fault, and how a verdict is scored against it."""

import re
from dataclasses import dataclass
from typing import Any

KINDS = "exception", "kill", "leak", "mismatch"
LEAK_BYTES = 10_000_000  # a step


@dataclass(frozen=True)
class Fault:
    kind: str
    rank: int
    step: int  # from 1, in updates of any optimizer. It is 2 or more
    place: str = "forward"  # in the step's first linear or convolutional layer, or at its "update"
    collective: str = "all_reduce"  # the extra one, or "barrier"
    values: int = 1  # of that all_reduce. gloo aborts the side that has the fewer


def score(truth: dict[str, Any], ending: dict[str, Any]) -> dict[str, str]:
    """`ending` is the verdict's, from `dist-medoid incidents --json`."""
    text, rank = " ".join(ending["lines"]), ending["rank"]
    found = {
        "rank": "not named" if rank is None else "right" if rank == truth["rank"] else "wrong",
        "step": "right" if ending["step"] == truth["step"] else "wrong",
    }
    if truth["kind"] in ("exception", "mismatch"):  # SIGKILL leaves no stack
        is_told = any(re.search(rf"\({re.escape(line)}\b", text) for line in truth["lines"])
        found["line"] = "right" if is_told else "missed"
    if truth["kind"] == "leak":
        told = re.search(r"grown by ([\d.]+) MB a step", text)
        is_near = told and 0.7 < float(told[1]) * 1e6 / LEAK_BYTES < 1.5
        found["growth"] = "right" if is_near else "wrong" if told else "missed"
    return found
