"""The Hugging Face Trainer: `trainer.add_callback(MedoidCallback(trainer))`."""

from typing import Any

from torch import nn
from transformers import Trainer, TrainerCallback

from .._attach import attach
from .._step.handle import Handle

__all__ = ["MedoidCallback"]


class MedoidCallback(TrainerCallback):
    """Calls `attach` with `options` once `trainer` has wrapped its model, if it does.

    Attributes:
        handle: What `attach` returned, once training has started.
    """

    def __init__(self, trainer: Trainer, **options: Any) -> None:
        self._trainer, self._options = trainer, options
        self._attached_to: nn.Module | None = None
        self.handle: Handle | None = None

    def on_train_begin(self, *args: Any, **kwargs: Any) -> None:
        model = self._trainer.model_wrapped
        assert model is not None
        if model is not self._attached_to:  # a second train() may reuse the wrapper
            self.handle = attach(model, scaler=self._trainer.accelerator.scaler, **self._options)
            self._attached_to = model
