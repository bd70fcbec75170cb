"""Running a plan on this machine, one run after another."""

import logging
from itertools import groupby
from operator import itemgetter

from ..console import say
from ..errors import UserError
from ..experiments.plan import Plan, Run
from ..experiments.tables import plain_table
from ..locks import exclusive
from ..trainer.ranks import count_gpus, uses_gpu
from .torchrun import count_cores, launch_series

log = logging.getLogger(__name__)


def run_here(plan: Plan, offered: int | None, *, dry_run: bool) -> None:
    ranks = [_ranks_for(run, offered) for run in plan.runs]
    plan.check(ranks, read_data=not dry_run)
    if dry_run:
        rows = [
            [
                run.title,
                run.settings.rule,
                run.chunks,
                count,
                "damaged" if run.folder.obstacle() else "ended" if run.has_ended else "to run",
            ]
            for run, count in zip(plan.runs, ranks, strict=True)
        ]
        say(plain_table(["Run", "Rule", "Chunks", "Ranks", "State"], rows))
        say(f"{len(rows)} runs in {plan.folder}")
        return

    from ..experiments.report import write_report

    failures = 0
    with exclusive(plan.folder, ".plan.lock"):
        plan.save()
        waiting = []
        for number, (run, count) in enumerate(zip(plan.runs, ranks, strict=True), 1):
            line = f"[{number}/{len(ranks)}] {run.title}"
            if obstacle := run.folder.obstacle():
                log.error("%s: %s", line, obstacle)
                failures += 1
            elif run.has_ended:
                log.info("%s: already ended", line)
            else:
                waiting.append((count, (line, run.settings)))
        for count, alike in groupby(waiting, key=itemgetter(0)):
            for failure in launch_series([run for _, run in alike], count):
                log.error("%s", failure)
                failures += 1
        wandb = "off" if plan.is_one_run else plan.runs[0].settings.wandb  # which has sent itself
        say(write_report(Plan.load(plan.folder), wandb))
    if failures:
        raise UserError(f"{failures} of {len(ranks)} runs failed; the same command retries them")


def _ranks_for(run: Run, offered: int | None) -> int:
    """The largest number on offer that divides the run's chunks."""
    device = run.settings.device
    on_gpus = uses_gpu(device)
    if offered is None:
        on_cpus = run.chunks if run.settings.fsdp else count_cores()  # FSDP takes no turns
        offered = count_gpus(device) if on_gpus else on_cpus
    ranks = max(n for n in range(1, min(offered, run.chunks) + 1) if run.chunks % n == 0)
    if on_gpus:
        count_gpus(device, ranks, may_share=run.settings.share_gpus)
    return ranks
