"""One function a command. Each imports what is slow only when it runs."""

import os
import shlex
import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..console import one_line, say
from ..doctor.settings import DoctorSettings
from ..errors import UserError
from ..experiments.comparison import Comparison, load_comparison
from ..experiments.plan import Plan
from ..experiments.settings import SyntheticSettings
from ..files import expanded, read_toml, to_json, write_atomically
from ..launch.attaching import Attaching
from ..launch.cluster import Cluster
from ..launch.slurm import cancel_jobs, single_job_kind
from ..trainer.folder import RunFolder, resolve
from ..trainer.settings import Settings
from ..trainer.wandb_sweeps import for_a_sweep
from .flags import given


def run(arguments: Namespace) -> None:
    from ..launch.run import run

    attaching = Attaching.parse(given(arguments, Attaching))
    attaching.check()
    sys.exit(run(arguments.script_arguments, attaching))


def train(arguments: Namespace) -> None:
    if arguments.series:
        from ..launch.series import Series

        Series(arguments.series.parent).run(arguments.series.name)
        return
    settings = Settings.parse(for_a_sweep() | given(arguments, Settings))
    from ..launch.torchrun import train_here

    if arguments.ranks is not None:
        _refuse_as_a_rank("--ranks")
    train_here(settings, arguments.ranks)


def compare(arguments: Namespace) -> None:
    from ..launch.local import run_here

    _refuse_as_a_rank("compare")
    comparison = _comparison(arguments.source)
    ranks = arguments.ranks or comparison.ranks
    run_here(_plan(comparison, arguments), ranks, arguments.jobs, dry_run=arguments.dry_run)


def doctor(arguments: Namespace) -> None:
    _run_doctor(DoctorSettings.parse(given(arguments, DoctorSettings)), arguments.ranks)


def _run_doctor(settings: DoctorSettings, ranks: int | None) -> None:
    from ..doctor.examine import examine, parse_faults

    if ranks is None:
        examine(settings)
        return
    from ..launch.torchrun import launch_doctor

    _refuse_as_a_rank("--ranks")
    parse_faults(settings, ranks)
    launch_doctor(settings, ranks)


def submit(arguments: Namespace) -> None:
    source = arguments.source
    if arguments.ranks and not arguments.local:
        raise UserError("--ranks is for --local; on SLURM use --nodes and --ranks-per-node")
    if arguments.jobs and not arguments.local:
        raise UserError("--jobs is for --local; on SLURM use --max-parallel")
    is_single = source in ("train", "doctor") or source.endswith(".py")
    if is_single and (arguments.seeds or arguments.methods or arguments.conditions):
        raise UserError("--seeds, --methods and --conditions are for comparisons")
    if hasattr(arguments, "incidents") and not source.endswith(".py"):
        raise UserError("--incidents is for a script: a run keeps them in its --out")
    if source == "doctor":
        _submit_doctor(arguments)
    elif source.endswith(".py"):
        _submit_script(arguments)
    else:
        _submit_plan(arguments)


def _submit_plan(arguments: Namespace) -> None:
    from ..launch.local import run_here
    from ..launch.submit import submit

    ranks = arguments.ranks
    if arguments.source == "train":
        cluster = _cluster(arguments)
        offered = (ranks or 1) if arguments.local else cluster.ranks
        plan = Plan.of_one(resolve(Settings.parse(given(arguments, Settings)), offered))
    else:
        comparison = _comparison(arguments.source)
        cluster, ranks = _cluster(arguments, comparison.slurm), ranks or comparison.ranks
        plan = _plan(comparison, arguments)
    if arguments.local:
        run_here(plan, ranks, arguments.jobs, dry_run=arguments.dry_run)
    else:
        submit(plan, cluster, dry_run=arguments.dry_run)


def _submit_doctor(arguments: Namespace) -> None:
    from ..launch.single_jobs import submit_doctor

    settings = DoctorSettings.parse(given(arguments, Settings), "doctor")
    cluster = _cluster(arguments)
    if arguments.local and not arguments.dry_run:
        _run_doctor(settings, arguments.ranks)
    else:
        submit_doctor(settings, cluster, dry_run=arguments.dry_run)


