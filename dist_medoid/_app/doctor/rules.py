"""Checking that a rule is right on this backend, through the library's own adapters."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.amp import GradScaler
from torch.nn.parallel import DistributedDataParallel

from ..._adapters.chunked import ChunkedHandle, chunked
from ..._attach import attach
from ..._model.tensors import local
from ..trainer.ranks import Ranks
from .expectation import BAD_SOURCE, Expectation, StepResult
from .probe import SIZES, BusyWork, KnownGradientModel
from .set_ups import SetUp, Trial, trials

_HUGE = 1e4


def check(set_up: SetUp, ranks: Ranks, device: torch.device, load: BusyWork) -> str | None:
    """Run a set-up's trials, and return the first failure. Every rank calls it, and they agree."""
    for trial in trials(set_up, ranks.size):
        problems = ranks.gather(_run(trial, ranks, device, load))
        if failed := [rank for rank, problem in enumerate(problems) if problem]:
            where = "every rank" if len(failed) == ranks.size else f"rank {failed[0]}"
            if 1 < len(failed) < ranks.size:
                where += f" and {len(failed) - 1} more"
            return f"{set_up} ({trial}), {where}: {problems[failed[0]]}"
    return None


def _run(trial: Trial, ranks: Ranks, device: torch.device, load: BusyWork) -> str | None:
    """Return this rank's first problem. It takes every step anyway, or the others would hang."""
    options = trial.set_up.options(trial.chunks)
    expectation, problems = Expectation(trial, ranks.rank), []
    probe, generator = KnownGradientModel(load).to(device), torch.Generator().manual_seed(0)
    # Its scale changes at every step.
    scaler = GradScaler(device.type, 256, growth_interval=1, enabled=trial.has_scaler)
    with _wrapped(probe, trial, device) as model:
        adapter = chunked if trial.adapter == "chunked" else attach
        handle = adapter(model, **options, clip=trial.clip, scaler=scaler)
        optimizer = torch.optim.SGD(model.parameters(), lr=0)
        for name, factor in _steps(trial):
            sources = _gradients(trial, factor, generator)
            ours = sources[ranks.rank :: ranks.size].to(device)
            model.zero_grad()
            ranks.sum(torch.zeros(1))  # start together, so that only the late rank is late
            for (row,) in handle.split(ours) if isinstance(handle, ChunkedHandle) else [(ours,)]:
                scaler.scale(model(row[0]).sum()).backward()
            scaler.unscale_(optimizer)
            scaler.update()
            assert handle.last is not None
            buffer = probe.norm.get_buffer("running_mean").cpu()
            actual = StepResult(handle.last, _result(probe, trial, ranks), buffer)
            if problem := expectation.problem_with(actual, sources, factor):
                problems.append(f"{name} {problem}")
    return next(iter(problems), None)


def _steps(trial: Trial) -> Iterator[tuple[str, float]]:
    """Yield each step's name, with the factor on its bad chunk."""
    yield "the first step", 1
    if trial.adapter == "DDP":  # which has one bucket in its first
        yield "the second step", 1
    if trial.chunks >= trial.set_up.fewest_chunks:
        yield "a step with a huge chunk", _HUGE
    # A NaN must leave enough to choose from, and a scaler is shown one that half the chunks have.
    fewest = (3 if trial.has_scaler else 2) if trial.set_up.is_guard else 5
    if trial.set_up.rule != "mean" and trial.chunks >= fewest:
        yield "a step with a NaN chunk", math.nan


def _gradients(trial: Trial, factor: float, generator: torch.Generator) -> Tensor:
    """Draw a step's gradients. Healthy ones have equal bucket norms, so no guard limits them."""
    # Bounded, so that float16 holds the huge one.
    parts = [torch.rand(trial.sources, size, generator=generator) - 0.5 for size in SIZES]
    sources = torch.cat([part / part.square().mean(1, keepdim=True).sqrt() for part in parts], 1)
    sources[BAD_SOURCE] *= factor
    return sources.to(trial.dtype)


@contextmanager
def _wrapped(probe: KnownGradientModel, trial: Trial, device: torch.device) -> Iterator[nn.Module]:
    if trial.adapter != "FSDP2":
        probe.layers.to(trial.dtype)
        is_ddp = trial.adapter == "DDP"
        yield DistributedDataParallel(probe, bucket_cap_mb=1e-6) if is_ddp else probe
        return
    from torch.distributed.device_mesh import init_device_mesh  # DTensor is slow to import
    from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard

    from ..trainer.sharding import release

    mesh = init_device_mesh(device.type, (trial.sources,))
    policy = MixedPrecisionPolicy(param_dtype=trial.dtype)
    for module in (*probe.layers, probe):
        # Gathering the weights again would make backward wait for the late rank.
        fully_shard(module, mesh=mesh, mp_policy=policy, reshard_after_forward=False)
    yield probe
    release(probe)


def _result(probe: KnownGradientModel, trial: Trial, ranks: Ranks) -> Tensor:
    """Gather the whole reduced gradient, in float64."""
    gradients = [p.grad for p in probe.parameters() if p.grad is not None]
    if trial.adapter != "FSDP2":
        return torch.cat(gradients).cpu().double()
    by_rank = ranks.gather([local(gradient).cpu().double() for gradient in gradients])
    return torch.cat([shard for shards in zip(*by_rank, strict=True) for shard in shards])
