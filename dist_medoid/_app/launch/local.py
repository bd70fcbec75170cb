"""Running a plan on this machine, one run after another or several at a time."""

import logging
import multiprocessing
import os
import signal
import sys
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby
from pathlib import Path

from ..console import say
from ..errors import StoppedError, UserError
from ..experiments.plan import Plan, Run
from ..experiments.tables import plain_table
from ..locks import exclusive
from ..trainer.ranks import count_gpus, uses_gpu
from ..trainer.signals import STOP_SIGNALS
from .orphans import exit_with
from .series import QueuedRun, Series
from .torchrun import count_cores, launch_series

log = logging.getLogger(__name__)
_EXIT_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def run_here(plan: Plan, offered: int | None, jobs: int | None, *, dry_run: bool = False) -> None:
    """Run a plan, with at most `offered` ranks a run. By default, `jobs` fill the GPUs."""
    count = sum(not run.has_ended for run in plan.runs) or 1
    ranks = [_ranks_for(run, offered, jobs, count) for run in plan.runs]
    plan.check(ranks, read_data=not dry_run)
    if dry_run:
        _show(plan, ranks)
        return

    from ..experiments.report import write_report

    with exclusive(plan.folder, ".plan.lock"):
        plan.save()
        waiting = []
        for number, (run, own) in enumerate(zip(plan.runs, ranks, strict=True), 1):
            label = f"[{number}/{len(ranks)}]"
            if obstacle := run.folder.obstacle():
                log.error("%s %s: %s", label, run.title, obstacle)
            elif run.has_ended:
                log.info("%s %s: already ended", label, run.title)
            else:
                waiting.append(((own, jobs or _jobs_for(run, own)), label, run))
        _run_all(waiting)
        wandb = "off" if plan.is_one_run else plan.runs[0].settings.wandb  # which has sent itself
        say(write_report(Plan.load(plan.folder), wandb))
    if failures := sum(bool(run.folder.obstacle()) or not run.has_ended for run in plan.runs):
        raise UserError(f"{failures} of {len(ranks)} runs failed; the same command retries them")


def _run_all(waiting: list[tuple[tuple[int, int], str, Run]]) -> None:
    """Launch the runs, each of which comes with its ranks and jobs, and its label."""
    if any(jobs > 1 for (_, jobs), *_ in waiting):  # so that there are enough of one shape at once
        waiting = sorted(waiting, key=lambda each: each[0])
    groups: list[tuple[int, int]] = []  # each one's ranks and jobs
    runs: list[QueuedRun] = []
    for (ranks, jobs), members in groupby(waiting, lambda each: each[0]):
        jobs = min(jobs, len(alike := list(members)))
        runs += [QueuedRun(label, r.title, r.settings, len(groups), jobs) for _, label, r in alike]
        groups.append((ranks, jobs))
    with tempfile.TemporaryDirectory() as folder:
        (series := Series(Path(folder))).save(runs)
        for group, (ranks, jobs) in enumerate(groups):
            launch = partial(launch_series, series, group, ranks)
            if jobs > 1:
                _run_in_forks(launch, jobs)
            else:
                launch(0)


def _ranks_for(run: Run, offered: int | None, jobs: int | None, waiting: int) -> int:
    """Choose the largest number of ranks on offer that divides the run's chunks."""
    settings, on_gpus = run.settings, uses_gpu(run.settings.device)
    if offered is None:
        devices = count_gpus(settings.device) if on_gpus else count_cores()
        # One GPU for each of several runs is quicker than all for each in turn.
        offered = max(devices // min(jobs or (devices if on_gpus else 1), waiting), 1)
        if settings.fsdp:  # which takes no turns
            offered = devices if on_gpus else run.chunks
        elif settings.audit_every or any("device" in fault for fault in settings.fault):
            offered = devices  # since these are about ranks
    ranks = max(n for n in range(1, min(offered, run.chunks) + 1) if run.chunks % n == 0)
    if on_gpus:
        count_gpus(settings.device, ranks, may_share=settings.share_gpus)
    return ranks


def _jobs_for(run: Run, ranks: int) -> int:
    return max(count_gpus(run.settings.device) // ranks, 1) if uses_gpu(run.settings.device) else 1


def _show(plan: Plan, ranks: Sequence[int]) -> None:
    def state(run: Run) -> str:
        return "damaged" if run.folder.obstacle() else "ended" if run.has_ended else "to run"

    rows = [
        [run.title, run.rule, run.chunks, count, state(run)]
        for run, count in zip(plan.runs, ranks, strict=True)
    ]
    say(plain_table(["Run", "Rule", "Chunks", "Ranks", "State"], rows))
    say(f"{len(rows)} runs in {plan.folder}")


def _run_in_forks(work: Callable[[int], None], jobs: int) -> None:
    """Run `work` in `jobs` processes at once, giving each its number.

    Each is a fork of this one, since torchrun's launcher takes a process over.
    A signal is passed on once, and `StoppedError` follows when all have saved and ended.
    """
    parent, stops = os.getpid(), list[int]()

    def job(number: int) -> None:
        os.setpgid(0, 0)  # or a terminal's Ctrl-C would reach it twice
        exit_with(parent)
        for each in _EXIT_SIGNALS:
            signal.signal(each, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        try:
            work(number)
        except StoppedError as stopped:
            sys.exit(stopped.exit_code)

    def pass_on(number: int, _frame: object) -> None:
        stops.append(number)
        for process in processes:
            if process.pid is not None and process.exitcode is None:
                os.kill(process.pid, number)

    fork = multiprocessing.get_context("fork")
    processes = [fork.Process(target=job, args=(number,)) for number in range(jobs)]
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, _EXIT_SIGNALS)  # until all have started
    handlers = {number: signal.signal(number, pass_on) for number in _EXIT_SIGNALS}
    try:
        for process in processes:
            process.start()
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        for process in processes:
            if process.pid is not None:
                process.join()
        for number, handler in handlers.items():
            signal.signal(number, handler)
    codes = [process.exitcode or 0 for process in processes]
    stops += [code - 128 for code in codes if code - 128 in STOP_SIGNALS]
    if stops:
        raise StoppedError(stops[0])
