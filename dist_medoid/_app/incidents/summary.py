"""What to mend, from a record's incidents, as text or as JSON."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from ..._incident import FORMAT, ONLY_WATCHED
from ..._text import first_in, list_rows, name_of_layer
from ..console import one_line
from .contents import Coverage, Ending, Entry, FolderContents

_MOST_BATCHES_NAMED, _MOST_LISTED = 10, 200
_MANY = 6
_NO_COVERAGE = (
    "Nothing says what was watched. The job has not started, could not write here, or ran an "
    "earlier release."
)


def verdict(record: FolderContents, *, is_brief: bool = False) -> list[str]:
    """How the job ended, and then the surest findings first. A brief one may be empty."""
    entries, spread = _without_the_spread(record)
    found, ending = record.coverage(), record.ending.lines if record.ending else []
    has_failed = record.ending is not None and record.ending.has_failed
    if has_failed and "timed out" in ending[0]:  # which tells of the stall that ended it
        entries = [entry for entry in entries if entry.kind != "stalled"]
    parts = (_devices, _doubts, _stalls, _whole_job, _code, _samples, _drifts, _told, _suspects)
    lines = [line for part in parts for line in part(entries)]
    lines += [*spread, *_unexplained(entries, found)]
    if passed := sum(entry.has_passed for entry in entries):
        lines.append(f"The job waited {passed:,} time(s) for some of its ranks, and went on.")
    if record.damaged_lines:
        lines.append(f"{record.damaged_lines:,} damaged line(s) of the record were passed over.")
    if found and not found.checks.get("folder", "on").startswith("on"):
        lines.append(f"This record is {found.checks['folder']}")
    if has_failed and lines:
        lines.insert(0, "What follows was seen before that, and need not be its cause.")
    if not (lines or is_brief or has_failed):
        lines = ["No incidents." if found else "No incidents are recorded."]
    return list(map(one_line, [*ending, *lines]))


def coverage(record: FolderContents) -> tuple[str, list[str]]:
    """A heading, and a line for each check."""
    if (found := record.coverage()) is None:
        return _NO_COVERAGE, []
    lines = [one_line(f"{name}: {text}") for name, text in found.checks.items()]
    return f"What was watched, as of step {found.step:,}:", lines


def describe(entry: Entry) -> str:
    parts = [entry.text]
    if (
        entry.cause == "data"
        and entry.samples
        and list_rows(entry.samples, "sample") not in entry.text
    ):
        parts.append(f"In the data set: {list_rows(entry.samples, 'sample')}.")
    if entry.count > 1:
        parts.append(f"{entry.count - 1:,} more like it, up to step {entry.last_step or 0:,}.")
    return one_line(" ".join(parts))


def untold(entries: Iterable[Entry], lines: Sequence[str]) -> list[Entry]:
    """The entries that have more to say than those lines."""
    told = " ".join(lines)
    return [e for e in entries if describe(e).partition(": ")[2] not in told]


def to_list(entries: Sequence[Entry], lines: Sequence[str]) -> list[Entry]:
    """The entries that are `untold`, or have a file to look at."""
    ids = {entry.id for entry in untold(entries, lines)}
    return [entry for entry in entries if entry.id in ids or files_of(entry)]


def files_of(entry: Entry) -> str:
    files = {"Batch": entry.batch, "Proof": entry.proof}
    return "".join(f" {name}: {path}" for name, path in files.items() if path)


def as_text(record: FolderContents) -> str:
    lines = verdict(record)
    entries = to_list(record.entries, lines)
    listed = [describe(entry) + files_of(entry) for entry in entries[-_MOST_LISTED:]]
    if earlier := len(entries) - len(listed):
        listed.insert(0, f"({earlier:,} earlier lines are left out; --json has them all.)")
    count = sum(entry.count for entry in entries)
    kind = "incident(s)" if count == record.count else "other incident(s)"
    heading = ["", f"{count:,} {kind} in {one_line(record.path)}:"] if listed else []
    title, checks = coverage(record)
    watched = ["", title, *(f"  {line}" for line in checks)]
    return "\n".join([*lines, *heading, *listed, *watched])


def as_json(record: FolderContents) -> dict[str, Any]:
    entries, keys = record.entries, {"step", "rank", "rows", "samples", "batch"}
    return {
        "format": FORMAT,
        "verdict": {
            "hosts": sorted({e.host for e in entries if e.cause == "device" and e.host}),
            "data": [entry.model_dump(include=keys) for entry in entries if entry.cause == "data"],
            "text": verdict(record),
            "ending": record.ending and record.ending.model_dump(),
        },
        "coverage": found.model_dump() if (found := record.coverage()) else None,
        "incidents": [entry.model_dump() for entry in [*entries, *_as_entries(record.ending)]],
    }


def as_table(record: FolderContents) -> tuple[list[str], list[list[object]]]:
    header = ["step", "kind", "rank", "host", "layer", "cause", "count", "samples", "text"]
    rows: list[list[object]] = [
        [*(getattr(e, key) for key in header[:-2]), ", ".join(e.samples if e.rows else []), e.text]
        for e in record.entries
    ]
    return header, rows


def _as_entries(ending: Ending | None) -> Iterator[Entry]:
    """A failure is the job's last incident."""
    if ending and ending.has_failed:
        place = ending.model_dump(include={"step", "rank", "host"})
        place |= {"layer": "", "cause": "unknown", "rows": [], "chunk": None}
        yield Entry(id="ending", kind="failed", text=" ".join(ending.lines), **place)


