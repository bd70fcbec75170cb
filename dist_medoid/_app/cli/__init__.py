"""The `dist-medoid` command."""

import sys
from collections.abc import Sequence

from ..console import run_program
from ..launch.orphans import exit_with_launcher


def main(argv: Sequence[str] | None = None) -> None:
    exit_with_launcher()  # first: the launcher may die during the slow imports

    def program() -> None:
        from . import commands
        from .parser import parse_arguments

        arguments = parse_arguments(sys.argv[1:] if argv is None else argv)
        getattr(commands, arguments.command)(arguments)

    sys.exit(run_program(program))
