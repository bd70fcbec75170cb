"""Errors that the command line shows as one message, without a traceback of ours."""

import re

RANDOM_WEIGHTS = (
    "models that are given by name start from random weights; for pretrained ones, load them in a "
    "function, and give --model FILE.py:FUNCTION"
)


class UserError(Exception):
    """Bad input, or a fault in the environment, that the user can mend."""

    exit_code = 2


class BadDeviceError(UserError):
    """An audit has found a faulty device, and the run should go on without its host."""

    exit_code = 3


class UserCodeError(UserError):
    """The user's own code failed, maybe on one rank alone. The message has its traceback."""


class AlreadyShownError(UserError):
    """One rank has already printed this error for all ranks."""


class DamagedFileError(UserError):
    """A stored file is not what any release wrote."""


class LostRankError(UserError):
    """Another rank died or froze."""


class StoppedError(Exception):
    """A signal ended the run at a step boundary, after a checkpoint."""

    def __init__(self, signal_number: int) -> None:
        super().__init__("stopped; the same command resumes")
        self.exit_code = 128 + signal_number


class CheckFailedError(Exception):
    """The doctor found something, and its table has said what."""


def brief(error: Exception) -> str:
    """Describe an error in one line, for a summary or a table."""
    if not isinstance(error, UserError):
        return repr(error)
    first, *rest = str(error).splitlines()
    return " ".join([first, *[line for line in rest if line[:1].strip()][-1:]])


def is_about_ranks(error: BaseException) -> bool:
    """Whether torch.distributed raised it. This goes by names, so as not to import torch."""
    is_torchs = any(kind.__name__ == "DistError" for kind in type(error).__mro__)
    # Once one transfer has timed out, gloo fails the rest in words that don't name it.
    is_a_backends = re.search("gloo|nccl|caused pair closure", str(error), re.IGNORECASE)
    return is_torchs or (isinstance(error, RuntimeError) and is_a_backends is not None)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether memory ran out, for which torch's CPU allocator raises a plain RuntimeError."""
    is_torchs = type(error).__name__ == "OutOfMemoryError" or "DefaultCPUAllocator" in str(error)
    return isinstance(error, MemoryError) or is_torchs
