"""The least that lets each program run twice alike, on CPU ranks and with no download."""

import os
import random
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import nn

from benchmarks.programs.inside.probe import rank


def seed() -> None:
    """For a script that sets none."""
    random.seed(rank())
    np.random.seed(rank())
    torch.manual_seed(rank())


def no_device_ids() -> None:
    """DDP refuses them for a model on the CPU."""
    original = nn.parallel.DistributedDataParallel.__init__

    def init(self: Any, *args: Any, device_ids: object = None, **kwargs: Any) -> None:
        original(self, *args, **kwargs)

    _replace(nn.parallel.DistributedDataParallel, "__init__", init)


def cuda_is_the_cpu() -> None:
    """nanoGPT takes "cuda:N" whenever it has several ranks."""
    original = torch.Tensor.to

    def to(self: torch.Tensor, *args: Any, **kwargs: Any) -> torch.Tensor:
        if args and str(args[0]).startswith("cuda"):
            return self
        return original(self, *args, **kwargs)

    _replace(torch.Tensor, "to", to)
    _replace(torch.Tensor, "pin_memory", lambda self: self)
    _replace(torch.cuda, "set_device", lambda device: None)


def gloo_group() -> None:
    """nanochat starts a group only on CUDA, and asks for futures that gloo's work lacks."""

    class Done:
        def get_future(self) -> "Done":
            return self

        def wait(self) -> None:
            pass

    def at_once(collective: Any) -> Any:
        def call(*args: Any, async_op: bool = False, **kwargs: Any) -> Done | None:
            collective(*args, **kwargs)
            return Done() if async_op else None

        return call

    dist.init_process_group("gloo")
    for name in ("reduce_scatter_tensor", "all_gather_into_tensor"):
        _replace(dist, name, at_once(getattr(dist, name)))


def cifar10_from_a_folder() -> None:
    import torchvision

    def cifar10(root: str, train: bool, download: bool, transform: Any) -> Any:
        folder = Path(os.environ["BENCHMARK_IMAGES"], "train" if train else "test")
        return torchvision.datasets.ImageFolder(folder, transform)

    torchvision.datasets.CIFAR10 = cifar10


def _replace(owner: object, name: str, value: object) -> None:
    setattr(owner, name, value)
