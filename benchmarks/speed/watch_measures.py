"""What the checks, the audits and the folder of incidents cost beside `guard` alone."""

import atexit
import pickle
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from unittest import mock

import torch
import torch.distributed as dist
from torch import nn
from torch.utils.checkpoint import checkpoint

from benchmarks.detection.replays import sums
from benchmarks.harness import ddp_step, linear_stack
from benchmarks.speed.measures import GRADIENT_BYTES, LAYERS, Rows, peak_bytes, ratio
from dist_medoid._app.doctor.timing import Action, interleave
from dist_medoid._app.trainer.models import build_model
from dist_medoid._exchanges.coordinator import Coordinator
from dist_medoid._monitor.detectors import recomputation
from dist_medoid._monitor.monitor import Monitor
from dist_medoid._monitor.pipeline import Pipeline
from dist_medoid._monitor.probes import Probes
from dist_medoid._replay import checkpoints

DEFAULT_CHECKS = (
    *("divergence", "drift", "unreduced", "forwards"),
    *("repeats", "untrained", "stalls", "stragglers"),
)


def resnet(device: torch.device, **options: Any) -> Action:
    images = torch.randn(16, 3, 32, 32, device=device)
    return ddp_step(build_model("resnet18", 3, 10), images, "guard", **options)


def linear(device: torch.device, **options: Any) -> Action:
    return ddp_step(linear_stack(LAYERS), torch.randn(4, 750, device=device), "guard", **options)


def transformer(device: torch.device, **options: Any) -> Action:
    """MiniLM's shape, with each layer under activation checkpointing."""
    layers = [nn.TransformerEncoderLayer(384, 12, 1536, batch_first=True) for _ in range(6)]
    for layer in layers:
        layer.forward = partial(checkpoint, layer.forward, use_reentrant=False)  # type: ignore[method-assign]
    return ddp_step(
        nn.Sequential(*layers), torch.randn(8, 64, 384, device=device), "guard", **options
    )


def times(device: torch.device) -> Rows:
    folder = tempfile.TemporaryDirectory()
    atexit.register(folder.cleanup)  # after the handles' last writes
    dist.broadcast_object_list(shared := [folder.name])
    set_ups: dict[str, dict[str, Any]] = {
        "alone": {},
        "between audits, with a folder": {"audit_every": 10**9, "incidents": shared[0]},
        "with an audit": {"audit_every": 1},
    }
    for job in (resnet, transformer):
        seconds = interleave({n: job(device, **o) for n, o in set_ups.items()}, 7, device)
        for name in list(set_ups)[1:]:
            yield f"`guard` {job.__name__} step {name}", ratio(seconds, name, "alone")


def checks(device: torch.device) -> Rows:
    """Too small to show in a step's time, so each is its share of a rank's own CPU time."""
    ours = [(Probes, "figures"), (Probes, "notify"), (Pipeline, "update"), (Monitor, "_follow_up")]
    for job in (resnet, linear):
        shares = [
            _share(job(device, skip_checks=skipped), ours) for skipped in (DEFAULT_CHECKS, ())
        ]
        yield f"the default checks, of a {job.__name__} step", f"{shares[1] - shares[0]:.2%}"
    blocks = [(recomputation._Blocks, "_first"), (recomputation._Blocks, "_second")]
    theirs = [*blocks, (recomputation.BlockProbe, "figures"), (checkpoints, "_is_activation")]
    share = _share(transformer(device, audit_every=10**9), theirs)
    yield "comparing a checkpoint's two forwards, of a transformer step", f"{share:.2%}"


def _share(step: Action, methods: list[tuple[Any, str]], steps: int = 20) -> float:
    spent = [0.0]

    def timed(method: Callable[..., Any], *arguments: Any) -> Any:
        start = time.thread_time()
        try:
            return method(*arguments)
        finally:
            spent[0] += time.thread_time() - start

    for _ in range(10):  # by when all the weights have been seen to learn
        step()
    with _wrapped(methods, timed):
        start = time.process_time()
        for _ in range(steps):
            step()
        return spent[0] / (time.process_time() - start)


@contextmanager
def _wrapped(methods: list[tuple[Any, str]], wrapper: Callable[..., Any]) -> Iterator[None]:
    def around(method: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *arguments: wrapper(method, *arguments)

    patches = [
        mock.patch.object(owner, name, around(getattr(owner, name))) for owner, name in methods
    ]
    for patch in patches:
        patch.start()
    yield
    mock.patch.stopall()


def traffic(device: torch.device) -> Rows:
    """What a rank would receive at 512: each rank's part of a gather, and what is broadcast."""
    for order in ("alike", "atomics") if device.type == "cpu" else ():
        received = [0]

        def counted(
            method: Callable[..., Any], *arguments: Any, received: list[int] = received
        ) -> Any:
            result = method(*arguments)
            is_gather = method.__name__ == "gather"
            parts = [512 * len(pickle.dumps(own)) for own in result] if is_gather else []
            received[-1] += max(parts) if is_gather else len(pickle.dumps(result))
            return result

        with sums(order):
            step = transformer(device, audit_every=1)
            with _wrapped([(Coordinator, "gather"), (Coordinator, "share")], counted):
                for _ in range(4):
                    received.append(0)
                    step()
        yield (
            f"the most that an audit sends a rank at 512, sums {order}",
            f"{max(received) / 1e6:.1f} MB",
        )


def memory(device: torch.device) -> Rows:
    alone = peak_bytes(device, LAYERS, "guard")
    extra = peak_bytes(device, LAYERS, "guard", partial(ddp_step, audit_every=1)) - alone
    yield "an audit's extra memory a rank", f"{extra / GRADIENT_BYTES:.2f} gradients"
