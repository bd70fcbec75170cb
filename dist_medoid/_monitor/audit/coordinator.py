"""Running replays on all ranks, at the first rank's word.

That rank alone reads the traces and decides what to replay next, so the ranks can't part ways.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from ..._exchanges.objects import broadcast_object, objects_everywhere, objects_on_root
from ..._exchanges.wire import Wire
from .traces import Trace

T = TypeVar("T")


class ReplayError(Exception):
    """Why a batch can't be replayed. It `lasts` if no later one is worth a try."""

    def __init__(self, reason: str, lasts: bool = True) -> None:
        super().__init__(reason, lasts)
        self.reason, self.lasts = reason, lasts


@dataclass(frozen=True)
class Task:
    """One replay of the last batch that rank `source` had in `turn`."""

    source: int
    turn: int = 0
    seeded: bool = False  # its last forward alone, with a made-up gradient in place of the loss's
    fine: bool = False  # probe every tensor, and not only those of modules with parameters
    rows: range | None = None  # mask the loss's gradient in all others


Ask = Callable[[Sequence[Task]], list[Trace]]  # a task for each rank


class Replayer(Protocol):
    """The front door's part. No method starts a collective, but for FSDP's own in `run`."""

    def fingerprints(self) -> list[int]:
        """Of the model's buffers."""

    def export(self, task: Task, fingerprints: Sequence[list[int]]) -> bytes:
        """This rank's batch, with the buffers in which the ranks differ."""

    def run(self, task: Task, shipment: bytes | None, *, is_own: bool) -> Trace:
        """The last `shipment` stands until the next. Leaves the model as it found it."""


@dataclass(frozen=True)
class _Done:
    outcome: Any


class Bench:
    def __init__(self, wire: Wire, replayer: Replayer) -> None:
        self._wire, self._replayer = wire, replayer
        self._shipped: Task | None = None

    def conduct(self, inquiry: Callable[[Ask], T]) -> T:
        """A collective. The first rank runs `inquiry`, and all get its result or a ReplayError."""
        if self._wire.rank == 0:
            try:
                order: Any = _Done(inquiry(self._ask))
            except ReplayError as error:
                order = _Done(error.with_traceback(None))
            broadcast_object(self._wire, order, 0)
        else:
            while not isinstance(order := broadcast_object(self._wire, None, 0), _Done):
                self._carry_out(order)
        if isinstance(order.outcome, ReplayError):
            raise order.outcome
        result: T = order.outcome
        return result

    def _ask(self, tasks: Sequence[Task]) -> list[Trace]:
        results = self._carry_out(broadcast_object(self._wire, tasks, 0))
        if errors := [result for result in results if isinstance(result, ReplayError)]:
            raise max(errors, key=lambda error: error.lasts)
        return [result for result in results if isinstance(result, Trace)]

    def _carry_out(self, tasks: Sequence[Task]) -> list[Trace | ReplayError]:
        wire, task = self._wire, tasks[self._wire.rank]
        is_own = all(each.source == rank for rank, each in enumerate(tasks))
        shipments = [] if is_own else self._ship(Task(task.source, task.turn, task.seeded))
        if shipments and isinstance(shipments[0], ReplayError):
            return [shipments[0]]

        def run() -> Trace:  # handed over, so that the bytes are freed before the model runs
            return self._replayer.run(task, shipments.pop() if shipments else None, is_own=is_own)

        return objects_on_root(wire, self._attempt(run))

    def _ship(self, task: Task) -> list[Any]:
        if task == self._shipped:
            return []
        wire, replayer, self._shipped = self._wire, self._replayer, task
        fingerprints = objects_everywhere(wire, self._attempt(replayer.fingerprints))
        if errors := [found for found in fingerprints if isinstance(found, ReplayError)]:
            return errors
        known = [found for found in fingerprints if isinstance(found, list)]
        is_source = wire.rank == task.source
        own = self._attempt(lambda: replayer.export(task, known)) if is_source else None
        return [broadcast_object(wire, own, task.source)]

    def _attempt(self, action: Callable[[], T]) -> T | ReplayError:
        """A failure on one rank is told to the others, which would otherwise wait for ever."""
        try:
            return action()
        except ReplayError as error:
            return ReplayError(error.reason, error.lasts)
        except Exception as error:  # the user's model may raise anything
            cause = next(iter(str(error).splitlines()), "")
            return ReplayError(f"on rank {self._wire.rank}, {type(error).__name__}: {cause}")
