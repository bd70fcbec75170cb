"""The models that the trainer can build."""

import difflib
import re
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..._rules.specs import unknown
from ..errors import RANDOM_WEIGHTS, UserError
from ..user_code import is_reference

_BUILT_IN = ("small-cnn", "four-conv", "resnet18")


def check_model_name(name: str) -> None:
    if name in _BUILT_IN or is_reference(name):
        return
    import torchvision

    if name not in (theirs := torchvision.models.list_models(torchvision.models)):
        if re.search(r"[./]|pretrained|imagenet|in\d+k|weights", name, re.IGNORECASE):
            raise UserError(f"unknown model {name!r}; {RANDOM_WEIGHTS}")
        near = difflib.get_close_matches(name.lower(), [*_BUILT_IN, *theirs], n=1)
        raise UserError(
            unknown("model", name, near or [*_BUILT_IN, "torchvision's", "FILE.py:FUNCTION"])
        )


def build_model(
    name: str, channels: int, classes: int, size: Sequence[int] = (32, 32)
) -> nn.Module:
    if name in _BUILT_IN:
        return (_small_cnn, _four_conv, _resnet18)[_BUILT_IN.index(name)](channels, classes)
    return _from_torchvision(name, channels, classes, size)


def _from_torchvision(name: str, channels: int, classes: int, size: Sequence[int]) -> nn.Module:
    """Build one of torchvision's models unchanged, with random weights."""
    from torchvision.models import get_model

    options: dict[str, Any] = {"image_size": size[0]} if name.startswith("vit_") else {}
    if name in ("googlenet", "inception_v3"):  # whose outputs would otherwise be tuples
        options = {"aux_logits": False, "init_weights": True}
    try:
        model: nn.Module = get_model(name, num_classes=classes, **options)
        if channels == 1:
            model.register_forward_pre_hook(_grey_as_rgb)
        with torch.no_grad():
            model.eval()(torch.zeros(1, channels, *size))
    except (RuntimeError, AssertionError, ValueError) as error:
        raise UserError(
            f"{name} can't take images of {channels}x{size[0]}x{size[1]}; try a larger "
            f"--image-size: {str(error).splitlines()[0]}"
        ) from None
    return model.train()


def _grey_as_rgb(_model: nn.Module, inputs: tuple[Tensor, ...]) -> Tensor:
    return inputs[0].expand(-1, 3, -1, -1)


def _resnet18(channels: int, classes: int) -> nn.Module:
    """Build the paper's model: torchvision's, with a 3x3 stride-1 stem and no max-pool."""
    from torchvision.models import resnet18  # slow to import, and small-cnn does without it

    model: nn.Module = resnet18(num_classes=classes)
    model.conv1 = nn.Conv2d(channels, 64, kernel_size=3, padding=1, bias=False)
    model.maxpool = nn.Identity()
    return model


def _small_cnn(channels: int, classes: int) -> nn.Module:
    """Three strided convolutions: about 26,000 parameters, quick enough for a CPU."""
    return nn.Sequential(
        *_stage(channels, 16),
        *_stage(16, 32),
        *_stage(32, 64),
        nn.AdaptiveAvgPool2d(2),
        nn.Flatten(),
        nn.Linear(64 * 2 * 2, classes),
    )


def _four_conv(channels: int, classes: int) -> nn.Module:
    """ResNet-18's outline at a hundredth of its size: enough to fit a few thousand images."""
    return nn.Sequential(
        *_stage(channels, 16, stride=1),
        *_stage(16, 32),
        *_stage(32, 64),
        *_stage(64, 128),
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
        nn.Linear(128, classes),
    )


def _stage(inputs: int, outputs: int, stride: int = 2) -> list[nn.Module]:
    convolution = nn.Conv2d(inputs, outputs, kernel_size=3, stride=stride, padding=1, bias=False)
    return [convolution, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True)]
