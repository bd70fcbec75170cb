"""The user's view of the steps."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor
from torch.utils.hooks import RemovableHandle

from .._incident import Incident
from .._model.hooks import is_replaying
from .._monitor.health import ChunkHealth
from .._monitor.monitor import Monitor
from .._monitor.step import Step


class Handle:
    """What `attach` returns.

    Under a guard on a GPU, reading `last`, `health`, `incidents` or `state_dict()` waits for the
    last step.
    """

    __module__ = "dist_medoid"

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor

    @property
    def last(self) -> Step | None:
        """The last `Step`, or None before the first."""
        return self._monitor.last

    @last.setter
    def last(self, step: Step | None) -> None:
        self._monitor.last = step

    @property
    def health(self) -> list[ChunkHealth]:
        """For each chunk (by default, each rank): where it is computed, and how it has fared."""
        return self._monitor.health.chunks

    @property
    def incidents(self) -> list[Incident]:
        """The latest 1,000, oldest first."""
        return self._monitor.incidents

    @property
    def coverage(self) -> dict[str, str]:
        """A sentence for each check: that it is on and how often it has run, or why it is off."""
        self._monitor.poll()
        return self._monitor.coverage()

    @property
    def tail_index(self) -> float | None:
        """How heavy-tailed the gradient noise is. Below 2, its variance is infinite.

        None until there are 1,000 norms of chunks, and under the mean, which measures none.
        """
        tail = self._monitor.tail_index
        return None if tail is None else tail.estimate

    @property
    def tail_index_interval(self) -> tuple[float, float] | None:
        """The 95% interval of `tail_index`."""
        tail = self._monitor.tail_index
        return None if tail is None else tail.interval

    def name_samples(self, names: Sequence[int | str] | Tensor) -> None:
        """Name the samples of the coming forward, so that an incident can name them too.

        Args:
            names: An index or a string for each row of the batch.
        """
        is_flat = names.ndim == 1 if hasattr(names, "ndim") else isinstance(names, Sequence)
        if isinstance(names, str | bytes) or not is_flat:
            raise TypeError(
                f"name_samples takes an index or a string for each row, not {names!r:.80}"
            )
        if not is_replaying():
            self._monitor.recorder.names = (
                names.clone() if isinstance(names, Tensor) else list(names)
            )

    @property
    def vouched_step(self) -> int:
        """The last step after which every device passed an audit, or 0 if there is none."""
        return self._monitor.policy.devices.history.vouched_step

    def register_incident_hook(self, hook: Callable[[Incident], object]) -> RemovableHandle:
        """Call `hook` with each new incident that this rank knows of, as for an alert.

        It runs inside a step, or for a stall on another thread, so it must start no collective.
        An error that it raises becomes a warning.

        Args:
            hook: A function of one `Incident`. Most come on every rank, so register it on one.

        Returns:
            An object whose `remove()` takes the hook off again.
        """
        if not callable(hook):
            raise TypeError(f"an incident hook must be a function, not {hook!r:.80}")
        return self._monitor.user_hooks.register(hook)

    def close(self) -> None:
        """End the watching: write out the folder, and stop our thread. It runs by itself at exit.

        It is no collective. If training goes on, so does the rule, and the checks stop on all
        ranks a step later.
        """
        self._monitor.close()

    def metrics(self) -> dict[str, float]:
        """Figures for any logger. It never waits, so on a GPU they may be one step old."""
        return self._monitor.metrics()

    @property
    def steps(self) -> int:
        """How many steps have been aggregated."""
        return self._monitor.progress.steps

    @steps.setter
    def steps(self, steps: int) -> None:
        self._monitor.progress.steps = steps

    @property
    def exchange(self) -> str:
        """The exchange in use, with `auto` resolved."""
        return self._monitor.exchange

    def state_dict(self) -> dict[str, Any]:
        """The step count, health and a guard's history, in plain types; the same on every rank.

        Centered clipping adds a tensor for each parameter, sharded as that parameter is.
        """
        return self._monitor.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Carry on from `state_dict()`, on any number of ranks. Call it on every rank.

        Args:
            state: What `state_dict()` returned, in this release or an earlier one.
        """
        self._monitor.load_state_dict(state)
