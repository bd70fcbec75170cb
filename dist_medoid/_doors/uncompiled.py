"""Keeping torch.compile out of our hooks.

Inside a compiled function, Dynamo traces all Python that runs, even what backward calls.
"""

from collections.abc import Callable
from typing import TypeVar, cast

import torch

F = TypeVar("F", bound=Callable[..., object])


def uncompiled(function: F) -> F:
    return cast(F, torch.compiler.disable(function))
