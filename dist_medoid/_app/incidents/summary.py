"""What to mend, from a record's incidents, as text or as JSON."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ..._monitor.incidents.incident import FORMAT, first_in, list_rows
from ..console import one_line
from .record import Entry, Record

_MOST_BATCHES_NAMED, _MOST_LISTED = 10, 200


def verdict(record: Record) -> list[str]:
    """The surest findings first."""
    entries = record.entries
    lines = [*_devices(entries), *_samples(entries), *_drifts(entries), *_suspects(entries)]
    lines += {e.rank: e.text for e in entries if e.kind == "audit" and e.rank is None}.values()
    lines += _unexplained(entries)
    if record.damaged_lines:
        lines.append(f"{record.damaged_lines:,} damaged line(s) of the record were passed over.")
    return list(map(one_line, lines)) or ["No incidents."]


def describe(entry: Entry) -> str:
    parts = [entry.text]
    if entry.cause == "data" and entry.samples:
        parts.append(f"In the data set: {list_rows(entry.samples, 'sample')}.")
    if entry.count > 1:
        parts.append(f"{entry.count - 1:,} more like it, up to step {entry.last_step or 0:,}.")
    return one_line(" ".join(parts))


def as_text(record: Record) -> str:
    listed = [
        describe(entry) + f" Batch: {entry.batch}" * bool(entry.batch)
        for entry in record.entries[-_MOST_LISTED:]
    ]
    if earlier := len(record.entries) - len(listed):
        listed.insert(0, f"({earlier:,} earlier lines are left out; --json has them all.)")
    heading = ["", f"{record.count:,} incident(s) in {one_line(record.path)}:"] * bool(listed)
    return "\n".join([*verdict(record), *heading, *listed])


def as_json(record: Record) -> dict[str, Any]:
    entries, keys = record.entries, {"step", "rank", "rows", "samples", "batch"}
    return {
        "format": FORMAT,
        "verdict": {
            "hosts": sorted({e.host for e in entries if e.cause == "device" and e.host}),
            "data": [entry.model_dump(include=keys) for entry in entries if entry.cause == "data"],
            "text": verdict(record),
        },
        "incidents": [entry.model_dump() for entry in entries],
    }


def as_table(record: Record) -> tuple[list[str], list[list[object]]]:
    header = ["step", "kind", "rank", "host", "layer", "cause", "count", "samples", "text"]
    rows: list[list[object]] = [
        [*(getattr(e, key) for key in header[:-2]), ", ".join(e.samples * bool(e.rows)), e.text]
        for e in record.entries
    ]
    return header, rows


def _by_place(
    entries: Sequence[Entry], wanted: Callable[[Entry], bool]
) -> Iterator[tuple[str, list[Entry]]]:
    groups = defaultdict(list)
    for entry in filter(wanted, entries):
        groups[f"rank {entry.rank} on {entry.host}"].append(entry)
    return iter(groups.items())


def _devices(entries: Sequence[Entry]) -> Iterator[str]:
    for _, found in _by_place(entries, lambda entry: entry.cause == "device"):
        first = next((entry for entry in found if entry.kind == "audit"), found[0])
        yield (
            f"Drain {first.host}: at step {found[0].step:,}, the device of rank {first.rank} gave "
            f"other results than the rest{first_in(first.layer)}."
        )


def _samples(entries: Sequence[Entry]) -> Iterator[str]:
    found = [entry for entry in entries if entry.cause == "data"]
    for entry in found[:_MOST_BATCHES_NAMED]:
        batch = f"rank {entry.rank}'s batch at step {entry.step:,}"
        batch += f" (chunk {entry.chunk})" * (entry.chunk != entry.rank)
        if entry.rows:
            samples = f"{list_rows(entry.samples, 'sample')}: " if entry.samples else ""
            yield f"Look at {samples}{list_rows(entry.rows)} of {batch}."
        else:
            yield f"Look at the loss, and at the whole of {batch}."
    if (more := len(found) - _MOST_BATCHES_NAMED) > 0:
        yield f"Look at {more:,} more batch(es), which the list has."


def _drifts(entries: Sequence[Entry]) -> Iterator[str]:
    for place, (first, *_) in _by_place(entries, lambda entry: entry.kind == "drift"):
        if first.rank is None:
            yield f"Find why the ranks are out of step. At {first.text}"
        else:
            yield f"Find why the weights of {place} had left the others' by step {first.step:,}."


def _suspects(entries: Sequence[Entry]) -> Iterator[str]:
    explained = {entry.rank for entry in entries if entry.cause == "device"}
    for place, found in _by_place(
        entries, lambda e: e.kind == "suspect" and e.rank not in explained
    ):
        yield f"Check the data and the device of {place}: it stood out from step {found[0].step:,}."


def _unexplained(entries: Sequence[Entry]) -> Iterator[str]:
    advice = {
        True: "did not go wrong again when replayed. Look for a passing device fault, or a cause "
        "outside the batch.",
        False: "were not replayed, so their cause is unknown. Replays need audit_every and one "
        "more forward after the step, and get a small share of the time.",
    }
    strays = [e for e in entries if e.kind in ("limited", "non-finite") and e.cause == "unknown"]
    for replayed, text in advice.items():
        if found := [entry for entry in strays if entry.replayed == replayed]:
            ranks = list_rows(sorted({entry.rank or 0 for entry in found}), "rank")
            count = sum(entry.count for entry in found)
            yield f"{count:,} limited or non-finite chunk(s), on {ranks}, {text}"
