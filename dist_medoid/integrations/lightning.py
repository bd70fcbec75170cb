"""Lightning: `Trainer(strategy=MedoidStrategy())`."""

from collections.abc import Mapping
from typing import Any

from lightning.pytorch.strategies import DDPStrategy

from .._ddp import attach
from .._rules import Rule
from .._step.handle import Handle

__all__ = ["MedoidStrategy"]

_ATTACH_OPTIONS = ("chunks", "watch_only", "on_suspect", "seed")


class MedoidStrategy(DDPStrategy):
    """`DDPStrategy` with `attach` applied, on any device.

    Takes `attach`'s options and `DDPStrategy`'s. It finds the GradScaler by itself, and keeps
    the handle's state in Lightning's checkpoints.

    Attributes:
        handle: What `attach` returned, once fitting has started.
    """

    def __init__(
        self,
        rule: str | Rule = "medoid",
        exchange: str = "auto",
        clip: float | None = None,
        **options: Any,
    ) -> None:
        if options.get("ddp_comm_hook") is not None:
            raise ValueError("DDP takes one communication hook, and MedoidStrategy needs it")
        ours = {key: options.pop(key) for key in _ATTACH_OPTIONS if key in options}
        super().__init__(**options)
        self._attach_options = {"rule": rule, "exchange": exchange, "clip": clip, **ours}
        self.handle: Handle | None = None

    def configure_ddp(self) -> None:
        # Not through ddp_comm_hook, which Lightning registers on CUDA only.
        super().configure_ddp()
        assert self.model is not None
        scaler = getattr(self.precision_plugin, "scaler", None)
        self.handle = attach(self.model, scaler=scaler, **self._attach_options)

    def save_checkpoint(self, checkpoint: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        if self.handle is not None:
            checkpoint["dist_medoid"] = self.handle.state_dict()
        super().save_checkpoint(checkpoint, *args, **kwargs)

    def load_optimizer_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        # The one restoring step that comes after configure_ddp.
        super().load_optimizer_state_dict(checkpoint)
        state = checkpoint.get("dist_medoid")
        # Counts for another number of chunks would blame the wrong ranks, so they start afresh.
        if self.handle and state and len(state["health"]) == len(self.handle.health):
            self.handle.load_state_dict(state)
