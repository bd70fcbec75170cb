"""Python 3.11's `catch_warnings(action=...)`, for 3.10 too."""

import warnings
from contextlib import contextmanager


@contextmanager
def filtered(action, category=Warning):
    """Gives the list of the warnings that were shown inside."""
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter(action, category)
        yield shown
