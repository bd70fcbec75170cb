"""Counting the operations that a step would launch on a GPU, beside the model's own.

The GPU path runs here on CPU tensors, with NCCL's collectives on gloo. Views and allocations are
not counted, nor is the work on the host. A Triton kernel counts as its launches, and joining
tensors of several dtypes as the copy of each that it is on a GPU.
"""

import pkgutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils._python_dispatch import TorchDispatchMode

import dist_medoid
from benchmarks.speed.measures import Rows
from dist_medoid._app.trainer.models import build_model
from dist_medoid._exchanges.wire import Wire
from dist_medoid._kernels.gpu import Variant

OURS = (
    *(
        "_adapters.ddp._DdpAdapter.before_forward",
        "_adapters.ddp._DdpAdapter.on_bucket",
        "_model.output_errors.OutputErrors._measure",
        "_adapters.chunked.ChunkedHandle._take_gradients",
    ),
    *(f"_reducers.stepper.Stepper.{name}" for name in ("begin", "submit", "finish")),
    *(f"_reducers.buffers.Buffers.{name}" for name in ("snapshot", "restore")),
)
ON_THE_HOST = (
    *("_reducers.choosing.decide", "_reducers.choosing.encode", "_reducers.choosing.decode"),
    *(
        "_reducers.agreement.SignAgreement.read",
        "_reducers.history.History.limits",
        "_monitor.monitor.Monitor._catch_up",
    ),
)
LAUNCHES = {"distances": 2, "weights": 1}
IN_PLACE_OF_TRITON = (
    "_kernels.distances.with_torch",
    "_kernels.weights.with_torch",
    "_kernels.weights._apply",
)


class Counter(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.count, self.is_on = 0, False

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if self.is_on and not (function.is_view or "empty" in function.name()):
            joins = function.name() in ("aten::cat", "aten::stack")
            self.count += len(args[0]) if joins and len({t.dtype for t in args[0]}) > 1 else 1
        return function(*args, **(kwargs or {}))

    def switched(self, method: Callable[..., Any], to: bool) -> Callable[..., Any]:
        def run(*arguments: Any, **options: Any) -> Any:
            before, self.is_on = self.is_on, to
            try:
                return method(*arguments, **options)
            finally:
                self.is_on = before

        return run

    @contextmanager
    def as_on_a_gpu(self) -> Iterator[None]:
        def kernel(variant: Variant, _run: object, _check: object) -> None:
            self.count += LAUNCHES[variant[0]] * self.is_on  # and torch stands in, uncounted

        with ExitStack() as patches:
            for names, to in [(OURS, True), (ON_THE_HOST + IN_PLACE_OF_TRITON, False)]:
                for name in (f"dist_medoid.{name}" for name in names):
                    patches.enter_context(
                        mock.patch(name, self.switched(pkgutil.resolve_name(name), to))
                    )
            patches.enter_context(mock.patch("dist_medoid._kernels.gpu.attempt", kernel))
            patches.enter_context(mock.patch("dist_medoid._adapters.assembly.open_wire", Wire))
            patches.enter_context(mock.patch.object(torch.Tensor, "is_cpu", False))
            patches.enter_context(mock.patch("dist_medoid._kernels.native.level", None))
            yield


def count(rule: str, model: nn.Module, shape: tuple[int, ...], turns: int = 1) -> int:
    """On the first rank, which does the most. With one turn a rank, this is `attach`."""
    counter = Counter()
    alone = dist.new_subgroups(1)[0]
    with counter.as_on_a_gpu():
        if turns == 1:
            model = DistributedDataParallel(model)
            dist_medoid.attach(model, rule)
        else:
            handle = dist_medoid.chunked(model, turns, rule, group=alone)
        for _ in range(3):  # the last has DDP's lasting buckets
            counter.count, images = 0, torch.randn(2 * turns, *shape)
            model.zero_grad()
            with counter:
                for (chunk,) in [(images,)] if turns == 1 else handle.split(images):
                    model(chunk).sum().backward()
    return counter.count


def count_a_bucket(rule: str) -> int:
    """With the all-reduce, which stock DDP launches too."""
    width = 2600  # each layer then fills a bucket
    few, many = (
        count(rule, nn.Sequential(*(nn.Linear(width, width, False) for _ in range(n))), (width,))
        for n in (2, 3)
    )
    return many - few


def operations(device: torch.device) -> Rows:
    if device.type != "cpu":
        return
    for rule in ("medoid", "guard"):
        for adapter, turns in [("attach", 1), ("chunked(4)", 4)]:
            launches = count(rule, build_model("resnet18", 3, 10), (3, 8, 8), turns)
            yield f"`{rule}` operations a ResNet-18 step, `{adapter}`", str(launches)
        yield f"`{rule}` operations a bucket", str(count_a_bucket(rule))
