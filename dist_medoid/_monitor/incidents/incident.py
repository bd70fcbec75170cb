"""One thing that went wrong. Does not import torch, so that the folder's reader starts quickly."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

Kind = Literal["limited", "non-finite", "suspect", "drift", "audit"]
Cause = Literal["data", "device", "unknown"]

FORMAT = 1  # of an incidents folder's files
LINES, OLDER_LINES, BATCHES = "incidents.jsonl", "incidents.older.jsonl", "batches"
VERDICT_FILE = "DIST_MEDOID_VERDICT_FILE"  # set by a launcher that can leave out a host
_MOST_LISTED = 8


@dataclass(frozen=True)
class Incident:
    """One thing that went wrong. It prints as one line.

    Attributes:
        step: What `handle.steps` was once that step had ended.
        kind: A chunk that was "limited" or "non-finite", a new "suspect", a "drift" between the
            ranks' weights, or a failed "audit".
        rank: In the whole job; None if no one rank can be named. Of a chunk's several ranks it is
            the first, unless a replay has found the one.
        host: That rank's.
        layer: A module's name. It is empty if nothing narrower than the model is known.
        cause: "data" or "device" if a replay has shown that, and otherwise "unknown".
        rows: The offending rows of that rank's batch, if a replay has found them. There are none
            if most rows were out of line, as they are when the loss is at fault.
        chunk: The chunk, for a kind that is about one.
    """

    step: int
    kind: Kind
    rank: int | None
    host: str | None
    layer: str = ""
    cause: Cause = "unknown"
    rows: tuple[int, ...] = ()
    chunk: int | None = None
    _seen: str = field(default="", repr=False)  # a clause, with {layer} where that is named
    _action: str = field(default="", repr=False)
    _replayed: bool = field(default=False, repr=False)

    def __str__(self) -> str:
        where = "" if self.rank is None else f"rank {self.rank} on {self.host}"
        where += f" (chunk {self.chunk})" * (self.chunk not in (None, self.rank))
        head = ": ".join(filter(None, [f"step {self.step:,}", where, self._what]))
        return " ".join(filter(None, [f"{head}.", self._action, self._explanation()]))

    @property
    def _what(self) -> str:
        return self._seen.replace("{layer}", first_in(self.layer))

    def _explanation(self) -> str:
        if self.cause == "data" and self.rows:
            return f"Cause: the data, {list_rows(self.rows)}."
        if self.cause == "data":
            return "Cause: the loss, or the batch as a whole."
        if self.cause == "device":
            return "Cause: the device."
        unknown = "Cause: unknown; a passing device fault, or something outside the batch."
        return unknown * self._replayed


def first_in(layer: str) -> str:
    """A Sequential's layers have bare numbers for names."""
    return f", first in {'layer ' * layer[:1].isdecimal()}{layer}" * bool(layer)


def list_rows(rows: Sequence[object], noun: str = "row") -> str:
    if not rows:
        return ""
    more = f" and {len(rows) - _MOST_LISTED} more" * (len(rows) > _MOST_LISTED)
    return f"{noun}{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:_MOST_LISTED]))}{more}"