def _without_the_spread(record: FolderContents) -> tuple[list[Entry], list[str]]:
    """Many like incidents that strike all ranks alike are the job's nature, and not a fault."""
    entries = record.entries
    alike = [e for e in entries if e.kind == "limited" and e.cause in ("data", "unknown")]
    seen = Counter(sample for entry in alike if entry.rows for sample in entry.samples)
    alike = [e for e in alike if not (e.rows and any(seen[sample] > 1 for sample in e.samples))]
    by_chunk = Counter(entry.chunk or 0 for entry in alike for _ in range(min(entry.count, 1000)))
    if len(alike) < _MANY:
        return entries, []
    chunks = max([max(by_chunk) + 1, *(len(heat.chunks) for heat in record.heat_maps().values())])
    by_chance = chunks * (1 - (1 - 1 / chunks) ** len(alike))
    if len(by_chunk) < 0.7 * by_chance or max(by_chunk.values()) > 0.8 * by_chunk.total():
        return entries, []
    last = max(entry.last_step or entry.step for entry in alike)
    line = (
        f"{sum(entry.count for entry in alike):,} large gradients, in steps {alike[0].step:,} to "
        f"{last:,}, were spread over the ranks alike, as hard batches are."
    )
    ids = {entry.id for entry in alike}
    return [entry for entry in entries if entry.id not in ids], [line]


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
        what = f"a wrong result of {first.operator}" if first.operator else "wrong results"
        yield (
            f"Drain {first.host}: at step {found[0].step:,}, the device of rank {first.rank} gave "
            f"{what}{first_in(first.layer)}."
        )


def _doubts(entries: Sequence[Entry]) -> Iterable[str]:
    return {e.rank: e.text for e in entries if (e.kind, e.cause) == ("audit", "unknown")}.values()


def _code(entries: Sequence[Entry]) -> Iterator[str]:
    for place, (first, *_) in _by_place(entries, lambda entry: entry.cause == "code"):
        who = (
            "the ranks compute different things"
            if first.rank is None
            else f"{place} computes something else"
        )
        yield (
            f"Look at the code of {name_of_layer(first.layer)}, unless this is by design: {who} "
            "from the same batch. A hook, a cache or a random draw of a rank's own does that."
        )


def _stalls(entries: Sequence[Entry]) -> Iterator[str]:
    for entry in entries:
        if entry.kind == "stalled" and not entry.has_passed:
            yield f"Find what held the job up. At {entry.text}"


