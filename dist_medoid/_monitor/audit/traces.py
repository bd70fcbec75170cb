"""What one replay leaves behind, and how far apart the ranks' replays of one batch are."""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ..health.evidence import Floats

CELLS = 32  # in a probe's sketch
ROOM = 5  # a rank is odd at this many times the majority's distance from the medoid
_MOST_CANDIDATES = 15  # for the medoid, so that the work grows with the ranks and not their square
_LEAST_SCALE = 0.03  # of the usual probe's: a value that is zero but for rounding has no scale

Stage = Literal["inputs", "between", "forward", "loss", "backward", "weights"]


class Probe(NamedTuple):
    """A tensor on the way through the model.

    `between` is what a module works out itself and hands to another, `forward` a module's output,
    `loss` the gradient at the model's outputs, and `weights` a parameter's gradient.
    """

    stage: Stage
    name: str  # a module's, or for `weights` a parameter's
    occurrence: int = 0

    @property
    def layer(self) -> str:
        return self.name.rpartition(".")[0] if self.stage == "weights" else self.name


@dataclass(frozen=True)
class Trace:
    probes: tuple[Probe, ...]  # in the order in which they came
    sketches: Floats  # (probes, CELLS)
    floor: float  # a smaller relative difference may be rounding, at this precision
    hardware: str  # only like devices round alike, and draw the same random numbers
    rows: int = 0  # in the batch; 0 if they can't be told apart
    repeats: bool = True  # whether the outputs were near those of the real forward
    first_non_finite: tuple[str, tuple[int, ...]] | None = None  # a layer, and the rows
    has_non_finite_inputs: bool = False

    def gradient_norms(self) -> dict[str, float]:
        """For each parameter, in backward's order. NaN counts as infinite."""
        norms = np.nan_to_num(_norms(self.sketches), nan=np.inf, posinf=np.inf)
        pairs = zip(self.probes, norms.tolist(), strict=True)
        return {probe.name: norm for probe, norm in pairs if probe.stage == "weights"}

    def gradient_norm(self, parameters: Collection[str]) -> float:
        norms = self.gradient_norms()
        return float(np.hypot.reduce([0, *(norms.get(name, 0) for name in parameters)]))


class Comparison:
    """Replays of one batch on like devices. All distances are relative, and for each probe."""

    def __init__(self, traces: Sequence[Trace]) -> None:
        ((self.probes, _),) = Counter(trace.probes for trace in traces).most_common(1)
        self.floor = max(trace.floor for trace in traces)
        self._sketches = np.stack([self._aligned(trace) for trace in traces])
        self._scales = _scales(self.probes, self._sketches)
        usual = self._sketches[[trace.probes == self.probes for trace in traces]]
        some = usual[:: -(-len(usual) // _MOST_CANDIDATES)]
        medoid = min(some, key=lambda one: np.minimum(self._gaps(some, one), 1).sum())
        comparable = np.stack([self._comparable(trace) for trace in traces])
        self.gaps = np.where(comparable, self._gaps(self._sketches, medoid), 0)  # (ranks, probes)
        self.spread: Floats = np.sort(self.gaps, axis=0)[len(traces) // 2]  # holds a majority

    def odd(self, floor_share: float = 1) -> dict[int, dict[Probe, float]]:
        """The ranks that are far from the medoid, with where and how far, in the probes' order."""
        is_odd = self.gaps > np.maximum(ROOM * self.spread, floor_share * self.floor)
        found: dict[int, dict[Probe, float]] = defaultdict(dict)
        for rank, index in zip(*is_odd.nonzero(), strict=True):
            found[int(rank)][self.probes[index]] = float(self.gaps[rank, index])
        return dict(found)

    def changes(self, again: Sequence[Trace]) -> Floats:
        """How far each rank is from its own other replay."""
        return self._gaps(self._sketches, np.stack([self._aligned(trace) for trace in again]))

    def _comparable(self, trace: Trace) -> list[bool]:
        """Not where it ran other operations, as for a hook of its own. No device causes that."""
        if trace.probes == self.probes:
            return [True] * len(self.probes)
        usual, own = (Counter(probe[:2] for probe in some) for some in (self.probes, trace.probes))
        return [own[probe[:2]] == usual[probe[:2]] for probe in self.probes]

    def _aligned(self, trace: Trace) -> Floats:
        if trace.probes == self.probes:
            return trace.sketches
        own = dict(zip(trace.probes, trace.sketches, strict=True))
        return np.stack([own.get(probe, np.full(CELLS, np.nan)) for probe in self.probes])

    def _gaps(self, these: Floats, those: Floats) -> Floats:
        """Two values that are not finite count as equal."""
        are_finite = [np.isfinite(values).all(-1) for values in (these, those)]
        with np.errstate(invalid="ignore", over="ignore"):
            gaps = np.where(are_finite[0] & are_finite[1], _norms(these - those) / self._scales, 0)
        return np.where(are_finite[0] == are_finite[1], gaps, np.inf)


def _norms(sketches: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return np.asarray(np.linalg.norm(sketches, axis=-1))


def _scales(probes: Sequence[Probe], sketches: Floats) -> Floats:
    norms = np.sort(_norms(sketches), axis=0)[(len(sketches) - 1) // 2]
    norms[~np.isfinite(norms)] = 0
    stages = np.array([probe.stage for probe in probes])
    for stage in set(stages):
        if len(usual := norms[(stages == stage) & (norms > 0)]):
            least = _LEAST_SCALE * np.median(usual)
            norms[stages == stage] = np.maximum(norms[stages == stage], least)
    return np.asarray(np.maximum(norms, np.finfo(np.float32).tiny))
