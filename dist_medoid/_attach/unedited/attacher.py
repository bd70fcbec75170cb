"""Attaching to a model that has been found, with the command's options, and saying so."""

import sys
import weakref
from multiprocessing.util import Finalize
from typing import Any, NoReturn

import torch.distributed as dist
from torch import nn
from torch.amp import GradScaler

from ..._adapters.refusals import bare_reason, describe
from ..._config import Config
from ..._exchanges.coordinator import is_lost_rank
from ..._inject import Injection, Note
from ..._monitor.monitor import Monitor, close_if_alive
from ..._rules.names import describe_rule, warn_if_unprotected
from ..._text import inert
from ..choice import open_model

ONE_PROCESS = "one process has no other to compare its gradient with"


class Attacher:
    """It keeps nothing of the job's alive."""

    def __init__(self, injection: Injection) -> None:
        self._injection, self.options = injection, injection.options
        self.watch_only: bool = self.options["watch_only"]
        self.scalers: list[weakref.ref[GradScaler]] = []
        self._monitors: list[weakref.ref[Monitor]] = []
        self._said: set[str] = set()

    @property
    def monitors(self) -> list[Monitor]:
        return [monitor for ref in self._monitors if (monitor := ref()) is not None]

    def attach(self, model: nn.Module, how: str, steps: int = 0) -> Monitor | None:
        """A collective. The job has taken so many `steps` without us."""
        try:
            stepper = open_model(model, self._config_for, watch_only=self.watch_only)
        except Exception as error:  # a refusal is raised on all ranks together
            self.decline(describe(model), reason_for(error))
            return None
        monitor, config, ranks = stepper.monitor, stepper.config, stepper.wire.size
        monitor.progress.steps, how = steps, f"{how}, from step {steps + 1:,}" if steps else how
        self._monitors.append(weakref.ref(monitor))
        Finalize(None, close_if_alive, self._monitors[-1:], exitpriority=0)  # a fork has no atexit
        what = f"applying {describe_rule(config.rule)} to" if config.protects else "watching"
        on = ", ".join(each.name for each in monitor.checks.on) or "none"
        off = ", ".join(name for name, why in monitor.checks.off.items() if why) or "none"
        scaler = ", with its GradScaler" if config.scales_loss else ""
        text = f"{what} {describe(model)} {how}, on {ranks} rank(s){scaler}. On: {on}. Off: {off}."
        self.say("attached", text)
        if monitor.policy.speaks and ranks > 1:
            warn_if_unprotected(config.rule, stepper.layout.chunks)
        return monitor

    def detach(self, monitor: Monitor, reason: str) -> None:
        self._monitors.remove(weakref.ref(monitor))
        monitor.detach(reason)

    def decline(self, what: str, reason: str, *, speaks: bool | None = None) -> None:
        """A job that was to be watched goes on. One that was to be protected does not."""
        if not self.watch_only:
            self._stop(what, reason)
        self.say("unwatched", f"not watching {what}: {reason}.", speaks=speaks)

    def say(self, note: Note, text: str, *, speaks: bool | None = None) -> None:
        """By default, the first rank `speaks`."""
        self._injection.leave(note, text)
        is_first = not dist.is_initialized() or dist.get_rank() == 0
        if (is_first if speaks is None else speaks) and text not in self._said:
            self._said.add(text)
            print(inert(f"dist-medoid: {text}"), file=sys.stderr, flush=True)

    def _stop(self, what: str, reason: str) -> NoReturn:
        """Not an `Exception`, which a loop that skips bad batches would swallow."""
        text = f"can't apply {self.options['rule']} to {what}: {reason}."
        # On each rank, since a launcher ends the others as soon as one has exited.
        self.say("stopped", f"{text} Without --rule, the job is only watched.", speaks=True)
        raise SystemExit(2)

    def _config_for(self, ranks: int) -> Config:
        scalers = [s for ref in self.scalers if (s := ref()) is not None and s.is_enabled()]
        if ranks == 1 and not self.watch_only:
            raise ValueError(ONE_PROCESS)
        if len(scalers) > 1 and not self.watch_only:
            raise ValueError("the job has several GradScalers, so call dist_medoid.attach in it")
        options: dict[str, Any] = self.options | {"chunks": self.options["chunks"] or ranks}
        return Config(**options, scaler=scalers[-1] if scalers else None)


def reason_for(error: Exception) -> str:
    if is_lost_rank(error):
        raise error
    kind = "" if isinstance(error, TypeError | ValueError) else f"{type(error).__name__}: "
    return kind + bare_reason(error).rstrip(".")