def _whole_job(entries: Sequence[Entry]) -> Iterator[str]:
    # A step's update shows in the next step, so that step's checkpoint has it already.
    advice = {
        "weights": "Look at the learning rate and the optimizer, and resume from step {2:,} or "
        "earlier",
        "loss": "Look at the loss and its targets at step {0:,}",
        "data": "Look at the batches of step {0:,}",
        "watched": "Mend what went wrong at step {1:,}, or use the rule 'guard', and resume from "
        "step {2:,} or earlier",
    }
    watched = {e.step + 1 for e in entries if e.chunk is not None and ONLY_WATCHED in e.text}
    for entry in entries:
        if entry.kind in ("spike", "non-finite") and entry.rank is None:
            cause = "watched" if entry.cause == "unknown" and entry.step in watched else entry.cause
            steps = (max(entry.step - back, 0) for back in range(3))
            first = advice.get(cause, "Look at what changed at step {:,}").format(*steps)
            what = describe(entry).partition(": ")[2]
            is_resume = what.startswith("the job resumed")
            yield f"Look at the schedule: {what}" if is_resume else f"{first}. It struck {what}"
        elif entry.kind == "non-finite" and entry.chunk is None and entry.cause != "data":
            yield f"Look at the forward of rank {entry.rank}. At {entry.text}"


def _told(entries: Sequence[Entry]) -> Iterator[str]:
    """Those whose own line says what to do."""
    advice = {
        "slow": "Look at the host and the loader of rank {0.rank}.",
        "repeated": "Look at the sampler.",
        "untrained": "Look at the weights that do not learn.",
        "memory": "Look for what the loop keeps, such as a loss that it sums without detach.",
        "slowing": "Look for what grows from step to step.",
    }
    for entry in entries:
        if entry.kind == "slow" and entry.cause == "data":
            yield f"Even out the ranks' batches. At {entry.text}"
        elif entry.kind in advice:
            yield f"{advice[entry.kind].format(entry)} At {entry.text}"


def _samples(entries: Sequence[Entry]) -> Iterator[str]:
    steps = defaultdict(list)
    for entry in entries:
        for sample in (
            entry.samples if entry.cause == "data" and (entry.rows or entry.rank is None) else ()
        ):
            steps[sample].append(entry.step)
    offenders = sorted((s for s in steps if len(steps[s]) > 1), key=lambda s: -len(steps[s]))
    for sample in offenders[:_MOST_BATCHES_NAMED]:
        when = list_rows(steps[sample], "step")
        yield f"Look at sample {sample}: it went wrong {len(steps[sample]):,} times, at {when}."
    found = [e for e in entries if e.cause == "data" and e.rank is not None and e.kind != "slow"]
    found = [e for e in found if not (e.rows and e.samples and {*e.samples} <= {*offenders})]
    for entry in found[:_MOST_BATCHES_NAMED]:
        batch = f"rank {entry.rank}'s batch at step {entry.step:,}"
        batch += "" if entry.chunk in (None, entry.rank) else f" (chunk {entry.chunk})"
        if entry.rows:
            samples = f"{list_rows(entry.samples, 'sample')}: " if entry.samples else ""
            yield f"Look at {samples}{list_rows(entry.rows)} of {batch}."
        elif entry.has_rows:
            yield f"Look at the loss, and at the whole of {batch}."
        else:
            held = f" It holds {list_rows(entry.samples, 'sample')}." if entry.samples else ""
            yield f"Look at {batch}, in which no row could be singled out.{held}"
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
        step = found[0].step
        yield f"Check the data, labels and device of {place}: it stood out from step {step:,}."


def _unexplained(entries: Sequence[Entry], watched: Coverage | None) -> Iterator[str]:
    causes = watched.checks.get("causes", "") if watched else ""
    why = causes.partition("off: ")[2] or causes.partition(", since ")[2] or "replays were off."
    advice = {
        True: "were replayed, which showed no cause.",
        False: f"have no known cause. They were not replayed, since {why}",
    }
    strays = [e for e in entries if e.kind in ("limited", "non-finite") and e.cause == "unknown"]
    strays = [entry for entry in strays if entry.chunk is not None]
    for replayed, text in advice.items():
        if found := [entry for entry in strays if entry.replayed == replayed]:
            ranks = list_rows(sorted({entry.rank or 0 for entry in found}), "rank")
            count = sum(entry.count for entry in found)
            yield f"{count:,} large or non-finite gradient(s), on {ranks}, {text}"
