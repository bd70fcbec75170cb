"""How a job ended: who failed first, where and why.

When one rank fails, the others lose their connections, and the launcher signals those that are
left. Those are echoes. In a time-out, the rank that raises is a victim too. Hosts' clocks differ,
so times are compared only within a host.
"""

import math
import re
import signal
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

from ..._record import BACKWARD, FORWARD, LOADING
from ..._stacks import Frame, Location, frames_in, locate
from ..._stalls.analysis import describe_places, describe_wait
from ..._stalls.sample import StackSample
from ..._text import list_rows
from ..incidents.contents import Ending
from .lines import Error
from .reader import Attempt, Record, Records
from .trends import describe_time, growth_of, size_of

_ECHO = re.compile(
    r"[Cc]onnection (closed|reset|was likely closed)|Broken pipe|remote process exited|lost contact"
    r"|communicator was aborted|Socket (closed|unexpectedly)|Read error|failed to recv"
)
_TIME_OUT = re.compile(r"[Tt]ime[d -]*out")
_OF_RANKS = re.compile(r"gloo|pair closure|NCCL|c10d|^Dist\w*Error|^LostRank|ProcessGroup|[Ss]tore")
_NO_MEMORY = re.compile(r"\b\w*MemoryError|out of memory|can't allocate memory|ALLOC_FAILED")
_NO_DISK = re.compile(r"No space left|Disk quota|file write failed|unexpected pos \d+")
_DEVICE = re.compile(r"(CUDA|HIP|NCCL|cuDNN) error(?!: device-side assert)|ECC error|NVLink")
_LAUNCHERS = (
    "ChildFailedError",
    "ProcessExitedException",
    "ProcessRaisedException",
    "SignalException",
    "CalledProcessError",
)
_SIGNALS = {"Aborted": "SIGABRT", "Segmentation fault": "SIGSEGV", "Bus error": "SIGBUS"}
_PHASES = {LOADING: " in its loader", FORWARD: " in forward", BACKWARD: " after its forward"}
_MOST_NAMED, _FAR_LARGER = 4, 1.5


class _Rank:
    """How one rank's process ended."""

    def __init__(self, rank: int, record: Record) -> None:
        self.rank, self.record, self.state = rank, record, record.last_state()
        self.host = record.start.host if record.start else ""
        told = self.state.from_parent
        self.code = next((note.number for note in told if note.kind == "ended"), None)
        self.stopped_at = next((note.time for note in told if note.kind == "sent"), None)
        error = self.state.error
        # One that comes after the launcher's signal may be how the job's own handler exits.
        is_late = error and self.stopped_at is not None and error.time > self.stopped_at
        self.error = None if is_late else error
        self.time = next((e.time for e in (self.error, *told, record.beat) if e), 0)
        self.steps = self.state.steps
        self.step = self.error.step if self.error else self.state.step

    @cached_property
    def kind(self) -> str:
        """ "error", "signal", "gone" and "exit" are its own doing. The rest may be others'."""
        if self.error is not None:
            text = str(self.error)
            if self.error.type == "KeyboardInterrupt":
                return "stopped"
            if _OF_RANKS.search(text) and _ECHO.search(text):
                return "echo"
            return "time-out" if _OF_RANKS.search(text) and _TIME_OUT.search(text) else "error"
        if self.signal == "SIGABRT" and self._has_waited_long():  # as NCCL's watchdog ends a rank
            return "time-out"
        if self.stopped_at is not None and not self.state.fault:
            return "echo"
        if self.signal:
            return "stopped" if self.signal in ("SIGTERM", "SIGINT", "SIGHUP") else "signal"
        return "exit" if self.code else "well" if self.record.has_ended else "gone"

    @property
    def signal(self) -> str:
        if self.code is not None and self.code < 0 and not self.state.fault:
            return name_of_signal(-self.code)
        has_had_sigterm = self.state.has_had_sigterm and not self.record.has_ended
        return _SIGNALS.get(self.state.fault, self.state.fault) or (
            "SIGTERM" if has_had_sigterm else ""
        )

    @cached_property
    def sample(self) -> StackSample:
        """Where it was at its end, with what the Flight Recorder last showed."""
        beat, stack = self.record.sample_beat, self._stack()
        last = beat.sample if beat and beat.sample and beat.steps == self.steps else StackSample()
        is_same = not stack or locate(stack).line == last.location.line
        counts: dict[str, Any] = {
            "forwards": self.state.forwards,
            "backwards": self.state.backwards,
        }
        return replace(last if is_same else StackSample(), stack=stack or last.stack, **counts)

    @property
    def what(self) -> str:
        """Its exception or signal, with its line."""
        location, phase = self.sample.location, _PHASES.get(self.state.phase, "")
        where = f" in {location}" if location != Location() else phase
        if self.error is not None:
            return f"{_summary(self.error)}{',' if where else ''}{where}"
        if self.kind == "gone":
            return f"it left no trace{where}, as when SIGKILL or os._exit ends a process"
        return f"by {self.signal}{where}" if self.signal else f"it exited with code {self.code}"

    def _stack(self) -> Sequence[Frame]:
        if self.error is None:
            return self.state.stack
        # A loader's worker, or a spawned process, sends its own traceback as text.
        inner = frames_in(self.error.text)[::-1]
        return [*inner, *self.error.stack]

    def _has_waited_long(self) -> bool:
        beat = self.record.sample_beat
        return bool(beat and self.sample.is_waiting and self.sample.still_seconds > beat.patience)


