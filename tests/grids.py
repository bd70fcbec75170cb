"""A few cases of a grid for `make test`, and the rest for `make test-slow`."""

import pytest


def slow_except(cases, *default):
    """Mark all of `cases` as slow, except those in `default`. For `pytest.mark.parametrize`.

    A tuple holds one value for each parameter. Under stacked `parametrize` marks, a combination
    runs by default only if each of its parts does.
    """
    cases = list(cases)
    if unknown := [case for case in default if case not in cases]:
        raise ValueError(f"not among the cases: {unknown}")
    return [
        pytest.param(
            *(case if isinstance(case, tuple) else [case]),
            marks=() if case in default else pytest.mark.slow,
        )
        for case in cases
    ]
