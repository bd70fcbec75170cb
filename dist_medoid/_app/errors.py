"""Errors that the command line shows as one message, without a traceback."""


class UserError(Exception):
    """Bad input, or a fault in the surroundings, that the user can mend."""


class LostRankError(UserError):
    """Another rank died or froze."""


class StoppedError(Exception):
    """A signal ended the run at a step boundary, after a checkpoint."""

    def __init__(self, signal_number: int) -> None:
        super().__init__("stopped; the same command resumes")
        self.exit_code = 128 + signal_number


class CheckFailedError(Exception):
    """The doctor found something, and its table has said what."""
