"""Which adapter fits a model."""

import os
from collections.abc import Callable
from dataclasses import replace

import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from .._adapters.ddp import open_ddp
from .._adapters.deepspeed import open_deepspeed
from .._adapters.fsdp import check_fsdp, open_fsdp
from .._adapters.observed import open_observed
from .._adapters.refusals import (
    RefusalError,
    bare_reason,
    check_ddp,
    check_not_deepspeed,
    is_engine,
    is_sharded,
)
from .._adapters.unwrapped import open_unwrapped
from .._config import Config
from .._model.calls import is_watched, unhooked_on_error
from .._model.hooks import uncompiled_module
from .._reducers.stepper import Stepper
from .._rules.names import is_own

UNWRAPPED = (
    "a rule needs a DistributedDataParallel model, one under fully_shard, or a DeepSpeed engine"
)


def count_processes() -> int:
    return dist.get_world_size() if dist.is_initialized() else int(os.getenv("WORLD_SIZE", 1))


@unhooked_on_error()
def open_model(
    model: nn.Module, config_for: Callable[[int], Config], *, watch_only: bool
) -> Stepper:
    """`config_for` gives the options for a number of ranks. A collective."""

    def fitted(ranks: int) -> Config:
        return config_for(ranks) if ranks > 1 else _for_one_process(config_for(1))

    if is_engine(model):
        return open_deepspeed(model, fitted)
    check_not_deepspeed(model)
    inner = uncompiled_module(model)
    is_ddp, is_alone = isinstance(inner, DistributedDataParallel), count_processes() == 1
    if is_alone and not is_ddp:
        return open_unwrapped(inner, fitted(1))
    if watch_only and dist.is_initialized() and why_no_rule(inner) and not is_watched(model):
        return open_observed(model, fitted)
    if isinstance(inner, DistributedDataParallel):
        return open_ddp(inner, fitted(inner.process_group.size()))
    if is_sharded(inner):
        return open_fsdp(inner, fitted)
    if is_watched(model):
        raise RefusalError("it is attached already")
    raise TypeError(
        f"{UNWRAPPED}, not {type(inner).__name__}. Wrap the model first, or see "
        "dist_medoid.chunked. Once the process group is started, watch_only=True takes any model."
    )


def why_no_rule(model: nn.Module) -> str:
    """Why no adapter can step into the reduction of this model, on several ranks."""
    try:
        if isinstance(model, DistributedDataParallel):
            check_ddp(model)
        elif is_sharded(model):
            check_fsdp(model)
        else:
            return UNWRAPPED
    except (TypeError, ValueError) as refusal:
        return bare_reason(refusal)
    return ""


def _for_one_process(config: Config) -> Config:
    """A script that was written for many ranks must run on one, with its mistakes still named."""
    many = config.chunks if config.chunks != 1 else 1 << 30
    replace(config, chunks=many).check(ranks=1)
    rule = config.rule
    if isinstance(rule, str) and not is_own(rule):
        rule = rule.partition(":")[0]  # without options that one chunk would not allow
    return replace(config, chunks=1, rule=rule)
