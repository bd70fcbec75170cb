"""Judging a job from its records, while it runs or afterwards. Nothing here touches the job."""

import json
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from ..._config import Config
from ..._files import replace_file
from ..._incident import Incident
from ..._monitor.context import JobContext
from ..._monitor.findings import Notice, Publication
from ..._monitor.health import ChunkHealth, Health
from ..._monitor.stall_reports import StallReports
from ..._notices import is_strict
from ..._stalls.analysis import find_stall
from ..._stalls.sample import StackSample
from ..._text import list_rows, times
from .lines import Found, Line, Model, Remark, Step
from .reader import Attempt, Record, Records
from .steps import Reporter, StepJudge, fingerprint_of
from .trends import find_trends

_GRACE = 5  # seconds, for a model's other ranks to show up
_LEAST_SILENCE = 4  # seconds, of a rank that does not answer
_ZERO_STEPS, _FAR_HIGHER = 10, 10
LAST_START = "last-start.json"


class Judge:
    """Call `poll` now and then, and `finish` once."""

    def __init__(
        self, records: Records, options: Mapping[str, Any], say: Callable[[str], None]
    ) -> None:
        """`options` are `attach`'s, and their `incidents` is the folder to write to."""
        self.records, self.options, self.say = records, options, say
        self._attempts: dict[tuple[object, ...], _AttemptJudge] = {}
        self._unread: dict[Record, list[Line]] = defaultdict(list)
        self.starts = 0  # of the folders' files, each of which has a name of its own

    def poll(self, *, is_last: bool = False) -> None:
        for record, line in self.records.read():
            if isinstance(line, Step | Found | Remark):
                self._unread[record].append(line)
        counts: Counter[object] = Counter()
        for attempt in self.records.attempts():
            counts[kind := (attempt.job, attempt.size)] += 1
            if (key := (*kind, counts[kind])) not in self._attempts:
                self._attempts[key] = _AttemptJudge(self)
            lines = {rank: self._unread.pop(record, []) for rank, record in attempt.ranks.items()}
            self._attempts[key].update(attempt, lines, is_last=is_last)

    def leave_the_folder_to_another(self) -> None:
        """Of several commands that see the same ranks, the first rank's writes what is kept."""
        self.options = {**self.options, "incidents": str(self.records.folder / "incidents")}

    def finish(self) -> None:
        self.poll()  # which may find another host's records
        self.poll(is_last=True)


