"""A forward whose outputs were not finite, and that no backward followed.

Many loops stop there, or skip the batch. No gradient shows it, so each rank speaks for itself:
when its next step ends, when its incidents are read, or as it exits. As it exits, it also tells of
one whose backward has run, if the job stopped before the ranks could compare that gradient.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch

from ..._exchanges.wire import Download
from ..._incident import Incident
from ..._model.batches.recorder import Forward, batch_of
from ..._model.calls import ForwardCall
from ..._model.hooks import uncompiled
from ..._model.tensors import plain_view, tensors_in
from ..context import JobContext, RankContext
from ..findings import Pending, Publication
from .base import Detector, Probe

_MOST_WAITING = 4


@dataclass(eq=False)
class _Unsettled:
    """A forward whose outputs have not yet been cleared."""

    step: int
    largest: Download  # of its outputs. NaN shows in it, and a mask's -inf does not
    recorded: Forward | None
    is_reached: bool = False

    def is_bad(self) -> bool:
        return not float(self.largest()[0]) < math.inf

    def is_known_good(self) -> bool:
        return self.largest.is_done() and not self.is_bad()

    @uncompiled
    def on_gradient(self, _gradients: object) -> None:
        self.is_reached = True


class OutputProbe(Probe):
    def __init__(self, job: JobContext, rank: RankContext) -> None:
        super().__init__(job, rank)
        self._waiting: deque[_Unsettled] = deque(maxlen=_MOST_WAITING)
        self._pending: _Unsettled | None = None

    def coverage(self, steps: int) -> str:
        return self.describe_runs(steps, "forward")

    def after_forward(self, call: ForwardCall, outputs: object) -> None:
        live = [t for t in tensors_in(outputs) if t.grad_fn is not None and t.numel()]
        live = [t for t in live if t.is_floating_point() and t.itemsize > 1]
        live = [loss for loss in live if loss.dim() == 0] or live[:1]
        if not (values := [view.detach() for t in live if (view := plain_view(t)) is not None]):
            return
        self.runs += 1
        largest = Download((values[0] if len(values) == 1 else torch.stack(values)).amax())
        waiting = _Unsettled(self.rank.progress.steps + 1, largest, self.rank.recorder.newest())
        self._drop(lambda earlier: earlier.is_reached and earlier.is_known_good())
        self._waiting.append(waiting)
        for node in {output.grad_fn for output in live if output.grad_fn is not None}:
            node.register_prehook(waiting.on_gradient)
        self._note_pending()

    def before_forward(self, call: ForwardCall) -> None:
        self._note_pending()

    def figures(self) -> tuple[()]:
        """It has none. But the step's own gradient now speaks for the forwards that it reached."""
        self._drop(lambda waiting: waiting.is_reached)
        return ()

    def after_step(self) -> None:
        while self._waiting and self._waiting[0].largest.is_done():
            self._tell(self._waiting.popleft())

    def flush(self) -> None:
        for waiting in [waiting for waiting in self._waiting if not waiting.is_reached]:
            self._waiting.remove(waiting)
            self._tell(waiting)

    def close(self) -> None:
        while self._waiting:
            self._tell(self._waiting.popleft())

    def _note_pending(self) -> None:
        """A launcher may end this rank before it can exit."""
        last = self._waiting[-1] if self._waiting and self._pending is None else None
        if last is not None and last.largest.is_done() and last.is_bad():
            self._pending = last
            self.rank.emit(Pending(self._describe(last)))

    def _drop(self, is_settled: Callable[[_Unsettled], bool]) -> None:
        for waiting in list(filter(is_settled, self._waiting)):
            self._waiting.remove(waiting)
        if self._pending not in self._waiting:
            self._clear_pending()

    def _clear_pending(self) -> None:
        if self._pending is not None:
            self._pending = None
            self.rank.emit(Pending(None))

    def _tell(self, waiting: _Unsettled) -> None:
        if waiting.is_bad():
            self._clear_pending()
            self.rank.emit(self._describe(waiting))

    def _describe(self, waiting: _Unsettled) -> Publication:
        forward = waiting.recorded
        is_in_inputs, rows = _spoiled_rows(forward) if forward else (False, ())
        missing = "step" if waiting.is_reached else "backward"
        incident = Incident(
            waiting.step,
            "non-finite",
            *self.rank.model.place,
            cause="data" if is_in_inputs else "unknown",
            rows=rows,
            samples=forward.samples(rows) if forward else (),
            _seen=f"the model's output was not finite, and no {missing} followed",
        )
        batch = partial(batch_of, [forward]) if forward else None
        return Publication(incident, is_local=True, batch=batch)


def _spoiled_rows(forward: Forward) -> tuple[bool, tuple[int, ...]]:
    """Whether its inputs had a NaN, and in which rows."""
    inputs = [] if forward.inputs is None else tensors_in(forward.inputs.build())
    spoiled = [~(t < math.inf) for t in inputs if t.is_floating_point()]
    spoiled, count = [flags for flags in spoiled if flags.any()], forward.rows.count
    by_row = [f.reshape(count, -1).any(1) for f in spoiled if forward.rows.run_through(f)]
    rows = {row for flags in by_row for row in flags.nonzero().flatten().tolist()}
    return bool(spoiled), tuple(sorted(rows)) if 2 * len(rows) <= count else ()


FORWARDS = Detector("forwards", "outputs that are not finite and get no backward", OutputProbe)
