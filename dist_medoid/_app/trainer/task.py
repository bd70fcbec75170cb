"""What a run learns: its data, its model and its loss, built in or the user's own."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.nn.parameter import is_lazy

from .. import user_code
from ..data import Dataset, load_data
from ..errors import UserCodeError, UserError, brief
from .bad_device import layer_for
from .batches import Batches, normalization
from .faults import parse_fault
from .loader import LoadedBatches, OwnData
from .models import build_model, check_model_name
from .samples import arguments_for, logits_of, part_of, with_labels
from .sampling import Batch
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
        """Load the data, the model and the loss. This imports the user's code, if there is any."""
        check_model_name(settings.model)
        data = data or read_data(
            settings.data, settings.data_mirror, settings.image_size, settings.collate
        )
        check_batch_fits(settings, data)
        loss = user_code.load(settings.loss) if settings.loss else None
        if isinstance(loss, type):  # such as torch.nn:MSELoss
            loss = user_code.call(settings.loss or "")
        flips = any(re.match(r"\s*(sample-)?labels", fault) for fault in settings.fault)
        if flips:
            _ = data.classes  # which some data does not have
        model = _build_model(settings, data)
        for spec in settings.fault:
            with suppress(ValueError):  # which is told once the chunks are known
                layer_for(parse_fault(spec, chunks=1), model)
        task = cls(settings, data, model, loss)
        if flips:
            task._check_labels_are_used()
        return task

    def batches(self, device: torch.device) -> Batches | LoadedBatches:
        if isinstance(self.data, OwnData):
            return LoadedBatches(self.data, self.settings, device)
        return Batches(self.data, self.settings, device)

    def autocast(self, device: torch.device) -> torch.autocast:
        bf16, fp16 = self.settings.bf16, self.settings.fp16
        return torch.autocast(device.type, torch.half if fp16 else torch.bfloat16, bf16 or fp16)

    def outputs(self, wrapped: nn.Module, batch: Batch) -> Any:
        args, kwargs = arguments_for(self.model, batch)
        with user_code.running(self._blamed_reference()):
            return wrapped(*args, **kwargs)

    def loss(self, outputs: Any, targets: Any) -> Tensor:
        """Compute the mean loss of a batch."""
        function = self.own_loss or cross_entropy
        if self.own_loss is None and isinstance(own := part_of(outputs, "loss"), Tensor):
            return own.mean()
        if self.own_loss is None and targets is None:
            raise UserCodeError(
                f"{self.settings.model} returns no loss, and the batches of {self.settings.data} "
                "have no `labels`: add those, or give a --loss"
            )
        is_torchs = getattr(function, "__module__", "").startswith("torch.")
        with user_code.running(self.settings.loss or self._blamed_reference()):
            loss = function(logits_of(outputs) if is_torchs else outputs, targets)
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            kind = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
            raise UserCodeError(
                f"{self.settings.loss} must return a tensor of one value, not {kind}"
            )
        return loss.reshape(())

    def smoke_test(self, change: Callable[[Tensor], Tensor] = lambda labels: labels) -> bool:
        """Run two samples through the user's code, so that a bug fails once, not in every run.

        Returns whether they went through.
        """
        settings = self.settings
        if not any(user_code.is_reference(getattr(settings, key) or "") for key in CODE_KEYS):
            return False
        cpu = torch.device("cpu")
        (batch,) = self.batches(cpu).read("train", [torch.tensor([0, 1])])
        batch = with_labels(batch, change)
        try:
            with torch.no_grad(), self.autocast(cpu):
                self.loss(self.outputs(self.model.to(cpu), batch), batch[1])
        except UserCodeError as error:
            if settings.device == "cpu" or not re.search(_NEEDS_A_GPU, brief(error), re.IGNORECASE):
                raise
            return False
        return True

    def _check_labels_are_used(self) -> None:
        uses: list[object] = []

        class Watched(Tensor):
            @classmethod
            def __torch_function__(cls, *call: Any, **options: Any) -> Any:
                uses.append(call[0])
                return super().__torch_function__(*call, **options)

        # On a copy, since a forward may change the model's buffers.
        twin = replace(self, model=_build_model(self.settings, self.data))
        if twin.smoke_test(lambda labels: labels.as_subclass(Watched)) and not uses:
            raise UserError(
                "the labels fault would do nothing, since the loss never uses the targets of "
                f"{self.settings.data}: make its labels the targets, or the input's `labels`"
            )

    def _blamed_reference(self) -> str:
        """Name the code to blame. A built-in model fails only on data that does not suit it."""
        settings = self.settings
        return settings.model if user_code.is_reference(settings.model) else settings.data


def read_data(data: str, mirror: str | None, image_size: int | None, collate: str | None) -> Data:
    is_own = user_code.is_reference(data)
    return OwnData(data, collate) if is_own else load_data(data, mirror, image_size)


def describe_data(settings: Settings, data: Data) -> dict[str, Any]:
    """Describe what it takes to use the trained model: its classes and its normalization."""
    found: dict[str, Any] = {"classes": list(data.class_names) or None}
    if isinstance(data, OwnData):
        return found
    mean, std = ([round(v, 7) for v in values.tolist()] for values in normalization(data, settings))
    return found | {
        "image_size": [*data.train_images.shape[1:3]],
        "image_mean": mean,
        "image_std": std,
    }


def check_batch_fits(settings: Settings, data: Data) -> None:
    samples = data.sizes["train"] if isinstance(data, OwnData) else len(data.train_labels)
    if settings.image_mean and not isinstance(data, OwnData):
        normalization(data, settings)  # which has a value for each channel
    if (settings.train_samples or 0) > samples:
        raise UserError(f"train_samples is more than the {samples} in {settings.data}")
    samples = settings.train_samples or samples
    if not settings.chunk_size and settings.batch_size > samples:
        raise UserError(
            f"batch_size {settings.batch_size} is more than the {samples} training samples in "
            f"{settings.data}"
        )


def count_correct(outputs: Any, targets: Any) -> Tensor | None:
    """Count the right predictions. None unless each sample has one class, and several scores."""
    outputs = logits_of(outputs)
    if not (isinstance(outputs, Tensor) and isinstance(targets, Tensor)):
        return None
    has_classes = outputs.ndim == 2 and outputs.shape[1] > 1 and not targets.is_floating_point()
    return (outputs.argmax(1) == targets).sum() if has_classes and targets.ndim == 1 else None


def _build_model(settings: Settings, data: Data) -> nn.Module:
    if isinstance(data, OwnData):
        batch = data.example()  # before the seed is set, since reading sets another
    else:
        height, width, channels = data.train_images.shape[1:]
        batch = torch.zeros(2, channels, height, width), None
    if not user_code.is_reference(settings.model):
        inputs = batch[0]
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
            args, kwargs = arguments_for(model, batch)
            model.cpu().eval()(*args, **kwargs)
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise UserError(f"{settings.model} returned a model with nothing to train")
    return model.train()
