"""Counting the operations that a step would launch on a GPU, beside the model's own.

The GPU path runs here on CPU tensors, with NCCL's collectives on gloo. Views and allocations are
not counted, nor is the work on the host. The Triton pass counts as its two launches.
"""

import pkgutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

import torch
import torch.distributed as dist
from measures import Rows
from torch.nn.parallel import DistributedDataParallel
from torch.utils._python_dispatch import TorchDispatchMode

import dist_medoid
from dist_medoid._app.trainer.models import build_model
from dist_medoid._exchanges.wire import Wire
from dist_medoid._kernels import native

OURS = (
    *(
        "_doors.ddp._Door.before_forward",
        "_doors.ddp._Door.on_bucket",
        "_doors.chunked.ChunkedHandle._take_gradients",
    ),
    *(f"_step.stepper.Stepper.{name}" for name in ("begin", "submit", "finish")),
    *(f"_reducers.buffers.Buffers.{name}" for name in ("snapshot", "restore")),
)
ON_THE_HOST = (
    *("_reducers.choosing.decide", "_reducers.choosing.encode", "_reducers.choosing.decode"),
    *(
        "_reducers.survey.Survey.read",
        "_step.stepper.Stepper._catch_up",
        "_step.stepper.Stepper._record",
    ),
)


class Counter(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.count, self.is_on = 0, False

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        self.count += self.is_on and not (function.is_view or "empty" in function.name())
        return function(*args, **(kwargs or {}))

    def switched(self, method: Callable[..., Any], to: bool) -> Callable[..., Any]:
        def run(*arguments: Any) -> Any:
            before, self.is_on = self.is_on, to
            try:
                return method(*arguments)
            finally:
                self.is_on = before

        return run

    @contextmanager
    def as_on_a_gpu(self) -> Iterator[None]:
        def kernel(rows: torch.Tensor, reference: object) -> torch.Tensor:
            self.count += 2 * self.is_on
            return self.switched(native.squared_distances, False)(rows)  # type: ignore[no-any-return]

        with ExitStack() as patches:
            for names, to in [(OURS, True), (ON_THE_HOST, False)]:
                for name in (f"dist_medoid.{name}" for name in names):
                    patches.enter_context(
                        mock.patch(name, self.switched(pkgutil.resolve_name(name), to))
                    )
            patches.enter_context(mock.patch("dist_medoid._kernels.gpu.try_kernel", kernel))
            patches.enter_context(mock.patch("dist_medoid._doors.replicated.open_wire", Wire))
            patches.enter_context(mock.patch.object(torch.Tensor, "is_cpu", False))
            yield


def count(rule: str, turns: int) -> int:
    """On the first rank, which does the most. With one turn a rank, this is `attach`."""
    counter, model = Counter(), build_model("resnet18", 3, 10)
    alone = dist.new_subgroups(1)[0]
    with counter.as_on_a_gpu():
        if turns == 1:
            model = DistributedDataParallel(model)
            dist_medoid.attach(model, rule)
        else:
            handle = dist_medoid.chunked(model, turns, rule, group=alone)
        for _ in range(3):  # the last has DDP's lasting buckets
            counter.count, images = 0, torch.randn(2 * turns, 3, 8, 8)
            model.zero_grad()
            with counter:
                for (chunk,) in [(images,)] if turns == 1 else handle.split(images):
                    model(chunk).sum().backward()
    return counter.count


def operations(device: torch.device) -> Rows:
    if native.level is None or device.type != "cpu":
        return
    for rule in ("medoid", "guard"):
        yield f"`{rule}` operations a ResNet-18 step, `attach`", str(count(rule, 1))
        yield f"`{rule}` operations a ResNet-18 step, `chunked(4)`", str(count(rule, 4))
