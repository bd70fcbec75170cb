"""The runs of a plan, gathered over seeds."""

import statistics
from collections import Counter, defaultdict
from dataclasses import dataclass

from ..trainer.folder import Row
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
    def accuracies(self) -> list[float | None]:
        """One for each finished seed, and None for each that diverged."""
        finished: list[float | None] = [summary["test_accuracy"] for summary in self.finished]
        return finished + [None] * self.states.count("diverged")

    def statistic(self, key: str) -> tuple[float | None, float | None]:
        """The mean and the sample standard deviation over the finished runs."""
        values = [summary[key] for summary in self.finished if summary[key] is not None]
        mean = statistics.fmean(values) if values else None
        return mean, statistics.stdev(values) if len(values) > 1 else None

    def remarks(self) -> str:
        others = Counter(state for state in self.states if state != "finished")
        remarks = [f"{count} {state}" for state, count in others.items()]
        if len(steps := {summary["steps"] for summary in self.finished}) > 1:
            remarks.append(f"mixes runs of {min(steps)} to {max(steps)} steps")
        if skipped := sum(summary["skipped_steps"] for summary in self.finished):
            remarks.append(f"{skipped} steps skipped")
        suspects = Counter(
            f"chunk {index} (rank {'+'.join(map(str, chunk['ranks']))})"
            for summary in filter(None, self.summaries)
            for index, chunk in enumerate(summary.get("health", ()))
            if chunk["suspect"]
        )
        remarks += [f"{who} suspect in {count}" for who, count in suspects.items()]
        return "; ".join(remarks)


def gather(plan: Plan) -> dict[str, list[Result]]:
    """The results by condition, in the plan's order."""
    groups: dict[str, dict[str, list[Run]]] = defaultdict(lambda: defaultdict(list))
    for run in plan.runs:
        groups[run.condition][run.method].append(run)
    return {
        condition: [Result(runs, [r.folder.summary() for r in runs]) for runs in methods.values()]
        for condition, methods in groups.items()
    }


def readable_table(plan: Plan, results: list[Result]) -> tuple[list[str], list[list[str]]]:
    published = [key for key in COLUMNS if any(r.method in plan.published for r in results)]
    header = ["Method", *COLUMNS.values(), "Finished", "Remarks"]
    header += [f"Paper's {COLUMNS[key].lower()}" for key in published]
    rows = []
    for result in results:
        theirs = plan.published.get(result.method, {})
        rows.append(
            [
                result.method,
                *(_plus_minus(key, *result.statistic(key)) for key in COLUMNS),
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
    plan: Plan, by_condition: dict[str, list[Result]]
) -> tuple[list[str], list[list[object]]]:
    figures = [f"{key}_{part}" for key in COLUMNS for part in ("mean", "std")]
    header = ["condition", "method", "runs", "finished", *figures, "remarks"]
    header += [f"paper_{figure}" for figure in figures if plan.published]
    rows: list[list[object]] = []
    for condition, results in by_condition.items():
        for result in results:
            theirs = plan.published.get(result.method, {})
            rows.append(
                [
                    *(condition, result.method, len(result.runs), len(result.finished)),
                    *(part for key in COLUMNS for part in result.statistic(key)),
                    result.remarks(),
                    *(p for key in COLUMNS if plan.published for p in theirs.get(key, [None] * 2)),
                ]
            )
    return header, rows


def _plus_minus(key: str, mean: float | None, deviation: float | None) -> str:
    if mean is None:
        return "-"
    factor, style = {"test_accuracy": (100, ".2f"), "seconds": (1, ".1f")}.get(key, (1, ".3f"))
    if key.endswith("loss") and not 0.1 <= mean < 10:
        style = ".2e"
    return " ± ".join(format(v * factor, style) for v in (mean, deviation) if v is not None)