def _submit_script(arguments: Namespace) -> None:
    from ..launch.script import check_script
    from ..launch.single_jobs import submit_script

    options = given(arguments, Attaching)
    values = {key: value for key, value in given(arguments, Settings).items() if key not in options}
    if stray := sorted(values.keys() - {"out", "device"}):
        raise UserError(
            f"--{stray[0].replace('_', '-')} is the trainer's; a script's arguments go after --"
        )
    settings, cluster = Settings.parse(values), _cluster(arguments)
    check_script(script := expanded(arguments.source).absolute())
    if attaching := Attaching.parse(options) if options else None:
        attaching.check()
    command, ranks = [str(script), *arguments.script_arguments], arguments.ranks or 1
    if not arguments.local:
        folder, on_cpus = settings.out or Path("runs", script.stem), settings.device == "cpu"
        submit_script(
            command, folder, cluster, attaching, wants_cpus=on_cpus, dry_run=arguments.dry_run
        )
    elif arguments.dry_run:
        say(f"would run on {ranks} rank(s): python {one_line(shlex.join(command))}")
    else:
        from ..launch.torchrun import launch_script

        launch_script(command, ranks, attaching)


def status(arguments: Namespace) -> None:
    from ..launch.status import describe_script, describe_status, show_doctor

    kind = single_job_kind(folder := arguments.folder)
    if kind == "doctor":
        show_doctor(folder)
    else:
        say(describe_script(folder) if kind else describe_status(Plan.load(folder)))


def cancel(arguments: Namespace) -> None:
    if single_job_kind(arguments.folder):
        say(f"cancelled {cancel_jobs([RunFolder(arguments.folder)])} job(s)")
        return
    cancelled = cancel_jobs([run.folder for run in Plan.load(arguments.folder).runs])
    say(f"cancelled {cancelled} job(s); submitting again resumes them")


def report(arguments: Namespace) -> None:
    from ..experiments.report import write_report

    plans = list(map(Plan.load, dict.fromkeys(arguments.folders)))
    if len(plans) > 1:
        plan = Plan.merged(plans, arguments.out or Path("runs", "report"))
    else:
        plan = replace(plans[0], folder=arguments.out or plans[0].folder)
    say(write_report(plan, arguments.wandb or "off", arguments.baseline, arguments.methods))


def export(arguments: Namespace) -> None:
    from ..trainer.export import export

    say(export(arguments.folder, arguments.out))


def incidents(arguments: Namespace) -> None:
    from ..incidents.contents import FolderContents
    from ..incidents.summary import as_json, as_text
    from ..records.verdict import with_records

    if arguments.tokenizer and not arguments.html:
        raise UserError("--tokenizer is for the page: add --html")
    record = with_records(FolderContents.read_existing(arguments.folder))
    if arguments.html:
        from ..incidents.page import render
        from ..incidents.rows import load_decoder

        decode = load_decoder(arguments.tokenizer) if arguments.tokenizer else None
        page = record.path / "incidents.html" if arguments.html is True else arguments.html
        write_atomically(page, render(record, decode).encode(errors="backslashreplace"))
    say(to_json(as_json(record), indent=2) if arguments.json else as_text(record))
    if arguments.html and not arguments.json:
        say(f"\npage: {one_line(page)}")


def synthetic(arguments: Namespace) -> None:
    settings = SyntheticSettings.parse(given(arguments, SyntheticSettings))
    from ..experiments.synthetic import run_synthetic

    say(run_synthetic(settings))


def _cluster(arguments: Namespace, from_comparison: dict[str, Any] | None = None) -> Cluster:
    path = arguments.cluster
    from_file = Cluster.partial(read_toml(path), str(path)) if path else {}
    return Cluster.parse((from_comparison or {}) | from_file | given(arguments, Cluster))


def _comparison(source: str) -> Comparison:
    comparison = load_comparison(source)
    slurm = Cluster.partial(comparison.slurm, f"{source}: slurm")
    return comparison.model_copy(update={"slurm": slurm})


def _plan(comparison: Comparison, arguments: Namespace) -> Plan:
    overrides = Settings.partial(given(arguments, Settings))
    return comparison.plan(overrides, arguments.seeds, arguments.methods, arguments.conditions)


def _refuse_as_a_rank(what: str) -> None:
    if "TORCHELASTIC_RUN_ID" in os.environ:
        raise UserError(f"{what} starts torchrun itself, so don't run it under torchrun")
