"""Lightning: `Trainer(strategy=MedoidStrategy())`, under either of its two package names."""

import sys
from abc import ABCMeta
from collections.abc import Mapping
from functools import cache
from typing import TYPE_CHECKING, Any

try:
    from lightning.pytorch.strategies import DDPStrategy
except ModuleNotFoundError:
    if not TYPE_CHECKING:
        from pytorch_lightning.strategies import DDPStrategy

from .._adapters.handle import Handle
from .._attach import attach
from .._attach.checkpoints import KEY
from .._config import OPTIONS
from .._model.batches.samples import follow_loaders
from .._rules import Rule

__all__ = ["MedoidStrategy"]

if TYPE_CHECKING:
    _Base = DDPStrategy
else:
    _Base = object


class _AttachMixin(_Base):
    """What we add to either package's `DDPStrategy`."""

    def __init__(
        self,
        rule: str | Rule = "medoid",
        exchange: str = "auto",
        clip: float | None = None,
        **options: Any,
    ) -> None:
        if options.get("ddp_comm_hook") is not None:
            raise ValueError("DDP takes one communication hook, and MedoidStrategy needs it")
        ours = {key: options.pop(key) for key in OPTIONS if key in options and key != "scaler"}
        super().__init__(**options)
        self._attach_options = {"rule": rule, "exchange": exchange, "clip": clip, **ours}
        self.handle: Handle | None = None
        if "pytorch_lightning" in sys.modules:
            _for_pytorch_lightning()

    def configure_ddp(self) -> None:
        # Not through ddp_comm_hook, which Lightning registers on CUDA only.
        super().configure_ddp()
        assert self.model is not None
        scaler = getattr(self.precision_plugin, "scaler", None)
        if self._attach_options.get("audit_every"):  # without which no row is named
            follow_loaders()
        self.handle = attach(self.model, scaler=scaler, **self._attach_options)

    def training_step(self, *args: Any, **kwargs: Any) -> Any:
        outputs = super().training_step(*args, **kwargs)
        module = self.lightning_module
        assert module is not None
        # Only on the steps that are logged, since each value is copied to the device.
        if self.handle is not None and module.trainer._logger_connector.should_update_logs:
            module.log_dict(self.handle.metrics(), on_step=True, on_epoch=False, batch_size=1)
        return outputs

    def save_checkpoint(self, checkpoint: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        if self.handle is not None:
            checkpoint[KEY] = self.handle.state_dict()
        super().save_checkpoint(checkpoint, *args, **kwargs)

    def load_optimizer_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        # The one restoring step that comes after configure_ddp.
        super().load_optimizer_state_dict(checkpoint)
        if self.handle is not None and KEY in checkpoint:
            self.handle.load_state_dict(checkpoint[KEY])


class MedoidStrategy(_AttachMixin, DDPStrategy):
    """A `DDPStrategy` that calls `attach` on the wrapped model, on any device.

    It finds the GradScaler by itself, keeps the handle's state in Lightning's checkpoints, and logs
    `handle.metrics()`. An incident names its samples by their indices in the data set.

    Args:
        rule, exchange, clip: As for `attach`.
        **options: The other options of `attach`, except `scaler`, and those of `DDPStrategy`.

    Attributes:
        handle: What `attach` returned, once fitting has started.
    """

    def __setattr__(self, name: str, value: Any) -> None:
        # The two packages are copies of each other whose Trainers refuse each other's classes. The
        # first sign of which one we are in is the accelerator that it hands us.
        if name == "accelerator" and type(self) is MedoidStrategy and _is_standalone(value):
            super().__setattr__("__class__", _for_pytorch_lightning())
        object.__setattr__(self, name, value)


def _is_standalone(value: object) -> bool:
    """Whether an object comes from `pytorch_lightning`, and not from `lightning.pytorch`."""
    return any(base.__module__.startswith("pytorch_lightning.") for base in type(value).__mro__)


@cache
def _for_pytorch_lightning() -> type:
    from pytorch_lightning.strategies import DDPStrategy as Theirs

    Theirs.register(MedoidStrategy)  # so that their Trainer lets it in
    ours: type = ABCMeta("_ForPytorchLightning", (_AttachMixin, Theirs), {"__module__": __name__})
    MedoidStrategy.register(ours)
    return ours


def __getattr__(name: str) -> type:
    """Let pickle find the class that is made at run time, as spawned ranks need."""
    if name != "_ForPytorchLightning":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _for_pytorch_lightning()
