"""One run as a flat record, for runs.csv and for notebooks."""

from collections.abc import Sequence

from ..trainer.folder import Row, status_of
from .plan import Run
from .sweeps import text_of
from .tables import csv_table

_RESULTS = (
    "test_accuracy", "test_loss", "train_loss", "seconds", "ranks", "skipped_steps",
    "clip_rate", "tail_index", "weights_sha256", "error",
)  # fmt: skip


def record_of(run: Run) -> Row:
    summary = run.folder.summary()
    results = summary or {}
    low, high = results.get("tail_index_interval") or (None, None)
    swept = {key: value for point in run.points for key, value in point.values.items()}
    return {
        "method": run.method,
        "condition": run.condition,
        "seed": run.settings.seed,
        "status": status_of(summary, run.settings.steps),
        "last_step": results.get("steps") or run.folder.latest("step") or 0,
        **{key: results.get(key) for key in _RESULTS},
        "tail_index_low": low,
        "tail_index_high": high,
        **swept,
        **run.settings.model_dump(mode="json"),
    }


def as_csv(runs: Sequence[Run]) -> str:
    records = list(map(record_of, runs))
    header = list(dict.fromkeys(key for record in records for key in record))
    rows = [[record.get(key) for key in header] for record in records]
    return csv_table(header, [[text_of(v) if isinstance(v, list) else v for v in r] for r in rows])
