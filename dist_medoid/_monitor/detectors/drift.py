"""Acting on the replica checks, as `on_drift` says."""

import warnings
from collections.abc import Callable, Sequence

from ..._config import Options
from ..._exchanges.wire import Wire
from ..incidents.incident import Incident
from ..replicas.drift import Drift, DriftError, DriftWarning, Replicas
from ..subject import Subject, layer_of
from .unreduced import USUAL_CAUSES, Optimizers

_MOST_NAMED = 4
_ADVICE = (
    "A large difference points at code that treats ranks differently, such as a learning rate or "
    "a skipped step, and one or two values at the device's memory. Unlike GPUs may differ in the "
    "last bits. If the ranks differ by design, on_drift='ignore' ends this message."
)


class Drifting:
    def __init__(
        self,
        options: Options,
        subject: Subject,
        wire: Wire,
        tell: Callable[[Incident], None],
        *,
        speaks: bool,
    ) -> None:
        self._action = options.drift_action if wire.size > 1 else "ignore"
        self._tell, self._speaks = tell, speaks
        self._replicas = Replicas(subject, wire) if subject.replicas.size > 1 else None
        self._optimizers = Optimizers(subject, self._on_unreduced) if self.is_on else None
        self._steps, self._may_look = 0, False
        self._known: set[int] = set()  # ranks that differ, and have been looked into
        self._told: set[object] = set()
        self._error: DriftError | None = None

    @property
    def is_on(self) -> bool:
        return self._action != "ignore"

    def end_step(self, steps: int, *, joinable: bool) -> None:
        # Under Join, a rank that has run out of data stops stepping.
        self._steps, self._may_look = steps, self.is_on and not joinable
        if self._optimizers is not None:
            self._optimizers.reductions += 1

    def report(self) -> None:
        """A collective."""
        if self._replicas is not None and self._may_look:
            odd = self._replicas.glance(self._steps)
            if odd - self._known and self.compare() and self._action == "warn":
                self._known |= odd
        error, self._error = self._error, None
        if error is not None:
            raise error

    def compare(self) -> bool:
        """A collective. Whether any weights differ, which is then acted on."""
        if self._replicas is None:
            return False
        repairs = self._action == "repair" and self._optimizers
        drifts = self._replicas.compare(repairs.seen if repairs else None)
        if drifts and self.is_on:
            self._act_on(drifts)
        return bool(drifts)

    def _act_on(self, drifts: Sequence[Drift]) -> None:
        decided = [drift for drift in drifts if drift.other is None]
        drifts = decided or drifts[:1]
        is_news = not self._told.issuperset(drift.place for drift in drifts)
        if not is_news and self._action == "warn":
            return
        self._told.update(drift.place for drift in drifts)
        incidents = list(map(self._incident, drifts))
        for incident in incidents:
            self._tell(incident)
        more = [f"{len(drifts) - _MOST_NAMED} more ranks differ."] * (len(drifts) > _MOST_NAMED)
        message = "\n".join([*map(str, incidents[:_MOST_NAMED]), *more, _ADVICE])
        if self._action == "raise":
            self._error = DriftError(message)
        elif is_news and self._speaks:
            warnings.warn(message, DriftWarning, stacklevel=1)

    def _incident(self, drift: Drift) -> Incident:
        step, layer = self._steps, layer_of([drift.parameter])
        if drift.other is None:
            action = "Repaired from the majority." * drift.repaired
            return Incident(step, "drift", *drift.place, layer, _seen=str(drift), _action=action)
        action = "No majority says which is right"
        action += ", so there is nothing to repair from." if self._action == "repair" else "."
        seen = "rank {} on {}: ".format(*drift.place) + str(drift)
        return Incident(step, "drift", None, None, layer, _seen=seen, _action=action)

    def _on_unreduced(self) -> None:
        """On each rank that sees it, since the others may be waiting in a reduction."""
        seen = "the optimizer stepped on gradients that were not reduced over the ranks"
        if is_news := seen not in self._told:
            self._told.add(seen)
            self._tell(Incident(self._steps, "drift", None, None, _seen=seen))
        if self._action == "raise":
            raise DriftError(f"{seen}. {USUAL_CAUSES}")
        if is_news:
            warnings.warn(f"{seen}. {USUAL_CAUSES}", DriftWarning, stacklevel=1)
