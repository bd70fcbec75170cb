"""The models that the trainer can build."""

from torch import nn


def build_model(name: str, channels: int, classes: int) -> nn.Module:
    return {"resnet18": _resnet18, "small-cnn": _small_cnn, "four-conv": _four_conv}[name](channels, classes)


def _resnet18(channels: int, classes: int) -> nn.Module:
    """The paper's: torchvision's, with a 3x3 stride-1 first convolution and no max-pool."""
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