def find_ending(records: Records) -> Ending | None:
    """From the records and the command's notes. None if there is nothing to go by."""
    attempts, code = records.attempts(), records.notes.read("exit")
    endings = [[_Rank(*item) for item in sorted(each.ranks.items())] for each in attempts]
    last = endings[-1] if endings else []
    steps = max((rank.steps for rank in last), default=0)
    is_well = code == "0" or (code is None and all(rank.kind == "well" for rank in last))
    came = records.notes.read("signal")
    if not is_well and not came and last and all(rank.kind == "stopped" for rank in last):
        came = last[0].signal or "SIGINT"
    failure = None if (is_well and not came) or not last else _failure(attempts[-1], last)
    if came and not (failure and failure.rank is not None and _is_before(last, records)):
        where = f" It was then: {_places(last)}." if any(r.state.stack for r in last) else ""
        text = (
            f"The job was ended by {came}, from its user or its scheduler, after {steps:,} step(s)."
        )
        ending = Ending(lines=[text + where], step=steps)
    elif not is_well:
        # A process may fail before it has said which rank it is.
        is_open = not failure or (attempts[-1].unseen and not any(r.kind == "error" for r in last))
        failure = (_without_a_rank(records, attempts) if is_open else None) or failure
        ending = failure or _ended(None, steps, [f"Its code is {code}, and no record shows why."])
    elif last:
        loaders = sum((rank.record.loader for rank in last[1:]), last[0].record.loader.copy())
        beats = [rank.record.beat for rank in last if rank.record.beat]
        time = describe_time(beats, next((line for line, _ in loaders.most_common(1)), ""))
        seen = "The job" if not attempts[-1].unseen else "The ranks that were seen"
        ending = Ending(lines=[f"{seen} ended well, after {steps:,} step(s){time}."], step=steps)
    else:
        return None
    earlier = [_failure(*pair) for pair in list(zip(attempts, endings, strict=True))[:-1]]
    firsts = [each.lines[0] for each in earlier if each and each.lines[0] not in ending.lines]
    more = [text.replace("The job", "An earlier attempt", 1) for text in dict.fromkeys(firsts)]
    if attempts and (unseen := attempts[-1].unseen) and any(r.record.models for r in last):
        more.append(
            f"Nothing is known here of {list_rows(unseen, 'rank')}. If their hosts do not share "
            f"this folder, see the last lines there, or {records.folder.parent.parent} there."
        )
    return ending.model_copy(update={"lines": [*ending.lines, *more[-_MOST_NAMED:]]})


def name_of_signal(number: int) -> str:
    with suppress(ValueError):
        return signal.Signals(number).name
    return f"signal {number}"


def _is_before(ranks: Sequence[_Rank], records: Records) -> bool:
    """Whether a rank had raised before the signal, which may then be the scheduler's echo."""
    came_at = (records.folder / "signal").stat().st_mtime
    return any(rank.kind == "error" and rank.time < came_at - 1 for rank in ranks)


