"""What a run learns: its data, its model and its loss, built in or the user's own."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.nn.parameter import is_lazy

from .. import user_code
from ..data import Dataset, load_data
from ..errors import UserCodeError, UserError, brief
from .bad_device import layer_for
from .batches import Batches
from .faults import parse_fault
from .loader import LoadedBatches, OwnData
from .models import build_model, check_model_name
from .seeds import seed_everything
from .settings import CODE_KEYS, Settings

Data = Dataset | OwnData
_NEEDS_A_GPU = "cuda|cpu|gpu|nvidia|triton|flash|process group"  # or ranks: no fault, in a launcher


@dataclass(frozen=True)
class Task:
    settings: Settings
    data: Data
    model: nn.Module
    own_loss: Callable[[Any, Any], Any] | None

    @classmethod
    def of(cls, settings: Settings, data: Data | None = None) -> "Task":
        """Imports the user's code, if there is any."""
        check_model_name(settings.model)
        data = data or read_data(settings.data, settings.data_mirror, settings.image_size)
        check_batch_fits(settings, data)
        loss = user_code.load(settings.loss) if settings.loss else None
        if isinstance(loss, type):  # such as torch.nn:MSELoss
            loss = user_code.call(settings.loss or "")
        if any(fault.strip().lower().startswith("labels") for fault in settings.fault):
            _ = data.classes  # which some data does not have
        model = _build_model(settings, data)
        for spec in settings.fault:
            with suppress(ValueError):  # which is told once the chunks are known
                layer_for(parse_fault(spec, chunks=1), model)
        return cls(settings, data, model, loss)

    def batches(self, device: torch.device) -> Batches | LoadedBatches:
        if isinstance(self.data, OwnData):
            return LoadedBatches(self.data, self.settings, device)
        return Batches(self.data, self.settings, device)

    def outputs(self, model: nn.Module, inputs: Any) -> Any:
        with user_code.running(self._culprit()):
            return model(inputs)

    def loss(self, outputs: Any, targets: Any) -> Tensor:
        """The mean over a batch."""
        with user_code.running(self.settings.loss or self._culprit()):
            loss = (self.own_loss or cross_entropy)(outputs, targets)
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            kind = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
            raise UserCodeError(
                f"{self.settings.loss} must return a tensor of one value, not {kind}"
            )
        return loss.reshape(())

    def try_out(self) -> None:
        """Two samples through the user's code, so that a slip fails once and not in every run."""
        settings = self.settings
        if not any(user_code.is_reference(getattr(settings, key) or "") for key in CODE_KEYS):
            return
        cpu = torch.device("cpu")
        ((inputs, targets),) = self.batches(cpu).read("train", [torch.tensor([0, 1])])
        try:
            with torch.no_grad(), torch.autocast("cpu", torch.bfloat16, enabled=settings.bf16):
                self.loss(self.outputs(self.model.to(cpu), inputs), targets)
        except UserCodeError as error:
            if settings.device == "cpu" or not re.search(_NEEDS_A_GPU, brief(error), re.IGNORECASE):
                raise

    def _culprit(self) -> str:
        """A built-in model fails only on data that does not suit it."""
        settings = self.settings
        return settings.model if user_code.is_reference(settings.model) else settings.data


def read_data(data: str, mirror: str | None, image_size: int | None) -> Data:
    return OwnData(data) if user_code.is_reference(data) else load_data(data, mirror, image_size)


def check_batch_fits(settings: Settings, data: Data) -> None:
    samples = data.sizes["train"] if isinstance(data, OwnData) else len(data.train_labels)
    if (settings.train_samples or 0) > samples:
        raise UserError(f"train_samples is more than the {samples} in {settings.data}")
    if settings.batch_size > (samples := settings.train_samples or samples):
        raise UserError(
            f"batch_size {settings.batch_size} is more than the {samples} training samples in "
            f"{settings.data}"
        )


def count_correct(outputs: Any, targets: Any) -> Tensor | None:
    """None unless each sample has one class, and a score for each of several."""
    if not (isinstance(outputs, Tensor) and isinstance(targets, Tensor)):
        return None
    has_classes = outputs.ndim == 2 and outputs.shape[1] > 1 and not targets.is_floating_point()
    return (outputs.argmax(1) == targets).sum() if has_classes and targets.ndim == 1 else None


def _build_model(settings: Settings, data: Data) -> nn.Module:
    if isinstance(data, OwnData):
        inputs = data.example()[0]
    else:
        inputs = torch.zeros(2, *data.train_images.shape[1:], device="meta").permute(0, 3, 1, 2)
    if not user_code.is_reference(settings.model):
        if not isinstance(inputs, Tensor) or inputs.ndim != 4:
            raise UserError(
                f"{settings.model} takes images of shape (C, H, W), and {settings.data} has none: "
                "give a --model of your own"
            )
        classes = data.classes
        seed_everything(settings.seed)
        return build_model(settings.model, inputs.shape[1], classes, inputs.shape[2:])

    user_code.load(settings.model)  # first, since an import may draw random numbers
    seed_everything(settings.seed)
    model = user_code.call(settings.model)
    if not isinstance(model, nn.Module):
        raise UserError(f"{settings.model} must return an nn.Module, not {type(model).__name__}")
    if any(map(is_lazy, model.parameters())):
        with user_code.running(settings.model), torch.no_grad():
            model.cpu().eval()(inputs if isinstance(data, OwnData) else torch.zeros(inputs.shape))
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise UserError(f"{settings.model} returned a model with nothing to train")
    return model.train()
