"""The runs of a plan, gathered over seeds."""

import math
import statistics
from collections import Counter, defaultdict
from dataclasses import dataclass

from scipy.special import stdtrit

from ..trainer.folder import Row
from ..trainer.settings import Experiment
from .naming import contradicts
from .plan import Plan, Run

COLUMNS = {
    "test_accuracy": "Accuracy (%)",
    "train_loss": "Train loss",
    "test_loss": "Test loss",
    "seconds": "Time (s)",
}


@dataclass(frozen=True)
class Result:
    """One method in one condition."""

    runs: list[Run]
    summaries: list[Row | None]
    damage: list[list[str]]

    @classmethod
    def of(cls, runs: list[Run]) -> "Result":
        folders = [run.folder for run in runs]
        return cls(runs, [f.summary() for f in folders], [f.damage() for f in folders])

    @property
    def method(self) -> str:
        return self.runs[0].method

    @property
    def finished(self) -> list[Row]:
        return [
            s
            for s, state in zip(self.summaries, self.states, strict=True)
            if s and state == "finished"
        ]

    @property
    def states(self) -> list[str]:
        return [
            "unfinished"
            if summary is None
            or (summary["status"] == "finished" and summary["steps"] < run.settings.steps)
            else summary["status"]
            for run, summary in zip(self.runs, self.summaries, strict=True)
        ]

    @property
    def rule(self) -> str:
        return ", ".join(dict.fromkeys(run.settings.rule for run in self.runs))

    @property
    def label(self) -> str:
        """For a plot, which has no column for the rule."""
        return (
            f"{self.method} (ran {self.rule})"
            if contradicts(self.method, self.rule)
            else self.method
        )

    def by_seed(self, key: str) -> dict[int, float]:
        return {
            run.settings.seed: summary[key]
            for run, summary, state in zip(self.runs, self.summaries, self.states, strict=True)
            if summary and state == "finished" and summary[key] is not None
        }

    def difference(self, baseline: "Result", key: str) -> tuple[float | None, float | None]:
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
        if contradicts(self.method, self.rule):
            remarks.append(f"ran {self.rule}, despite its name")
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


def gather(plan: Plan) -> dict[str, list[Result]]:
    """The results by condition, in the plan's order."""
    groups: dict[str, dict[str, list[Run]]] = defaultdict(lambda: defaultdict(list))
    for run in plan.runs:
        groups[run.condition][run.method].append(run)
    return {
        condition: list(map(Result.of, methods.values())) for condition, methods in groups.items()
    }


def score_key(results: list[Result]) -> str:
    """Accuracy, unless some of the runs have none."""
    by_loss = any(s["test_accuracy"] is None for result in results for s in result.finished)
    tests = (run.folder.last_evaluation() for result in results for run in result.runs)
    if not any(result.finished for result in results):
        by_loss = any(test and test["test_accuracy"] is None for test in tests)
    return "test_loss" if by_loss else "test_accuracy"


def _baseline(results: list[Result], name: str | None) -> Result:
    return next((result for result in results if result.method == name), results[0])


def readable_table(
    plan: Plan, results: list[Result], baseline_name: str | None
) -> tuple[list[str], list[list[str]]]:
    published = [key for key in COLUMNS if any(r.method in plan.published for r in results)]
    score, baseline = score_key(results), _baseline(results, baseline_name)
    has_accuracy = score == "test_accuracy" or any(r.by_seed("test_accuracy") for r in results)
    keys = [key for key in COLUMNS if has_accuracy or key != "test_accuracy"]
    gaps = [_plus_minus(score, *r.difference(baseline, score), is_gap=True) for r in results]
    header = ["Method", "Rule", *(COLUMNS[key] for key in keys)]
    header += [f"Against {baseline.method}"] * (has_gaps := set(gaps) != {"-"})
    header += ["Finished", "Remarks", *(f"Paper's {COLUMNS[key].lower()}" for key in published)]
    rows = []
    for result, gap in zip(results, gaps, strict=True):
        theirs = plan.published.get(result.method, {})
        rows.append(
            [
                *(result.method, result.rule),
                *(_plus_minus(key, *result.statistic(key)) for key in keys),
                *[gap] * has_gaps,
                f"{len(result.finished)}/{len(result.runs)}",
                result.remarks(),
                *(_plus_minus(key, *theirs.get(key, (None, None))) for key in published),
            ]
        )
    if not any(result.remarks() for result in results):
        empty = header.index("Remarks")
        for row in (header, *rows):
            del row[empty]
    return header, rows


def numeric_table(
    plan: Plan, by_condition: dict[str, list[Result]], baseline_name: str | None
) -> tuple[list[str], list[list[object]]]:
    figures = [f"{key}_{part}" for key in COLUMNS for part in ("mean", "std")]
    header = ["condition", "method", "runs", "finished", *figures, "remarks"]
    header += [f"paper_{figure}" for figure in figures if plan.published]
    header += ["rule", "baseline", "difference_in", "difference", "difference_ci95"]
    rows: list[list[object]] = []
    for condition, results in by_condition.items():
        score, baseline = score_key(results), _baseline(results, baseline_name)
        for result in results:
            theirs = plan.published.get(result.method, {})
            rows.append(
                [
                    *(condition, result.method, len(result.runs), len(result.finished)),
                    *(part for key in COLUMNS for part in result.statistic(key)),
                    result.remarks(),
                    *(p for key in COLUMNS if plan.published for p in theirs.get(key, [None] * 2)),
                    *(result.rule, baseline.method, score, *result.difference(baseline, score)),
                ]
            )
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
