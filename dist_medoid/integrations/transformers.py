"""The Hugging Face Trainer: `trainer.add_callback(MedoidCallback(trainer))`."""

from pathlib import Path
from typing import Any

from torch import nn
from transformers import Trainer, TrainerCallback

from .._adapters.handle import Handle
from .._attach import attach
from .._attach.checkpoints import FILE, load_file, save_file
from .._model.batches.samples import follow_loaders

__all__ = ["MedoidCallback"]


class MedoidCallback(TrainerCallback):
    """Calls `attach` with `options` once `trainer` has wrapped its model, if it does.

    The handle's state is saved and restored with the optimizer's, and `handle.metrics()` is logged
    with the loss. An incident names its samples by their indices in the data set.

    Args:
        trainer: The `Trainer` that this callback will be added to.
        **options: Those of `attach`, except `scaler`, which is taken from the trainer.

    Attributes:
        handle: What `attach` returned, once training has started.
    """

    def __init__(self, trainer: Trainer, **options: Any) -> None:
        self._trainer, self._options = trainer, options
        if options.get("audit_every"):  # without which no row is named
            follow_loaders()
        self._attached_to: nn.Module | None = None
        self.handle: Handle | None = None
        self._resumed_from: str | None = None
        # Callbacks are told neither folder, and `on_save` comes after the upload to the Hub and
        # the deletion of older checkpoints, and never for one that is written on SIGTERM.
        self._stock_save = trainer._save_optimizer_and_scheduler
        self._stock_load = trainer._load_optimizer_and_scheduler
        self._stock_log = trainer.log  # `on_log` would come after the loggers' own
        vars(trainer).update(
            _save_optimizer_and_scheduler=self._save,
            _load_optimizer_and_scheduler=self._load,
            log=self._log,
        )

    def on_train_begin(self, *args: Any, **kwargs: Any) -> None:
        model = self._trainer.model_wrapped
        assert model is not None
        if model is not self._attached_to:  # a second train() may reuse the wrapper
            self.handle = attach(model, scaler=self._trainer.accelerator.scaler, **self._options)
            self._attached_to = model
        folder, self._resumed_from = self._resumed_from, None
        if self.handle is not None and folder is not None:
            load_file(self.handle, Path(folder, FILE))

    def _log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        if self.handle is not None and "loss" in logs:
            logs.update(self.handle.metrics())
        self._stock_log(logs, *args, **kwargs)

    def _save(self, output_dir: str) -> None:
        self._stock_save(output_dir)
        if self.handle is not None:
            save_file(self.handle, Path(output_dir, FILE), writes=self._trainer.args.should_save)

    def _load(self, checkpoint: str | None) -> None:
        self._stock_load(checkpoint)
        self._resumed_from = checkpoint  # there may be no handle yet
