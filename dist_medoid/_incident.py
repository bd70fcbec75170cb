"""One thing that went wrong. Does not import torch, so that the folder's reader starts quickly."""

import os
import time
from dataclasses import dataclass, field
from typing import Any, Literal

from ._text import first_in, list_rows, one_line

Kind = Literal[
    "limited",
    "non-finite",
    "suspect",
    "drift",
    "audit",
    "spike",
    "slow",
    "stalled",
    "repeated",
    "untrained",
    "failed",
    "memory",
    "slowing",
]
Cause = Literal["data", "device", "code", "weights", "loss", "unknown"]

FORMAT = 1  # of an incidents folder's files
LINES, OLDER_LINES, BATCHES = "incidents.jsonl", "incidents.older.jsonl", "batches"
OPERATORS, PENDING, SAMPLES = "operators", "incidents.pending", "incidents.samples.jsonl"
VERDICT_FILE = "DIST_MEDOID_VERDICT_FILE"  # set by a launcher that can leave out a host
STALL_SUFFIX = ".stall"  # of the file beside it, which is there while the job is stalled
PASSED_SUFFIX = ".passed"  # and of the one that has the last step at which an audit passed
ONLY_WATCHED = "Only watched."  # the reader looks for it in stored lines, so it can't be reworded


@dataclass(frozen=True)
class Incident:
    """One thing that went wrong. It prints as one line.

    Attributes:
        step: What `handle.steps` was once that step had ended.
        kind: A chunk that was "limited" or "non-finite", a new "suspect", a "drift" between the
            ranks' weights, a failed "audit", a "spike" on most ranks, a "slow" rank, a job that
            has "stalled", "repeated" batches, or "untrained" weights. Only `dist-medoid run` finds
            "memory" that keeps growing, steps that keep "slowing", and a job that has "failed".
        rank: In the whole job; None if no one rank can be named. Of a chunk's several ranks it is
            the first, unless a replay has found the one.
        host: That rank's.
        layer: A module's name. It is empty if nothing narrower than the model is known.
        cause: What a replay has shown, or else "unknown". "device" means that one operator gave
            another result from the same inputs, and "code" that this rank computes something else.
            The others are "data", "weights" (or the optimizer) and "loss".
        rows: The offending rows of that rank's batch, if a replay has found them. There are none
            if most rows were out of line, as they are when the loss is at fault.
        chunk: The chunk, for a kind that is about one.
        operator: The one that a device got wrong, such as "aten.mm".
        samples: The names of `rows`, or with no rows those of the whole batch, if a replay has
            blamed the data and the names are known: see `Handle.name_samples`.
    """

    __module__ = "dist_medoid"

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
    operator: str = ""
    samples: tuple[int | str, ...] = ()
    _source: int | None = field(default=None, repr=False)  # the chunk whose batch stands for all
    _has_passed: bool = field(default=False, repr=False)  # a stall
    _has_rows: bool = field(default=True, repr=False)  # whether a replay could split the batch

    @classmethod
    def of_job(cls, step: int, kind: Kind, seen: str, action: str = "", **more: Any) -> "Incident":
        """An incident that is no one rank's."""
        return cls(step, kind, None, None, _seen=seen, _action=action, **more)

    def __str__(self) -> str:
        where = "" if self.rank is None else f"rank {self.rank} on {self.host}"
        where += "" if self.chunk in (None, self.rank) else f" (chunk {self.chunk})"
        head = ": ".join(filter(None, [f"step {self.step:,}", where, self._what]))
        return one_line(" ".join(filter(None, [f"{head}.", self._action, self._explanation()])))

    @property
    def _what(self) -> str:
        return self._seen.replace("{layer}", first_in(self.layer))

    def _explanation(self) -> str:
        if self.cause == "data" and (self.rows or self.chunk is None):
            found = filter(None, ["data", list_rows(self.rows), list_rows(self.samples, "sample")])
            return f"Cause: the {', '.join(found)}."
        if self.cause == "data":
            held = f" It holds {list_rows(self.samples, 'sample')}." if self.samples else ""
            if self._has_rows:
                return f"Cause: the loss, or the batch as a whole.{held}"
            return f"Cause: this batch, in which no row could be singled out.{held}"
        if self.cause == "weights":
            return "Cause: the weights, or the optimizer."
        if self.cause == "unknown":
            return "Cause: unknown; replays did not show it." if self._replayed else ""
        return f"Cause: the {self.cause}."


def name_of_start() -> str:
    """Tells this job's incidents from those of earlier jobs in the folder, and sorts after them."""
    return time.strftime("%Y%m%d-%H%M%S-") + os.urandom(2).hex()
