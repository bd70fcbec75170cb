"""`attach`'s options as flags, for a job that does not call it."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, PositiveFloat, PositiveInt

from ..errors import UserError
from ..schema import Schema
from ..user_code import anchored


class Folder(Schema):
    incidents: Path | None = None
    """A folder to keep a script's incidents and offending batches in, which may be private."""


class Attaching(Folder):
    rule: str | None = None
    """guard to protect the job, medoid for the paper's method, any other rule, or your own as
    FILE.py:NAME (default: only watch, and change no bit)."""
    audit_every: PositiveInt | None = None
    """Steps between audits, in which all ranks replay one batch to find a faulty device. It also
    finds the samples behind an incident."""
    skip_checks: tuple[str, ...] = ()
    """A check to turn off, such as stalls or repeats."""
    on_suspect: Literal["warn", "raise", "exclude", "ignore"] = "warn"
    """What to do when one rank keeps standing out. exclude leaves it out until it recovers."""
    on_drift: Literal["warn", "raise", "repair", "ignore"] | None = None
    """What to do when the ranks' weights differ: warn, raise, repair or ignore (default: warn,
    except under the mean)."""
    watch_only: bool = False
    """Report what the rule would do, but change nothing."""
    clip: PositiveFloat | None = None
    """Clip the rule's result to this norm."""
    chunks: PositiveInt | None = None
    """Average neighbouring ranks into this many chunks (default: each rank is one)."""
    exchange: Literal["auto", "allgather", "sharded", "sketch"] = "auto"
    """How gradients move between ranks. All but sketch are exact."""
    seed: Annotated[int, Field(ge=0)] = 0
    """For the sketch's signs and the random rule. The job's own seeds stay as they are."""

    @property
    def acts_inside(self) -> bool:
        """Whether something needs an answer within the step, so that the job must be attached."""
        raises = "raise" in (self.on_suspect, self.on_drift)
        return bool(self.rule or self.audit_every or self.chunks or raises)

    def check(self) -> None:
        """All that can be checked before the number of ranks is known."""
        changes = {
            "--clip": self.clip is not None,
            "--on-suspect exclude": self.on_suspect == "exclude",
            "--on-drift repair": self.on_drift == "repair",
        }
        for flag in (flag for flag, is_given in changes.items() if is_given and not self.rule):
            raise UserError(f"{flag} changes the job, which without --rule is only watched")
        if not self.model_fields_set & {"rule", "exchange", "skip_checks", "incidents"}:
            return  # and torch need not be imported
        from ..._config import Config
        from ..._monitor.checks import check_names
        from ..._monitor.sinks.folder import check_folder

        try:
            options = self.options(self.incidents)
            options["chunks"] = self.chunks or 1 << 30
            Config(**options).check(ranks=1)
            check_names(self.skip_checks)
            if self.incidents is not None:
                check_folder(self.incidents)
        except ValueError as error:
            raise UserError(str(error)) from None

    def options(self, default_folder: Path | None) -> dict[str, Any]:
        folder = self.incidents or default_folder
        return self.model_dump(mode="json") | {
            "rule": anchored(self.rule or "guard"),
            "watch_only": self.watch_only or not self.rule,
            "incidents": folder and str(folder.absolute()),  # the job may change its directory
        }
