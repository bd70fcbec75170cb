"""Warnings that never stop a job. It imports no torch."""

import os
import sys
import warnings

from ._text import inert


def is_strict() -> bool:
    """Whether our own errors and warnings may reach the job, as they must in our tests."""
    return bool(os.environ.get("DIST_MEDOID_STRICT"))


def warn(text: str, category: type[Warning] = UserWarning, stacklevel: int = 1) -> None:
    """As `warnings.warn`, but a filter that makes warnings errors only shows this one."""
    try:
        warnings.warn(inert(text), category, stacklevel=stacklevel + 1)
    except category as warning:
        if is_strict():
            raise
        caller = sys._getframe(1)
        warnings.showwarning(warning, category, caller.f_code.co_filename, caller.f_lineno)
