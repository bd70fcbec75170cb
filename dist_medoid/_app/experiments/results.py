"""The runs of a plan, gathered over seeds."""

import math
import statistics
from collections import Counter, defaultdict
from dataclasses import dataclass

from scipy.special import stdtrit

from ..._monitor.tails import TailIndex
from ..trainer.folder import Row, status_of
from ..trainer.recorder import read_tail
from ..trainer.settings import Experiment
from .naming import misleads
from .plan import Plan, Run

COLUMNS = {
    "test_accuracy": "Accuracy (%)",
    "train_loss": "Train loss",
    "test_loss": "Test loss",
    "seconds": "Time (s)",
}


@dataclass(frozen=True)
class MethodResult:
    """The runs of one method in one condition, and their statistics over seeds."""

    runs: list[Run]
    summaries: list[Row | None]
    damage: list[list[str]]

    @classmethod
    def of(cls, runs: list[Run]) -> "MethodResult":
        folders = [run.folder for run in runs]
        return cls(runs, [f.summary() for f in folders], [f.damage() for f in folders])

    @property
    def method(self) -> str:
        return self.runs[0].method

    @property
    def finished(self) -> list[Row]:
        return [summary for _, summary in self._finished_runs()]

    def _finished_runs(self) -> list[tuple[Run, Row]]:
        runs = zip(self.runs, self.summaries, self.states, strict=True)
        return [(run, summary) for run, summary, state in runs if summary and state == "finished"]

    @property
    def states(self) -> list[str]:
        return list(map(status_of, self.summaries, (run.settings.steps for run in self.runs)))

    @property
    def rule(self) -> str:
        return ", ".join(dict.fromkeys(run.rule for run in self.runs))

    @property
    def name_mismatch(self) -> str:
        found = (misleads(self.method, run.settings) for run in self.runs)
        return ", ".join(dict.fromkeys(filter(None, found)))

    @property
    def ranks(self) -> str:
        """The numbers of ranks that the finished runs had, on which their times depend."""
        return ", ".join(map(str, sorted({s["ranks"] for s in self.finished if s.get("ranks")})))

    @property
    def tail(self) -> TailIndex | None:
        """The median tail index of the runs that have one."""
        found = list(filter(None, map(read_tail, self.summaries)))
        return statistics.median_low(found) if found else None

    @property
    def first_with_tail(self) -> Run | None:
        pairs = zip(self.runs, self.summaries, strict=True)
        return next((run for run, summary in pairs if read_tail(summary)), None)

    @property
    def label(self) -> str:
        """The name for a plot, which has no column for the rule."""
        return f"{self.method} ({text})" if (text := self.name_mismatch) else self.method

    def by_seed(self, key: str) -> dict[int, float]:
        return {run.settings.seed: s[key] for run, s in self._finished_runs() if s[key] is not None}

    def difference(self, baseline: "MethodResult", key: str) -> tuple[float | None, float | None]:
        """The mean difference over the seeds that both finished, and half its 95% t-interval."""
        ours, theirs = self.by_seed(key), baseline.by_seed(key)
        gaps = [ours[seed] - theirs[seed] for seed in ours if seed in theirs]
        if len(gaps) < 2 or baseline is self:
            return None, None
        error = statistics.stdev(gaps) / math.sqrt(len(gaps))
        return statistics.fmean(gaps), float(stdtrit(len(gaps) - 1, 0.975)) * error

    def statistic(self, key: str) -> tuple[float | None, float | None]:
        """The mean and the sample standard deviation over the finished runs."""
        values = list(self.by_seed(key).values())
        mean = statistics.fmean(values) if values else None
        return mean, statistics.stdev(values) if len(values) > 1 else None

    def remarks(self) -> str:
        others = Counter(state for state in self.states if state != "finished")
        remarks = [f"{count} {state}" for state, count in others.items()]
        if damaged := sum(map(bool, self.damage)):
            remarks.append(f"{damaged} damaged")
        if len(steps := {summary["steps"] for summary in self.finished}) > 1:
            remarks.append(f"mixes runs of {min(steps)} to {max(steps)} steps")
        if self.name_mismatch:
            remarks.append(f"{self.name_mismatch}, despite its name")
        keys = (key for key in Experiment.model_fields if key != "seed")
        if mixed := [k for k in keys if len({getattr(run.settings, k) for run in self.runs}) > 1]:
            remarks.append(f"mixes runs that differ in {', '.join(mixed)}")
        if skipped := sum(summary["skipped_steps"] for summary in self.finished):
            remarks.append(f"{skipped} steps skipped")
        suspects = Counter(
            f"chunk {index} (rank {'+'.join(map(str, chunk['ranks']))})"
            for summary in filter(None, self.summaries)
            for index, chunk in enumerate(summary.get("health", ()))
            if chunk["suspect"]
        )
        remarks += [f"{who} suspect in {count} run(s)" for who, count in suspects.items()]
        return "; ".join(remarks)


