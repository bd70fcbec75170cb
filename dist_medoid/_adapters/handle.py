"""The user's view of the steps."""

from typing import Any

from .._monitor.health import ChunkHealth
from .._monitor.incidents.incident import Incident
from .._monitor.outcome import Step
from .._reducers.stepper import Stepper


class Handle:
    """What `attach` returns.

    Under a guard on a GPU, reading `last`, `health`, `incidents` or `state_dict()` waits for the
    last step.
    """

    def __init__(self, stepper: Stepper) -> None:
        self._stepper = stepper

    @property
    def last(self) -> Step | None:
        """The last `Step`, or None before the first."""
        return self._stepper.last

    @last.setter
    def last(self, step: Step | None) -> None:
        self._stepper.last = step

    @property
    def health(self) -> list[ChunkHealth]:
        """For each chunk (by default, each rank): where it is computed, and how it has fared."""
        return self._stepper.health.chunks

    @property
    def incidents(self) -> list[Incident]:
        """The latest 1,000, oldest first. A replay gives one its cause at the next forward."""
        return self._stepper.incidents

    def metrics(self) -> dict[str, float]:
        """Figures for any logger. It never waits, so on a GPU they may be one step old."""
        self._stepper.poll()
        return self._stepper.watch.metrics()

    @property
    def steps(self) -> int:
        """How many steps have been aggregated."""
        return self._stepper.steps

    @steps.setter
    def steps(self, steps: int) -> None:
        self._stepper.steps = steps

    @property
    def exchange(self) -> str:
        """The exchange in use, with `auto` resolved."""
        return self._stepper.exchange

    def state_dict(self) -> dict[str, Any]:
        """The step count, health and a guard's history, in plain types; the same on every rank.

        Centered clipping adds a tensor for each parameter, sharded as that parameter is.
        """
        return self._stepper.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Carry on from `state_dict()`, on any number of ranks. Call it on every rank."""
        self._stepper.load_state_dict(state)
