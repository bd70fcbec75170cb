"""Running a kept batch through the model again, to audit the devices or to explain an incident.

`Replays` is the one way in. It is built only when `audit_every` is set.
"""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import torch

from .._exchanges.coordinator import CheckError, Coordinator
from .._model.batches.recorder import BatchRecorder
from .._model.info import ModelInfo, Place
from .._model.tensors import local
from . import checkpoints
from .explain import ChunkCase, Explainer, Explanation
from .replay_comparison import ComparisonResult, OpMismatch, ReplayComparison
from .replayer import Replayer
from .trace_diff import PathSplit
from .tracer import Site, Tracer

__all__ = [
    "ChunkCase",
    "ComparisonResult",
    "Explanation",
    "OpMismatch",
    "PathSplit",
    "Replays",
    "Site",
    "checkpoints",
]


class Replays(Explainer):
    """Each method is a collective, and raises `CheckError` on all ranks if it can't be done."""

    def __init__(
        self,
        model: ModelInfo,
        recorder: BatchRecorder,
        coordinator: Coordinator,
        places: Sequence[Place],
        *,
        keeps_proofs: bool,
    ) -> None:
        comparison = ReplayComparison(coordinator, keeps_proofs=keeps_proofs)
        replayer = Replayer(model, recorder, coordinator)
        super().__init__(replayer, comparison, recorder, coordinator, places)
        self._model = model

    def audit(self, source: int, faulty: Collection[int]) -> tuple[ComparisonResult, bool]:
        """Have all ranks replay that rank's batch. Also says whether their weights differed."""
        replayer = self._replayer
        if all(self._coordinator.gather(self._has_nan)):  # all would agree, and prove nothing
            raise CheckError("the weights hold NaN")
        with replayer.borrowing(source, 0, seeded=True) as batch:

            def run(**options: Any) -> Tracer:
                replayer.run(batch, tracer := Tracer(replayer.device, **options), measures=False)
                return tracer

            return self._comparison.run(run, faulty), replayer.has_met_other_weights

    def repeat_own(self, turn: int, before: Callable[[], None]) -> bool:
        """Replay this rank's own batch. Says whether its backward drew random numbers."""
        return self._replayer.run(turn, measures=False, before=before).draws_in_backward

    def _has_nan(self) -> bool:
        weights = [w for w in self._model.weights().values() if w.requires_grad]
        largest = [w.amax() for w in map(local, weights) if w.is_floating_point() and w.numel()]
        return bool(largest and torch.stack([each.isnan() for each in largest]).any())