class _AttemptJudge:
    def __init__(self, judge: Judge) -> None:
        self._judge, self._stalls = judge, StallReports()
        self._models: dict[object, _Peers] = {}
        self._keys: dict[tuple[int, str], object] = {}  # by rank and model
        self._reporter: Reporter | None = None
        self._told: set[str] = set()
        self._trends_at, self._first = 0.0, 0

    def update(self, attempt: Attempt, lines: Mapping[int, list[Line]], *, is_last: bool) -> None:
        self._attempt = attempt
        if self._reporter is None or min(attempt.ranks) != self._first:
            self._first = min(attempt.ranks)
            if attempt.ranks[self._first].stem.parent != self._judge.records.folder:
                self._judge.leave_the_folder_to_another()
            job = JobContext(Config.among(self._judge.options, chunks=1), [[(0, "")]], [])
            self._reporter = self._new_reporter(
                job, Health([ChunkHealth((0,), ("",))], excludes=False)
            )
        for rank, own in lines.items():
            for line in own:
                self._take(rank, line, self._reporter)
        for peers in self._models.values():
            try:
                self._judge_steps(peers, self._reporter, is_last=is_last)
            except Exception as error:  # a record may hold anything, and the rest still counts
                if is_strict():
                    raise
                text = f"some steps of {peers.model.title} can't be judged ({error!r:.200})."
                self._reporter.take(Notice(text, peers.model.key))
        if not is_last and "stalls" not in self._judge.options.get("skip_checks", ()):
            self._look_for_a_stall(self._reporter)
        if is_last or time.monotonic() > self._trends_at:
            start = time.monotonic()
            self._look_for_trends(self._reporter)
            self._trends_at = start + 20 * (time.monotonic() - start)
        if is_last:
            self._finish(self._reporter)
        self._reporter.deliver()

    def _new_reporter(self, job: JobContext, health: Health) -> Reporter:
        judge, ranks = self._judge, self._attempt.ranks
        judge.starts += 1
        start = f"{judge.records.folder.name}-{judge.starts:03}"
        return Reporter(job, health, ranks, start, judge.say)

    def _take(self, rank: int, line: Line, reporter: Reporter) -> None:
        record = self._attempt.ranks[rank]
        if isinstance(line, Step) and (model := record.models.get(line.model)):
            if (rank, model.id) not in self._keys:
                # Ranks that hold whole weights of the same shapes may be a pipeline's stages.
                is_unsure = model.peers is None and model.has_copies
                group = fingerprint_of(model, line) if is_unsure else tuple(model.peers or ())
                self._keys[rank, model.id] = model.key, group
            key = self._keys[rank, model.id]
            self._models.setdefault(key, _Peers(model)).add(rank, model, line)
        elif isinstance(line, Found) and line.incident and not line.is_pending:
            self._publish(line.incident, reporter)
        elif isinstance(line, Remark) and line.text:
            reporter.take(Notice(line.text, line.text))

    def _publish(self, incident: Incident, reporter: Reporter) -> None:
        has_batch = incident.kind == "non-finite" and self._judge.options.get("incidents")
        reporter.take(Publication(incident, batch=list) if has_batch else incident)

    def _judge_steps(self, peers: "_Peers", reporter: Reporter, *, is_last: bool) -> None:
        hosts = {rank: host for rank, host in self._attempt.hosts.items() if rank in peers.ids}
        model, judge = peers.model, peers.judge
        if judge is None or len(judge.ranks) < len(hosts):
            expected = len(model.peers or range(self._attempt.size))
            if len(hosts) < expected and not is_last and time.monotonic() < peers.since + _GRACE:
                return
            judge = peers.judge = StepJudge(model, hosts, self._judge.options, self._new_reporter)
            self._announce(peers, judge)
        for rank, step in peers.take():
            judge.add(rank, step)
        judge.judge(is_last=is_last)
        if judge.zero_steps >= _ZERO_STEPS:
            seen = "every gradient has been zero from the first step on"
            seen += ", and so is every weight" if peers.has_zero_weights else ""
            action = "The weights may never have been loaded or initialized."
            self._once("zero", Incident.of_job(_ZERO_STEPS, "untrained", seen, action), reporter)
        steps, folder = judge.progress.steps, judge.reporter.folder
        if is_last or folder.is_coverage_due(steps):
            first = judge.ranks[0]
            checks = judge.coverage(self._attempt.ranks[first].coverage.get(peers.ids[first], {}))
            is_on = self._attempt.size > 1 and "stalls" not in self._judge.options["skip_checks"]
            checks["stalls"] = "on." if is_on else "off: it is skipped, or there is one rank."
            if (missed := steps - judge.judged) > 2:
                checks["outliers"] += f" {missed:,} step(s) were not recorded on most ranks."
            folder.note_coverage(steps, checks, has_ended=is_last)
        if is_last:
            folder.close()

    def _announce(self, peers: "_Peers", judge: StepJudge) -> None:
        model, count = peers.model, len(judge.ranks)
        whole = count == self._attempt.size
        where = f"{count} rank(s)" if whole else list_rows(judge.ranks, "rank")
        self._judge.say(f"watching {model.title} {model.how}, on {where}.")
        twins = [each for each in self._models.values() if each.model.key == model.key]
        if model.peers is None and len(twins) > 1 and model.key not in self._told:
            self._told.add(model.key)
            self._judge.say(
                "some ranks hold other values in weights of the same shapes, as a pipeline's "
                "stages may, so they are not compared. If they are copies, they have drifted."
            )

    def _look_for_a_stall(self, reporter: Reporter) -> None:
        ranks, now = self._attempt.ranks, time.monotonic()
        beats = {r: own.sample_beat for r, own in ranks.items() if own.sample_beat}
        if not beats or any(beat.has_watchdog for beat in beats.values()):
            return
        patience = max(beat.patience for beat in beats.values())
        samples = {
            rank: beat.sample or StackSample()
            for rank, beat in beats.items()
            if not ranks[rank].has_ended
            and now - ranks[rank].heard_at < max(_LEAST_SILENCE, patience / 2)
        }
        hosts, unseen = self._attempt.hosts, self._attempt.unseen
        if stall := find_stall(samples, hosts, patience, unseen):
            step = min(beat.steps for beat in beats.values())
            self._stalls.begin(stall, step, hosts, partial(_as_ours, reporter))
        elif samples and all(sample.still_seconds < patience / 2 for sample in samples.values()):
            self._stalls.end()

    def _look_for_trends(self, reporter: Reporter) -> None:
        hosts = self._attempt.hosts
        sharers = Counter(hosts.values())
        for rank, record in self._attempt.ranks.items():
            if record.beat and record.history:
                beats = [*record.history, record.beat]
                for incident in find_trends(beats, rank, hosts[rank], sharers[hosts[rank]]):
                    self._once(incident.kind, incident, reporter)
                self._compare_rates(record, reporter)

    def _compare_rates(self, record: Record, reporter: Reporter) -> None:
        """With those that the last start in this folder ended on, and saved."""
        if "resume" in self._told or not (record.beat and record.beat.first_rate and record.models):
            return
        self._told.add("resume")
        with suppress(OSError, ValueError, KeyError, TypeError):
            last = json.loads(self._last_start.read_bytes())
            first, ended = record.beat.first_rate, float(last["rate"])
            is_higher = first > _FAR_HIGHER * max(ended, last["saved_rate"]) > 0
            if is_higher and record.beat.has_resumed and last["model"] == _key_of(record):
                seen = (
                    f"the job resumed at a learning rate of {first:.3g}, which is "
                    f"{times(first / ended)} the {ended:.3g} that its last start ended on"
                )
                action = "Unless that is by design, load the schedule's state with the optimizer's."
                reporter.take(Incident.of_job(1, "spike", seen, action))

    def _finish(self, reporter: Reporter) -> None:
        for record in self._attempt.ranks.values():
            if record.pending is not None:
                self._publish(record.pending, reporter)
            if (beat := record.beat) and beat.saved_rate and beat.rate and record.models:
                last = {"format": 1, "model": _key_of(record), "rate": beat.rate}
                with suppress(OSError):
                    content = json.dumps(last | {"saved_rate": beat.saved_rate})
                    replace_file(self._last_start, content.encode())
        if self._judge.records.notes.read("exit") == "0":
            self._stalls.end()
        reporter.folder.close()

    @property
    def _last_start(self) -> Path:
        return self._judge.records.folder.parent / LAST_START

    def _once(self, topic: str, incident: Incident, reporter: Reporter) -> None:
        if topic not in self._told:
            self._told.add(topic)
            reporter.take(incident)


class _Peers:
    """The ranks that hold the same part of one model, and their steps that are not yet judged."""

    def __init__(self, model: Model) -> None:
        self.model, self.since, self.has_zero_weights = model, time.monotonic(), True
        self.ids: dict[int, str] = {}  # of that model, in each rank's record
        self.judge: StepJudge | None = None
        self._steps: list[tuple[int, Step]] = []

    def add(self, rank: int, model: Model, step: Step) -> None:
        if rank not in self.ids:
            self.ids[rank] = model.id
            self.has_zero_weights &= not any(fingerprint_of(model, step))
        self._steps.append((rank, step))

    def take(self) -> list[tuple[int, Step]]:
        steps, self._steps = self._steps, []
        return steps


def _as_ours(reporter: Reporter, finding: Any) -> None:
    """A stall is not one rank's own news here, since every command that sees it knows of it."""
    reporter.take(getattr(finding, "incident", finding))


def _key_of(record: Record) -> str:
    return next(iter(record.models.values())).key