def _failure(attempt: Attempt, ranks: Sequence[_Rank]) -> Ending | None:
    by_kind = defaultdict(list)
    for rank in sorted(ranks, key=lambda rank: (rank.step, rank.time)):
        by_kind[rank.kind].append(rank)
    killed = by_kind["signal"] + by_kind["exit"]
    if killed and not by_kind["error"] and (mismatch := _mismatch(killed, ranks)):
        return mismatch
    if by_kind["error"] or killed:
        return _own_failures(by_kind["error"], killed, ranks)
    if victims := by_kind["time-out"]:
        samples = {rank.rank: rank.sample for rank in ranks if rank.sample.stack}
        if any(sample.is_waiting for sample in samples.values()):
            wait = describe_wait(samples, attempt.hosts, attempt.unseen, "timed out in")
            first = next((r for r in ranks if (r.rank,) == wait.ranks), None)
            return _ended(first, victims[0].step, [f"{wait.text}"])
        return _ended(None, victims[0].step, [f"{_who(victims)} timed out: {victims[0].what}."])
    if not (by_kind["echo"] or by_kind["gone"] or by_kind["stopped"]):
        return None
    # One that left early, in good order, is the cause too, if the rest then lost it.
    has_lost = any(rank.error for rank in by_kind["echo"])
    left = by_kind["gone"] or by_kind["stopped"] or (by_kind["well"] if has_lost else [])
    step = min(rank.step for rank in ranks)
    if len(left) == 1 and left[0].kind == "well":
        text = f"{_who(left)} went first: it ended with no error, while {_places(by_kind['echo'])}."
        return _ended(left[0], step, [text])
    if len(left) == 1 and (len(ranks) > 1 or not attempt.unseen):
        return _own_failures([], left, ranks)
    seen = f"{_who(left)} ended alike: {left[0].what}" if left else _places(ranks)
    beyond = f" It may be among {list_rows(attempt.unseen, 'rank')}." if attempt.unseen else ""
    return _ended(
        None, step, [f"The records can't tell which rank went first.{beyond}", f"{seen}."]
    )


def _mismatch(killed: Sequence[_Rank], ranks: Sequence[_Rank]) -> Ending | None:
    """gloo aborts whichever side of a mismatch expected the fewer bytes, which is no blame."""
    waiting, places = [rank for rank in ranks if rank.sample.is_waiting], defaultdict(list)
    for rank in waiting:
        places[str(rank.sample.location)].append(rank)
    has_device = any(rank.record.beat and rank.record.beat.memory[2] for rank in ranks)
    are_aborted = all(rank.signal == "SIGABRT" and rank in waiting for rank in killed)
    if has_device or len(places) < 2 or not are_aborted:
        return None
    odd, *rest = sorted(places.values(), key=len)
    first = odd[0] if len(odd) == len(rest) == 1 and len(rest[0]) > 1 else None
    who = f"{_who(odd)} was alone in its collective" if first else "The ranks' collectives differed"
    lines = [f"{who}: {_places(waiting)}.", f"{_who(killed)} then aborted."]
    return _ended(first, first.step if first else min(rank.step for rank in waiting), lines)


def _own_failures(raised: list[_Rank], killed: list[_Rank], ranks: Sequence[_Rank]) -> Ending:
    """Each distinct one once, and which was first, if one step or one clock shows it."""
    alike: dict[str, list[_Rank]] = defaultdict(list)
    # A process that is killed or aborts as it exits has not caused an error before that.
    for rank in sorted(
        raised + killed, key=lambda r: (r.record.has_ended and r in killed, r.step, r.time)
    ):
        alike[re.sub(r"\d+(?![\d,]*[),])", "", rank.what)].append(rank)
    first, *rest = alike.values()
    head, rivals = first[0], [some[0] for some in rest if some[0].step == first[0].step]
    is_known = all(rival.host == head.host for rival in rivals)
    if len(first) > 1:
        who = "All ranks" if len(first) == len(ranks) else _who(first)
        opening = f"{who} failed alike"
    else:
        opening = f"{_who(first)} {'went first' if is_known else 'failed'}"
    lines = [f"{opening}{', ' if head.what.startswith('by ') else ': '}{head.what}."]
    lines += [] if is_known else ["The records can't tell which of these went first."]
    lines += [*_reasons(head, ranks), *(f"{_who(s)} also failed: {s[0].what}." for s in rest)]
    ending = _ended(head if is_known and len(first) == 1 else None, head.step, lines)
    return ending.model_copy(update={"lines": ending.lines[: 2 * _MOST_NAMED]})


