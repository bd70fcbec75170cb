"""The least that lets each program run twice alike, on CPU ranks and with no download."""

import os
import random
import sys
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np
import torch
import torch.distributed as dist
from torch import nn

from benchmarks.programs.inside.patching import replace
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

    replace(nn.parallel.DistributedDataParallel, __init__=init)


def gloo_for_nccl() -> None:
    original = dist.init_process_group
    replace(dist, init_process_group=lambda backend=None, **kwargs: original("gloo", **kwargs))


def cuda_is_the_cpu() -> None:
    """For a script that takes "cuda:N" whenever it has several ranks."""

    def moved(value: object) -> object:
        is_cuda = isinstance(value, str | torch.device) and str(value).startswith("cuda")
        return "cpu" if is_cuda or type(value) is int else value

    def on_the_cpu(original: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **kwargs: Any) -> Any:
            if "device" in kwargs:
                kwargs["device"] = moved(kwargs["device"])
            if original.__name__ == "to" and len(args) > 1:
                args = args[0], moved(args[1]), *args[2:]
            return original(*args, **kwargs)

        return call

    replace(torch, tensor=on_the_cpu(torch.tensor), empty=on_the_cpu(torch.empty))
    replace(torch.Tensor, to=on_the_cpu(torch.Tensor.to), pin_memory=lambda self: self)
    replace(nn.Module, to=on_the_cpu(nn.Module.to))
    replace(torch.cuda, set_device=lambda device: None)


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
        replace(dist, **{name: at_once(getattr(dist, name))})


def cifar10_from_a_folder() -> None:
    import torchvision

    def cifar10(root: str, train: bool, download: bool, transform: Any) -> Any:
        folder = Path(os.environ["BENCHMARK_IMAGES"], "train" if train else "test")
        return torchvision.datasets.ImageFolder(folder, transform)

    torchvision.datasets.CIFAR10 = cifar10


def torchtitan() -> None:
    """It takes CUDA where there is no accelerator, and asks its device about memory."""
    device = SimpleNamespace(
        get_device_name=lambda _: "CPU",
        get_device_properties=lambda _: SimpleNamespace(total_memory=1 << 30),
        memory_stats=lambda _: {},
        current_device=lambda: 0,
    )
    for name in ("set_device", "synchronize", "empty_cache", "reset_peak_memory_stats"):
        setattr(device, name, lambda *_: None)
    import_module("torch._inductor")  # so that nothing of torch's takes these
    with mock.patch.multiple(
        torch._utils, _get_available_device_type=lambda: "cpu", _get_device_module=lambda _: device
    ):
        import_module("torchtitan.tools.utils")
    sizes = import_module("torchtitan.models.llama3").llama3_args["debugmodel"]
    replace(sizes, dim=32, n_layers=2, n_heads=2, vocab_size=512, multiple_of=32)


def yolo() -> None:
    """It starts ranks only for GPUs. It still starts them itself."""
    trainer = import_module("ultralytics.engine.trainer").BaseTrainer
    original = trainer.__init__

    def init(self: Any, *args: Any, **kwargs: Any) -> None:
        original(self, *args, **kwargs)
        self.world_size, self.ddp = _ranks(), "LOCAL_RANK" not in os.environ

    replace(trainer, __init__=init, _setup_ddp=lambda _: dist.init_process_group())
    validator = import_module("ultralytics.engine.validator")
    load, cpu = validator.AutoBackend, {"device": torch.device("cpu")}
    replace(validator, AutoBackend=lambda **kwargs: load(**kwargs | cpu))
    replace(validator, get_torch_device_backend=lambda _: SimpleNamespace(current_device=int))


def detr() -> None:
    """A shallow, untrained backbone, and images of a tenth the size."""
    sys.path.insert(0, os.getcwd())  # noqa: PTH109
    models, transforms = import_module("torchvision.models"), import_module("datasets.transforms")
    resize, crop = transforms.RandomResize, transforms.RandomSizeCrop
    resnet = partial(models.ResNet, models.resnet.BasicBlock, [1, 1, 1, 1])
    replace(models, resnet18=lambda pretrained, **kwargs: resnet(**kwargs))
    replace(
        transforms,
        RandomResize=lambda sizes, max_size=None: resize([size // 10 for size in sizes]),
        RandomSizeCrop=lambda least, most: crop(least // 10, most // 10),
    )


def pyg() -> None:
    """A random graph for Reddit, and one neighbour each in place of pyg-lib's sampling."""
    geometric = import_module("torch_geometric")
    reddit, loader = geometric.datasets.Reddit, geometric.loader.NeighborLoader
    one_worker = {"num_workers": 1, "multiprocessing_context": "fork"}  # spawned ones start slowly

    def sample(self: Any, seed: torch.Tensor, *_: object) -> Any:
        neighbours = self.row[self.colptr[seed]]
        first = torch.arange(len(seed))
        nodes = torch.cat([seed, neighbours])
        return geometric.sampler.SamplerOutput(nodes, first + len(seed), first, None)

    replace(geometric.datasets, Reddit=lambda _: reddit(os.environ["BENCHMARK_GRAPH"]))
    replace(geometric.loader, NeighborLoader=lambda **kwargs: loader(**kwargs | one_worker))
    replace(geometric.sampler.NeighborSampler, _sample=sample)
    replace(torch.cuda, device_count=_ranks)


def monai() -> None:
    """Smaller crops."""
    transforms = import_module("monai.transforms")
    crop, small = transforms.RandCropByPosNegLabeld, {"spatial_size": [32] * 3, "num_samples": 1}
    replace(transforms, RandCropByPosNegLabeld=lambda **kwargs: crop(**kwargs | small))


def _ranks() -> int:
    return int(os.environ["BENCHMARK_RANKS"])
