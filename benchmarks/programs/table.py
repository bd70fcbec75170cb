"""The tables, from whatever runs are stored."""

import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from benchmarks.programs import schedule, truth
from benchmarks.programs.catalog import PROGRAMS
from benchmarks.programs.runs import RESULT, RUNS

Result = dict[str, Any]
_NOT_RUN = "not run"
_HEADER = "Program", "Same bits", "Checks off", "Lines", "`guard` changed"
# Whether an incident names that fault, at the time at which it struck and with the right rank.
_FAULTS: dict[str, Callable[[Result], bool]] = {
    "Kernel": lambda i: i["cause"] == "device" and _is_struck(i, schedule.KERNEL),
    "Stall": lambda i: (
        i["kind"] == "stalled" and _is_struck(i, [schedule.STALL - 1, schedule.STALL])
    ),
    "Slow": lambda i: i["kind"] == "slow" and _is_struck(i, schedule.SLOW),
    "Divergence": lambda i: (
        i["kind"] in ("spike", "non-finite")
        and i["rank"] is None
        and i["at"] >= schedule.DIVERGENCE
    ),
}
_PLAIN_FAULTS = "Stall", "Slow", "Divergence"
_FATAL = [name for name in RUNS if name.partition("-")[0] in truth.KINDS]
_ROUTINE = "watching ", "the job ended well", "no incidents"


def lines(results: Path) -> Iterator[str]:
    """The tables, and then the words behind their counts."""
    stored = {
        program: {
            name: json.loads(file.read_text())
            for name in RUNS
            if (file := results / program / name / RESULT).exists()
        }
        for program in PROGRAMS
    }
    for header, row_of in [
        ([*_HEADER, *_FAULTS], _row),
        (["Under the plain prefix", "Same bits", "Lines", *_PLAIN_FAULTS], _plain_row),
        (["The verdict", *(name.capitalize() for name in _FATAL)], _fatal_row),
    ]:
        for row in [header, ["---"] * len(header), *(row_of(*each) for each in stored.items())]:
            yield f"| {' | '.join(row)} |"
        yield ""
    for program, runs in stored.items():
        for name, result in runs.items():
            yield from (f"{program}, {name}: {note}" for note in _notes(name, result))


def _row(program: str, runs: dict[str, Result]) -> list[str]:
    watched, faults = runs.get("watched"), runs.get("faults")
    return [
        program,
        _same_bits(runs.get("stock"), watched),
        ", ".join(_checks_off(watched)) or "none" if watched else _NOT_RUN,
        str(len(_incidents(watched))) if watched else _NOT_RUN,
        _changed(runs.get("guard")),
        *(_named(fault, faults) for fault in _FAULTS),
    ]


def _plain_row(program: str, runs: dict[str, Result]) -> list[str]:
    plain = runs.get("plain")
    return [
        program,
        _same_bits(runs.get("stock"), plain),
        str(len(_news(plain))) if plain else _NOT_RUN,
        *(_named(fault, runs.get("plain-faults")) for fault in _PLAIN_FAULTS),
    ]


def _fatal_row(program: str, runs: dict[str, Result]) -> list[str]:
    return [program, *(_verdict(runs.get(name)) for name in _FATAL)]


def _named(fault: str, result: Result | None) -> str:
    if result is None:
        return _NOT_RUN
    return "named" if any(map(_FAULTS[fault], _incidents(result))) else "missed"


def _verdict(result: Result | None) -> str:
    if result is None:
        return _NOT_RUN
    if not result["truth"]:
        return "not planted"
    if not (ending := ((result["report"] or {}).get("verdict") or {}).get("ending")):
        return "no verdict"
    return ", ".join(map(" ".join, truth.score(result["truth"], ending).items()))


def _news(result: Result) -> list[str]:
    """Each line but those of any healthy run, once, though the ending repeats some."""
    said = dict.fromkeys(result["said"])
    return [s for s in said if not s.lower().startswith(_ROUTINE) and "incident(s) in all" not in s]


def _same_bits(stock: Result | None, watched: Result | None) -> str:
    if stock is None or watched is None:
        return _NOT_RUN
    is_watched = _coverage(watched) or any(line.startswith("watching ") for line in watched["said"])
    if stock["exit"] or watched["exit"] or not stock["ranks"] or not is_watched:
        return "failed"
    stocks, ours = ([rank["hash"] for rank in run["ranks"]] for run in (stock, watched))
    return "yes" if stocks == ours else "no"


def _changed(guard: Result | None) -> str:
    if guard is None:
        return _NOT_RUN
    if guard["exit"]:
        return "refused" if guard["is_refused"] else "failed"
    changed, steps = len(guard["ranks"][0]["changed"]), guard["ranks"][0]["guarded"]
    return f"{changed} of {steps} ({changed / steps:.1%})" if steps else "failed"


def _notes(name: str, result: Result) -> Iterator[str]:
    if name == "plain" or name in _FATAL:
        yield from result["said"]
        return
    if result["exit"]:
        yield f"exit code {result['exit']}"
    if name == "watched":
        yield from (f"{check}: {why}" for check, why in _checks_off(result).items())
    for incident in _incidents(result):
        if not name.endswith("faults") or not any(names(incident) for names in _FAULTS.values()):
            yield incident["text"]


def _coverage(result: Result) -> dict[str, str]:
    return dict(((result["report"] or {}).get("coverage") or {}).get("checks", {}))


def _checks_off(result: Result) -> dict[str, str]:
    return {check: text for check, text in _coverage(result).items() if text.startswith("off")}


def _incidents(result: Result) -> list[Result]:
    """With the batch that each was `at`, since a GAN reduces twice for one."""
    found = (result["report"] or {}).get("incidents", [])
    return [each | {"at": -(-each["step"] // result["updates"])} for each in found]


def _is_struck(incident: Result, steps: range | list[int]) -> bool:
    return bool(incident["rank"] == schedule.STRUCK_RANK) and incident["at"] in steps