def gather(plan: Plan) -> dict[str, list[MethodResult]]:
    """Group the runs by condition and then by method, in the plan's order."""
    groups: dict[str, dict[str, list[Run]]] = defaultdict(lambda: defaultdict(list))
    for run in plan.runs:
        groups[run.condition][run.method].append(run)
    return {
        condition: list(map(MethodResult.of, methods.values()))
        for condition, methods in groups.items()
    }


def score_key(results: list[MethodResult]) -> str:
    """Choose what to rank by: the test accuracy, or the test loss if some runs have none."""
    by_loss = any(s["test_accuracy"] is None for result in results for s in result.finished)
    tests = (run.folder.last_evaluation() for result in results for run in result.runs)
    if not any(result.finished for result in results):
        by_loss = any(test and test["test_accuracy"] is None for test in tests)
    return "test_loss" if by_loss else "test_accuracy"


def _baseline(results: list[MethodResult], name: str | None) -> MethodResult:
    return next((result for result in results if name and result.runs[0].is_of(name)), results[0])


def readable_table(
    plan: Plan, results: list[MethodResult], baseline_name: str | None
) -> tuple[list[str], list[list[str]]]:
    published = [key for key in COLUMNS if any(r.method in plan.published for r in results)]
    score, baseline = score_key(results), _baseline(results, baseline_name)
    has_accuracy = score == "test_accuracy" or any(r.by_seed("test_accuracy") for r in results)
    keys = [key for key in COLUMNS if has_accuracy or key != "test_accuracy"]
    gaps = [_plus_minus(score, *r.difference(baseline, score), is_gap=True) for r in results]
    ranks = [result.ranks for result in results]
    columns = [
        ("Method", [result.method for result in results]),
        ("Rule", [result.rule for result in results]),
        *((COLUMNS[k], [_plus_minus(k, *r.statistic(k)) for r in results]) for k in keys),
        ("Ranks", ranks if len(set(", ".join(filter(None, ranks)).split(", "))) > 1 else []),
        (f"Against {baseline.method}", gaps if set(gaps) != {"-"} else []),
        ("Tail index", [str(result.tail or "") for result in results]),
        ("Finished", [f"{len(result.finished)}/{len(result.runs)}" for result in results]),
        ("Remarks", [result.remarks() for result in results]),
    ]
    for key in published:
        theirs = (plan.published.get(r.method, {}).get(key, (None, None)) for r in results)
        columns.append((f"Paper's {COLUMNS[key].lower()}", [_plus_minus(key, *t) for t in theirs]))
    header, cells = zip(*((title, own) for title, own in columns if any(own)), strict=True)
    return list(header), list(map(list, zip(*cells, strict=True)))


def numeric_table(
    plan: Plan, by_condition: dict[str, list[MethodResult]], baseline_name: str | None
) -> tuple[list[str], list[list[object]]]:
    figures = [f"{key}_{part}" for key in COLUMNS for part in ("mean", "std")]
    header = ["condition", "method", "runs", "finished", *figures, "remarks"]
    header += [f"paper_{figure}" for figure in figures if plan.published]
    header += ["rule", "baseline", "difference_in", "difference", "difference_ci95"]
    header += ["ranks", "tail_index"]
    rows: list[list[object]] = []
    for condition, results in by_condition.items():
        score, baseline = score_key(results), _baseline(results, baseline_name)
        for result in results:
            theirs = plan.published.get(result.method, {})
            row: list[object] = [condition, result.method, len(result.runs), len(result.finished)]
            row += [part for key in COLUMNS for part in result.statistic(key)]
            row.append(result.remarks())
            if plan.published:
                row += [part for key in COLUMNS for part in theirs.get(key, (None, None))]
            row += [result.rule, baseline.method, score, *result.difference(baseline, score)]
            rows.append([*row, result.ranks, result.tail and result.tail.estimate])
    return header, rows


def _plus_minus(
    key: str, mean: float | None, deviation: float | None, *, is_gap: bool = False
) -> str:
    if mean is None:
        return "-"
    factor, style = {"test_accuracy": (100, ".2f"), "seconds": (1, ".1f")}.get(key, (1, ".3f"))
    if key.endswith("loss") and mean and not (0.001 if is_gap else 0.1) <= abs(mean) < 10:
        style = ".2e"
    text = " ± ".join(format(v * factor, style) for v in (mean, deviation) if v is not None)
    return f"+{text}" if is_gap and mean > 0 else text
