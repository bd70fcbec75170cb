"""Keeping torch.compile out of our hooks.

Inside a compiled function, Dynamo traces all Python that runs, even what backward calls.
"""

from collections.abc import Callable
from typing import TypeVar, cast

import torch

F = TypeVar("F", bound=Callable[..., object])


def uncompiled(function: F) -> F:
    return cast(F, torch.compiler.disable(function))


def uncompiled_module(model: torch.nn.Module) -> torch.nn.Module:
    """The one that torch.compile has wrapped, whose layers have the names that the user gave."""
    inner = model._modules.get("_orig_mod")
    return model if inner is None else inner
