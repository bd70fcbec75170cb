"""The command line's grammar."""

import argparse
import difflib
from collections.abc import Sequence
from typing import NoReturn

from ..._version import VERSION
from ..doctor.settings import DoctorSettings
from ..errors import UserError
from ..experiments.comparison import PRESETS
from ..experiments.settings import SyntheticSettings
from ..files import expanded
from ..launch.attaching import Attaching, Folder
from ..launch.cluster import Cluster
from ..schema import advice_on, our_name_for
from ..trainer.settings import Settings
from .flags import add_flags, apply_config, positive, respelled


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UserError(f"{message} (see {self.prog} --help)")


def parse_arguments(words: Sequence[str]) -> argparse.Namespace:
    words, for_script = list(words), []
    before = words[: words.index("--")] if "--" in words else []
    if before[:1] == ["run"] or any(word.endswith(".py") for word in before):
        words, for_script = words[: words.index("--")], words[words.index("--") + 1 :]
    parser = build_parser()
    if words[:1] == ["train"]:
        words = [flag for word in words for flag in respelled(word, Settings)]
    arguments, strays = parser.parse_known_args(words)
    is_script = arguments.command == "submit" and arguments.source.endswith(".py")
    if arguments.command == "run" and not (for_script or any(s[0] == "-" for s in strays[:1])):
        arguments.parser.error("give the job's command after --, as in run -- torchrun train.py")
    is_script |= arguments.command == "run"
    if strays := strays + ([] if is_script else for_script):
        hint = _hint(arguments.parser, strays, is_script=is_script)
        hint += ["a script's own arguments go after --"] if is_script else []
        arguments.parser.error("; ".join([f"unrecognized arguments: {' '.join(strays)}", *hint]))
    arguments.script_arguments = for_script
    apply_config(arguments)
    return arguments


def _hint(parser: argparse.ArgumentParser, strays: Sequence[str], *, is_script: bool) -> list[str]:
    known = [flag for flag in parser._option_string_actions if flag != "--series"]
    for stray in (word for word in strays if word.startswith("-")):
        key = stray.partition("=")[0].lstrip("-").replace("-", "_").lower()
        typed = f"--{key.replace('_', '-')}"
        starts = [flag for flag in known if flag.startswith(typed)]
        if name := our_name_for(key, [flag.removeprefix("--") for flag in known]):
            return [f"did you mean --{name}?"]
        if not is_script and (advice := advice_on(key)):  # which is true of our trainer alone
            return [advice]
        if near := difflib.get_close_matches(typed, starts or known, 1, 0 if starts else 0.7):
            return [f"did you mean {near[0]}?"]
    return []


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="dist-medoid",
        description="Keep a bad gradient out of data-parallel training, by the medoid or a guard, "
        "and name the batch, rank or device that is at fault.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=VERSION)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, usage: str) -> argparse.ArgumentParser:
        subparser = commands.add_parser(
            name, help=summary, description=summary, usage=f"%(prog)s {usage}", allow_abbrev=False
        )
        subparser.set_defaults(parser=subparser)
        return subparser

    run = command("run", "Watch or protect any job, with no edit to it.", "[options] -- COMMAND")
    _add_config(run)
    add_flags(run, "attach's options", Attaching)

    train = command("train", "Train one model, or resume it.", "[options]")
    train.add_argument("--ranks", type=positive, metavar="N", help="Start N ranks with torchrun.")
    train.add_argument("--series", type=expanded, help=argparse.SUPPRESS)  # for compare's ranks
    _add_config(train)
    add_flags(train, "settings", Settings)

    sources = "|".join([*PRESETS, "FILE.toml"])
    compare = command("compare", "Run a comparison here, under torchrun.", f"{sources} [options]")
    compare.add_argument("source", help="A preset, or a comparison file of your own.")
    _add_config(compare)
    _add_comparison_flags(compare)

    submit = command(
        "submit",
        "Send a comparison, one run or your own script to SLURM.",
        f"{sources}|train|doctor|SCRIPT.py [options] [-- SCRIPT'S ARGUMENTS]",
    )
    submit.add_argument(
        "source",
        help="A preset, a comparison file, `train` for one run, `doctor`, or your own script.",
    )
    submit.add_argument("--local", action="store_true", help="Run here instead, under torchrun.")
    submit.add_argument("--cluster", type=expanded, metavar="FILE", help="SLURM options, as TOML.")
    _add_config(submit)
    add_flags(submit, "SLURM", Cluster)
    add_flags(submit, "for a script, with any of the other options of `run`", Folder)
    _add_comparison_flags(submit)

    for name, summary in [
        ("status", "Show each run's state, step and accuracy."),
        ("cancel", "Cancel the SLURM jobs of a comparison or a run."),
    ]:
        subparser = command(name, summary, "DIR")
        subparser.add_argument("folder", type=expanded, metavar="DIR", help="What --out was.")
    summary = "Write the tables and plots, as Markdown, CSV, LaTeX and HTML."
    report = command("report", summary, "DIR [DIR ...] [options]")
    report.add_argument("folders", nargs="+", type=expanded, metavar="DIR", help="What --out was.")
    report.add_argument(
        "--out",
        type=expanded,
        metavar="DIR",
        help="Where to (default: the folder itself, or runs/report for several).",
    )
    report.add_argument(
        "--wandb", choices=("online", "offline"), help="Also send the results to W&B."
    )
    report.add_argument(
        "--baseline",
        metavar="NAME",
        help="The method to set the others against (default: the first).",
    )
    report.add_argument(
        "--methods",
        nargs="+",
        metavar="NAME",
        help="Show only these methods. The CSV files keep all.",
    )

    export = command("export", "Write a run's weights as safetensors.", "RUN [--out DIR]")
    export.add_argument("folder", type=expanded, metavar="RUN", help="What the run's --out was.")
    export.add_argument(
        "--out", type=expanded, metavar="DIR", help="Where to (default: export/ in the run)."
    )

    incidents = command("incidents", "Say what to mend, and list the incidents.", "DIR [options]")
    incidents.add_argument(
        "folder", type=expanded, metavar="DIR", help="What incidents= was, or a run's --out."
    )
    incidents.add_argument("--json", action="store_true", help="Print JSON.")
    incidents.add_argument(
        "--html",
        nargs="?",
        const=True,
        type=expanded,
        metavar="FILE",
        help="Also write one self-contained page (default: incidents.html in the folder).",
    )
    incidents.add_argument(
        "--tokenizer", metavar="NAME", help="Show the page's rows as text, by this tokenizer."
    )

    doctor = command("doctor", "Check the rules and the devices, and time each rule.", "[options]")
    doctor.add_argument("--ranks", type=positive, metavar="N", help="Start N ranks with torchrun.")
    _add_config(doctor)
    add_flags(doctor, "settings", DoctorSettings)

    synthetic = command(
        "synthetic", "Run the paper's example with heavy-tailed noise.", "[options]"
    )
    _add_config(synthetic)
    add_flags(synthetic, "settings", SyntheticSettings)
    return parser


def _add_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config",
        type=expanded,
        metavar="FILE",
        help="Any of these flags as TOML keys. Flags win.",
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
        help="Ranks on offer to each run (default: its share of the GPUs, or else of the cores). "
        "It takes the most that divide its chunks.",
    )
    parser.add_argument(
        "--jobs",
        type=positive,
        metavar="N",
        help="Runs at a time, spread over the devices (default: enough to fill the GPUs, or 1).",
    )
    add_flags(parser, "settings, which override every run's", Settings, show_defaults=False)
