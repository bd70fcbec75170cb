"""The warnings and errors that a user may catch or filter."""

from typing import Any


class SuspectRankWarning(UserWarning):
    """One rank's gradients persistently differ from the others."""

    __module__ = "dist_medoid"


class SuspectRankError(RuntimeError):
    """Raised on every rank, at the end of the same backward, under `on_suspect="raise"`.

    Attributes:
        verdict: If an audit has convicted a device, a dict with its `ranks` and `hosts`, and
            `vouched_step`, the last step that every device passed an audit after.
    """

    __module__ = "dist_medoid"

    verdict: dict[str, Any] | None = None


class DriftWarning(UserWarning):
    """The ranks no longer hold the same weights, or have stepped without reducing gradients."""

    __module__ = "dist_medoid"


class DriftError(RuntimeError):
    """Raised in place of a `DriftWarning`, under `on_drift="raise"`."""

    __module__ = "dist_medoid"
