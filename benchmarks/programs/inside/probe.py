"""Counts a rank's updates, and leaves a hash of what it has trained."""

import atexit
import gc
import hashlib
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.optim import optimizer as optimizers

from benchmarks.programs.inside.patching import unseen


def rank() -> int:
    return int(os.environ.get("LOCAL_RANK", 0))


def after_each_update(action: Callable[[], None]) -> None:
    """Once, even if an optimizer steps others from within its own step, as torchtitan's does."""
    stepping: list[object] = []

    def after(*_: object) -> None:
        stepping.pop()
        if not stepping:
            action()

    optimizers.register_optimizer_step_pre_hook(lambda optimizer, *_: stepping.append(optimizer))
    optimizers.register_optimizer_step_post_hook(unseen(after))


class Probe:
    def __init__(self, folder: str, counts_changes: bool) -> None:
        self.updates = self._rank = 0
        self._weights: dict[Tensor, None] = {}
        self._buffers: dict[tuple[nn.Module, str], None] = {}
        self._counts_changes, self._monitor = counts_changes, None
        self._changed: dict[int, bool] = {}  # by step
        optimizers.register_optimizer_step_pre_hook(self._before_update)
        after_each_update(self._after_update)
        nn.modules.module.register_module_buffer_registration_hook(self._note_buffer)
        atexit.register(self._write, Path(folder))

    def _note_buffer(self, module: nn.Module, name: str, _buffer: object) -> None:
        self._buffers[module, name] = None

    def _before_update(self, optimizer: torch.optim.Optimizer, *_: object) -> None:
        """ZeRO lends its optimizer the weights only for the update."""
        for group in optimizer.param_groups:
            self._weights |= dict.fromkeys(group["params"])

    def _after_update(self) -> None:
        self.updates += 1
        self._rank = dist.get_rank()
        if self._counts_changes and (monitor := self._find_monitor()) and (step := monitor.last):
            # Not from the incidents, which are fewer than the steps when a rank goes on and on.
            self._changed[monitor.progress.steps] = any(
                [step.limited, step.non_finite, step.excluded]
            )

    def _find_monitor(self) -> Any:
        from dist_medoid._monitor.monitor import Monitor

        if self._monitor is None and self.updates <= 3:
            found: Any = next((each for each in gc.get_objects() if type(each) is Monitor), None)
            self._monitor = found
        return self._monitor

    def _write(self, folder: Path) -> None:
        if not self.updates:  # it may be the program's launcher
            return
        digest = hashlib.sha256()
        for tensor in [*self._weights, *(getattr(*place, None) for place in self._buffers)]:
            if tensor is not None and not tensor.is_meta:
                own = getattr(tensor, "_local_tensor", tensor)
                digest.update(own.detach().reshape(-1).view(torch.uint8).numpy().tobytes())
        found = {
            "updates": self.updates,
            "hash": digest.hexdigest(),
            "guarded": len(self._changed),
            "changed": [step for step, is_changed in self._changed.items() if is_changed],
        }
        (folder / f"rank-{self._rank}.json").write_text(json.dumps(found))
