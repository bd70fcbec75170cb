"""The `train` and `compare` commands from Python, as for a notebook. They need the full install.

A run's record is a plain dict, with the keys of a line of runs.csv: its `method`, `condition`,
`status`, results and settings. So `pandas.DataFrame(load(folder))` is a table of the runs.
"""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from ._app.errors import StoppedError, UserError
from ._app.experiments.comparison import load_comparison
from ._app.experiments.plan import Plan
from ._app.files import expanded
from ._app.launch.local import run_here
from ._app.launch.torchrun import train_here
from ._app.trainer.folder import resolve
from ._app.trainer.settings import Settings
from ._rules import Rule

__all__ = ["UserError", "compare", "load", "train"]


def train(*, ranks: int | None = None, **settings: Any) -> dict[str, Any]:
    """Train one model, or resume it.

    Args:
        ranks: Start so many ranks with torchrun. By default it trains in this process, where a
            notebook's own model or rule can be named as "__main__:NAME".
        **settings: The flags of `dist-medoid train`, with underscores, as in `batch_size=64`.

    Returns:
        The run's record.

    Raises:
        UserError: For bad settings, and for a run that failed. One that diverged is returned.
    """
    run = resolve(Settings.parse(_as_flags(settings)), _positive("ranks", ranks) or 1)
    with _as_a_function():
        train_here(run, ranks)
    return Plan.load(run.folder).runs[0].as_record()


def compare(
    source: str | os.PathLike[str],
    *,
    seeds: Sequence[int] | None = None,
    methods: Sequence[str] | None = None,
    conditions: Sequence[str] | None = None,
    ranks: int | None = None,
    jobs: int | None = None,
    **settings: Any,
) -> list[dict[str, Any]]:
    """Run a comparison on this machine, and write its report.

    Args:
        source: A preset's name, or the path of a comparison file.
        seeds: In place of the file's.
        methods: Only these, by name.
        conditions: Only these, by name.
        ranks: The most ranks for one run.
        jobs: How many runs at a time.
        **settings: These override every run's, as in `steps=20` or `out="runs/short"`.

    Returns:
        A record for each of the chosen runs.

    Raises:
        UserError: For a bad file or bad settings, and after the last run if any has failed.
    """
    comparison = load_comparison(os.fspath(source))
    plan = comparison.plan(Settings.partial(_as_flags(settings)), seeds, methods, conditions)
    ranks, jobs = _positive("ranks", ranks) or comparison.ranks, _positive("jobs", jobs)
    with _as_a_function():
        run_here(plan, ranks, jobs)
    return [run.as_record() for run in plan.runs]


def load(folder: str | os.PathLike[str], *, metrics: bool = False) -> list[dict[str, Any]]:
    """Read the folder of a comparison or of one run.

    Args:
        folder: What `out` was.
        metrics: Add to each record its `metrics`, which is a list with a dict for each step.

    Returns:
        A record for each run, whether or not it has ended.
    """
    return [
        run.as_record() | ({"metrics": list(run.folder.metrics())} if metrics else {})
        for run in Plan.load(expanded(os.fspath(folder))).runs
    ]


def _as_flags(settings: dict[str, Any]) -> dict[str, Any]:
    """Turn paths into text, as flags would give them, and refuse a rule that has no name."""
    if isinstance(settings.get("rule"), Rule):
        raise UserError('settings are stored, so name the rule: "FILE.py:NAME" or "__main__:NAME"')
    return {k: os.fspath(v) if isinstance(v, os.PathLike) else v for k, v in settings.items()}


def _positive(name: str, count: int | None) -> int | None:
    if count is not None and (type(count) is not int or count < 1):
        raise UserError(f"{name} must be a positive whole number, not {count!r}")
    return count


@contextmanager
def _as_a_function() -> Iterator[None]:
    """Show progress unless the caller has set up logging, and make a signal an interruption."""
    log, handler = logging.getLogger("dist_medoid"), logging.StreamHandler()
    level = log.level
    if not log.hasHandlers():
        log.addHandler(handler)
        log.setLevel(level or logging.INFO)
    try:
        yield
    except StoppedError as stop:
        raise KeyboardInterrupt("stopped; the same call resumes") from stop
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
