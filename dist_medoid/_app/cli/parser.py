"""The command line's grammar."""

import argparse
from importlib.metadata import version
from pathlib import Path
from typing import NoReturn

from ..doctor.settings import DoctorSettings
from ..errors import UserError
from ..experiments.comparison import PRESETS
from ..experiments.settings import SyntheticSettings
from ..launch.cluster import Cluster
from ..trainer.settings import Settings
from .flags import add_flags, positive


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UserError(f"{message} (see {self.prog} --help)")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="dist-medoid",
        description="Train with the medoid of several gradients instead of their mean.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=version("dist-medoid"))
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, usage: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=summary, description=summary, usage=f"%(prog)s {usage}", allow_abbrev=False
        )

    train = command("train", "Train one model, or resume it.", "[options]")
    train.add_argument("--ranks", type=positive, metavar="N", help="Start N ranks with torchrun.")
    train.add_argument("--series", type=Path, help=argparse.SUPPRESS)  # how compare starts ranks
    _add_config(train)
    add_flags(train, "settings", Settings)

    sources = "|".join([*PRESETS, "FILE.toml"])
    compare = command("compare", "Run a comparison here, under torchrun.", f"{sources} [options]")
    compare.add_argument("source", help="A preset, or a comparison file of your own.")
    _add_comparison_flags(compare)

    submit = command(
        "submit", "Send a comparison or one run to SLURM.", f"{sources}|train|doctor [options]"
    )
    submit.add_argument(
        "source", help="A preset, a comparison file, `train` for one run, or `doctor`."
    )
    submit.add_argument("--local", action="store_true", help="Run here instead, under torchrun.")
    submit.add_argument("--cluster", type=Path, metavar="FILE", help="SLURM options, as TOML.")
    _add_config(submit)
    add_flags(submit, "SLURM", Cluster)
    _add_comparison_flags(submit)

    for name, summary in [
        ("status", "Show each run's state, step and accuracy."),
        ("cancel", "Cancel the SLURM jobs of a comparison or a run."),
        ("report", "Write the tables and plots, as Markdown, CSV and HTML."),
    ]:
        subparser = command(name, summary, "DIR")
        subparser.add_argument("folder", type=Path, metavar="DIR", help="What --out was.")
    commands.choices["report"].add_argument(
        "--wandb", choices=("online", "offline"), help="Also send the table to W&B."
    )

    doctor = command("doctor", "Check the rules and the devices, and time each rule.", "[options]")
    doctor.add_argument("--ranks", type=positive, metavar="N", help="Start N ranks with torchrun.")
    add_flags(doctor, "settings", DoctorSettings)

    synthetic = command("synthetic", "Run the paper's example with Cauchy noise.", "[options]")
    add_flags(synthetic, "settings", SyntheticSettings)
    return parser


def _add_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config", type=Path, metavar="FILE", help="One run's settings, as TOML. Flags win."
    )


def _add_comparison_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--dry-run", action="store_true", help="List the runs, and start none.")
    parser.add_argument("--seeds", nargs="+", metavar="SEED", help="Use these seeds instead.")
    parser.add_argument("--methods", nargs="+", metavar="NAME", help="Only these methods.")
    parser.add_argument("--conditions", nargs="+", metavar="NAME", help="Only these conditions.")
    parser.add_argument(
        "--ranks",
        type=positive,
        metavar="N",
        help="Ranks on offer on this machine (default: one a GPU, or else one a core). "
        "A run takes the most that divide its chunks.",
    )
    add_flags(parser, "settings, which override every run's", Settings, show_defaults=False)
