"""One function a command. Each imports what is slow only when it runs."""

import os
from argparse import Namespace
from typing import Any

from ..doctor.settings import DoctorSettings
from ..errors import UserError
from ..experiments.comparison import Comparison, load_comparison
from ..experiments.plan import Plan
from ..experiments.settings import SyntheticSettings
from ..files import read_toml
from ..launch.cluster import Cluster
from ..trainer.folder import RunFolder, resolve
from ..trainer.settings import Settings
from .flags import given


def train(arguments: Namespace) -> None:
    if arguments.series:
        from ..launch.series import Series

        Series(arguments.series).run()
        return
    settings = _settings(arguments)
    if arguments.ranks is None:
        from ..trainer.train import train

        train(settings)
        return
    from ..launch.torchrun import launch
    from ..trainer.train import check_before_launch

    _refuse_as_a_rank("--ranks")
    settings = resolve(settings, arguments.ranks)
    check_before_launch([settings], arguments.ranks)
    launch(settings, arguments.ranks)


def compare(arguments: Namespace) -> None:
    from ..launch.local import run_here

    _refuse_as_a_rank("compare")
    comparison = _comparison(arguments.source)
    ranks = arguments.ranks or comparison.ranks
    run_here(_plan(comparison, arguments), ranks, dry_run=arguments.dry_run)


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
    from ..launch.local import run_here
    from ..launch.submit import submit, submit_doctor

    if arguments.ranks and not arguments.local:
        raise UserError("--ranks is for --local; on SLURM use --nodes and --ranks-per-node")
    options: dict[str, Any] = {}
    ranks = arguments.ranks
    if arguments.source in ("train", "doctor"):
        if arguments.seeds or arguments.methods or arguments.conditions:
            raise UserError("--seeds, --methods and --conditions are for comparisons")
    elif arguments.config:
        raise UserError("--config is for `submit train`; a comparison has its own [settings]")
    else:
        comparison = _comparison(arguments.source)
        options, ranks = comparison.slurm, ranks or comparison.ranks
    if arguments.cluster:
        options = options | Cluster.partial(read_toml(arguments.cluster), str(arguments.cluster))
    cluster = Cluster.parse(options | given(arguments, Cluster))

    if arguments.source == "doctor":
        if arguments.config:
            raise UserError("--config is for `submit train`")
        settings = DoctorSettings.parse(given(arguments, Settings), "doctor")
        if arguments.local and not arguments.dry_run:
            _run_doctor(settings, ranks)
        else:
            submit_doctor(settings, cluster, dry_run=arguments.dry_run)
        return
    if arguments.source == "train":
        offered = (ranks or 1) if arguments.local else cluster.ranks
        plan = Plan.of_one(resolve(_settings(arguments), offered))
    else:
        plan = _plan(comparison, arguments)
    if arguments.local:
        run_here(plan, ranks, dry_run=arguments.dry_run)
    else:
        submit(plan, cluster, dry_run=arguments.dry_run)


def status(arguments: Namespace) -> None:
    from ..launch.status import describe_status, holds_doctor, show_doctor

    if holds_doctor(arguments.folder):
        show_doctor(arguments.folder)
    else:
        print(describe_status(Plan.load(arguments.folder)))


def cancel(arguments: Namespace) -> None:
    from ..launch.slurm import cancel_jobs
    from ..launch.status import holds_doctor

    if holds_doctor(arguments.folder):
        print(f"cancelled {cancel_jobs([RunFolder(arguments.folder)])} job(s)")
        return
    cancelled = cancel_jobs([run.folder for run in Plan.load(arguments.folder).runs])
    print(f"cancelled {cancelled} job(s); submitting again resumes them")


def report(arguments: Namespace) -> None:
    from ..experiments.report import write_report

    print(write_report(Plan.load(arguments.folder), arguments.wandb or "off"))


def synthetic(arguments: Namespace) -> None:
    settings = SyntheticSettings.parse(given(arguments, SyntheticSettings))
    from ..experiments.synthetic import run_synthetic

    print(run_synthetic(settings))


def _settings(arguments: Namespace) -> Settings:
    path = arguments.config
    from_file = Settings.partial(read_toml(path), str(path)) if path else {}
    return Settings.parse(from_file | given(arguments, Settings))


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
