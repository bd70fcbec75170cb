"""The trainer's step in one process: the paper's medoid against SGD, under each way to speed up."""

import itertools
from importlib.util import find_spec
from typing import Any

import torch

from benchmarks.harness import Action, interleave, is_rehearsal
from benchmarks.speed.measures import Rows, ratio

WAYS: dict[str, dict[str, Any]] = {
    "the defaults": {},
    "`--fp16 --cudnn-benchmark`": {"fp16": True, "cudnn_benchmark": True},
    "`--compile`": {"compile": True},
    "all three": {"compile": True, "fp16": True, "cudnn_benchmark": True},
}


def steps(device: torch.device) -> Rows:
    if missing := [name for name in ("pydantic", "filelock", "torchvision") if not find_spec(name)]:
        yield "the trainer's step", f"skipped: needs {', '.join(missing)}"
        return
    for name, options in WAYS.items():
        if options.get("fp16") and device.type == "cpu":  # where it is many times slower
            continue
        rivals = {
            "sgd": _step(device, rule="mean", chunks=1, **options),
            "medoid": _step(device, rule="medoid", chunks=4, **options),
        }
        seconds = interleave(rivals, 7, device, together=False)
        yield f"the medoid at M = 4 against SGD, {name}", ratio(seconds, "medoid", "sgd")


def _step(device: torch.device, **options: Any) -> Action:
    """Of ResNet-18, on random images of CIFAR-10's size."""
    from dist_medoid._app.data import Dataset
    from dist_medoid._app.trainer.learner import Learner
    from dist_medoid._app.trainer.ranks import Ranks
    from dist_medoid._app.trainer.settings import Settings
    from dist_medoid._app.trainer.task import Task

    side, batch_size = (8, 8) if is_rehearsal(device) else (32, 256)
    images = torch.randint(256, (2560, side, side, 3), dtype=torch.uint8)
    labels, numbers = torch.arange(len(images)) % 10, itertools.count(1)
    settings = Settings(model="resnet18", batch_size=batch_size, lr=1e-3, **options)
    learner = Learner(
        Task.of(settings, Dataset(images, labels, images, labels, 10, "")), Ranks(0, 1), device
    )
    return lambda: learner.step(next(numbers))