def _reasons(rank: _Rank, ranks: Sequence[_Rank]) -> Iterator[str]:
    """Why it failed, where its record shows that."""
    text = str(rank.error or "")
    if _NO_MEMORY.search(text) or rank.signal == "SIGKILL" or rank.kind == "gone":
        yield from _of_memory(rank, ranks, on_device=bool(re.search("CUDA|HIP|CUBLAS", text)))
    elif _NO_DISK.search(text):
        yield f"A disk that {rank.host} writes to is full."
    elif _DEVICE.search(text):
        yield f"That comes from a device or its driver: tell the cluster's staff of {rank.host}."
    elif found := re.search(r"did not receive grad for rank \d+: ([\d ]+)", text):
        names = max((model.names for model in rank.record.models.values()), key=len, default=[])
        if missing := [names[i] for i in map(int, found[1].split()) if i < len(names)]:
            yield (
                f"At step {rank.steps:,}, {list_rows(missing, 'parameter')} got no gradient, so it "
                "never finished that reduction. Use them in each step, or set "
                "find_unused_parameters."
            )
    elif rank.signal == "SIGABRT" and not rank.record.has_ended and "; " in _places(ranks):
        yield f"At that moment: {_places(ranks)}."


def _of_memory(rank: _Rank, ranks: Sequence[_Rank], *, on_device: bool) -> Iterator[str]:
    record, beat = rank.record, rank.record.beat
    if beat is None or record.start is None:
        return
    near = [each for each in ranks if each.host == rank.host]
    notes = [n for each in near for n in (each.record.beat, *each.state.from_parent) if n]
    was_killed = rank.error is None and max(note.kills for note in notes) > record.start.kills
    parts = [f"It {'was killed for memory, and ' if was_killed else ''}held "]
    parts.append(size_of(beat.memory[on_device]) + (" on its device" if on_device else ""))
    if growth := growth_of([*record.history, beat], on_device=on_device, parts=2):
        parts.append(f", which had grown by {growth}")
    shape, usual = rank.state.shape, tuple(beat.usual_shape)
    if usual and math.prod(shape) > _FAR_LARGER * math.prod(usual):
        both = (" x ".join(f"{length:,}" for length in each) for each in (shape, usual))
        parts.append(". Its last input was {}, where {} is usual".format(*both))
    yield f"{''.join(parts)}."


def _without_a_rank(records: Records, attempts: Sequence[Attempt]) -> Ending | None:
    """The first error of a process that is no rank, and no launcher that passes one on."""
    others = {*records.by_stem.values()}.difference(*(each.ranks.values() for each in attempts))
    errors = [e for each in others if (e := each.last_state().error) and e.type not in _LAUNCHERS]
    if (first := min(errors, key=lambda error: error.time, default=None)) is None:
        return None
    where = locate([*frames_in(first.text)[::-1], *first.stack])
    return _ended(None, first.step, [f"{_summary(first)}, in {where}."])


def _ended(first: _Rank | None, step: int, lines: list[str]) -> Ending:
    has_ended_it = first is not None and first.steps >= step  # as when it loads the next batch
    when = f"{'after' if has_ended_it else 'at'} step {step:,}" if step else "before its first step"
    lines = [f"The job failed {when}. {lines[0]}", *lines[1:]]
    rank, host = (None, None) if first is None else (first.rank, first.host)
    return Ending(lines=lines, has_failed=True, rank=rank, host=host, step=step)


def _summary(error: Error) -> str:
    """Its type and first sentence; of a traceback that came as text, the last line's."""
    if "Traceback (most recent call last)" in error.text:
        return error.text.strip().splitlines()[-1][:200].rstrip(".")
    texts = filter(None, [f"{error.type}: {error.text.strip()}", error.cause])
    firsts = (re.split(r"(?<=[a-z]{3})\. |\n", re.sub(r" at 0x\w+", "", t))[0] for t in texts)
    return ", from ".join(first[:200].rstrip(".: ") for first in firsts)


def _who(ranks: Sequence[_Rank]) -> str:
    hosts = list(dict.fromkeys(rank.host for rank in ranks))
    where = f" on {hosts[0]}" if len(hosts) == 1 else f" on {len(hosts)} hosts"
    return f"R{list_rows(sorted(rank.rank for rank in ranks), 'rank')[1:]}{where}"


def _places(ranks: Sequence[_Rank]) -> str:
    return describe_places({rank.rank: rank.sample for rank in ranks if rank.sample.stack})
