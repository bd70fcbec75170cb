"""The one line: finding the model inside a framework's wrappers, and joining its checkpoints."""

import os
from collections.abc import Collection
from typing import Any

from torch import nn
from torch.amp import GradScaler

from .._adapters.handle import Handle
from .._adapters.precedence import make_way
from .._adapters.refusals import is_engine, refuse_deepspeed_later
from .._config import Config, OnDrift, OnSuspect
from .._model.hooks import uncompiled_module
from .._notices import warn
from .._rules import Rule
from .._rules.names import warn_if_unprotected
from .choice import open_model
from .deepspeed import join_engine_checkpoints
from .lightning import join_fabric_checkpoints, join_module_checkpoints


def attach(
    ddp_model: nn.Module,
    rule: str | Rule = "medoid",
    exchange: str = "auto",
    clip: float | None = None,
    *,
    chunks: int | None = None,
    scaler: GradScaler | None = None,
    watch_only: bool = False,
    on_suspect: OnSuspect = "warn",
    seed: int = 0,
    on_drift: OnDrift | None = None,
    audit_every: int | None = None,
    incidents: str | os.PathLike[str] | None = None,
    skip_checks: Collection[str] = (),
) -> Handle:
    """Make `ddp_model` reduce its gradients with `rule` instead of averaging them.

    Call it once, on every rank, before training. After each backward, all ranks hold the same
    gradient, chosen for the whole model, and the chosen rank's BatchNorm statistics. Given
    Fabric's wrapper, a DeepSpeed engine, or a LightningModule under its Trainer, it also keeps the
    handle's state in their checkpoints.

    Args:
        ddp_model: A `DistributedDataParallel` model or one under `fully_shard`, compiled or not,
            Fabric's wrapper of either, or a DeepSpeed engine. With `watch_only` it may be any
            model, whoever reduces its gradients. In one process it may be a plain model, whose
            gradient is then only clipped.
        rule: A name such as "medoid", "guard", "krum:faulty=2" or the paper's "R-SGD-Mini"; or
            a rule of your own, itself or as "FILE.py:NAME".
        exchange: "allgather" or "sharded", which are exact; "auto", which picks one of those by
            the model's size; or "sketch", which sends half the bytes and finds a near-medoid.
            The guards and the mean always use the stock collective.
        clip: Scale the result down to at most this norm.
        chunks: Average neighbouring ranks into this many chunks, and choose among those.
            By default each rank is a chunk.
        scaler: Your `GradScaler`, if you use one. `clip` then applies to the unscaled gradient,
            and the scaler sees an overflow when half the chunks or more have one, or when one
            chunk keeps having one that a lower scale may cure.
        watch_only: Measure and report, but leave the gradients and the buffers as they would be.
        on_suspect: What to do when one rank keeps standing out: "warn", "raise", "ignore", or
            "exclude", which warns and leaves it out until it recovers.
        seed: For the sketch's signs and the `random` rule.
        on_drift: What to do when the ranks' weights differ, or an optimizer steps on gradients
            that were not reduced: "warn", "raise", "ignore", or "repair", which warns and copies
            the majority's weights and optimizer state. By default it warns, except under "mean".
        audit_every: Every so many steps, have all ranks replay one batch, and name a device whose
            result differs. It also has each limited or non-finite chunk replayed, for its cause.
        incidents: A folder for the incidents and the offending batches, which may be private.
        skip_checks: Checks to turn off, by their names in `handle.coverage`, such as "stalls".

    Returns:
        A `Handle`, which tells what each step did and what has gone wrong.

    Example:
        >>> model = DistributedDataParallel(model)
        >>> handle = dist_medoid.attach(model, clip=5.0)
        >>> loss_fn(model(inputs), targets).backward()
        >>> handle.last.selected
        2
    """
    options, model = dict(locals()), ddp_model
    fabric_strategy: Any = None
    if hasattr(type(model), "mark_forward_method"):  # Lightning Fabric's wrapper
        fabric_strategy = model._strategy
        options["scaler"] = scaler or getattr(fabric_strategy.precision, "scaler", None)
        model = model.get_submodule("_forward_module")
    if not isinstance(model, nn.Module):
        raise TypeError(f"attach needs a model, not {type(model).__name__}")
    make_way()

    def config_for(ranks: int) -> Config:
        return Config.among(options, chunks=ranks if chunks is None else chunks)

    stepper = open_model(model, config_for, watch_only=watch_only)
    if is_engine(model):
        join_engine_checkpoints(model, stepper.monitor)
    else:
        model = uncompiled_module(model)
        refuse_deepspeed_later(model)
        if fabric_strategy is not None:
            join_fabric_checkpoints(fabric_strategy, model, stepper.monitor)
        elif hasattr(type(model), "on_save_checkpoint") and getattr(model, "_trainer", None):
            join_module_checkpoints(model, stepper.monitor)
    if stepper.wire.size > 1:
        warn_if_unprotected(stepper.config.rule, stepper.layout.chunks)
    elif stepper.config.measures:
        warn(
            "one process has nothing to compare its gradient with, so there is no protection. "
            "Run on several ranks, or see dist_medoid.chunked.",
            stacklevel=2,
        )
    return Handle(stepper.monitor)
