"""A spike or a NaN on most ranks at once. It is one incident, however long it lasts.

Behind normalization and cross-entropy, the gradient keeps its size while the weights blow up. So
their growth counts as a spike too.
"""

import math
import statistics
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from operator import attrgetter

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from ..._exchanges.coordinator import CheckError
from ..._incident import Incident, Kind
from ..._kernels.arithmetic import flat_view
from ..._kernels.windows import median
from ..._model.info import layer_of
from ..._model.tensors import local
from ..._replay import Explanation
from ..._text import list_rows, times
from ..context import JobContext, RankContext
from ..findings import Amendment, Finding, Lead, MostRanksHit
from ..step import Step
from .base import Analysis, Detector, Probe, ReplayingFollowUp, StepReport

_SPIKE, _RAISED = 8, 3  # times the usual norm; and over the largest of late, and of those told
_USUAL_STEPS, _RECENT_STEPS, _REMEMBERED_STEPS = 50, 10, 1000
_MOST_SKIPS = 18  # which take a GradScaler's first scale below 1
_LARGE_UPDATE, _MOVED, _GROWN = 5, 2, 3
_SAMPLED_WEIGHTS, _SAMPLE = 8, 512
_MOST_REPLAYED = 8


@dataclass(frozen=True)
class _Point:
    """One step, over all ranks."""

    number: int
    norm: float  # the median; inf if most were not finite
    error: float
    outputs: float  # their square
    update: float  # the norm of the one before this step, in a sample of the weights
    rate: float  # the learning rate of that update
    scale: float
    least: float = 0  # of the norms
    high: float = 0  # what an eighth of the chunks reach, among those that no guard limited
    sizes: tuple[float, ...] = ()  # the norm of each sampled weight
    strays: tuple[int, ...] = ()  # the chunks that were out of line


@dataclass
class _Episode:
    """A divergence that has not ended."""

    usual: float
    was_finite: bool
    calm: int = 0  # steps on end
    finite: int = 0


@dataclass(frozen=True)
class _Onset(Lead):
    """The start of a divergence, with what the figures say of its cause."""

    check = "divergence"
    incident: Incident
    step: int | None  # whose weights a replay needs; None if they have not changed since
    of_weights: str  # a sentence, if the update before it is to blame
    watched: str  # the ranks whose gradients were out of line, and were let through, before that
    usual_share: float  # the usual norm over this one; 0 just after a resume
    is_in_loss: bool

    def unconfirmed(self) -> Iterable[Finding]:
        return [self.explained(Explanation(), None)]

    def explained(self, found: Explanation, chunk: int | None) -> Incident:
        """`chunk` is the one whose batch is worth keeping."""
        if self.of_weights and found.cause != "weights":
            sentence = f"{found.sentence} {self.of_weights}".strip()
            found, chunk = Explanation("weights", layer=found.layer, sentence=sentence), None
        if found.cause == "weights" and self.watched:
            text = (
                f"It follows the gradient of {self.watched} a step before, which was only watched."
            )
            found = Explanation(sentence=text)
        return replace(
            self.incident,
            layer=self.incident.layer if found.layer is None else found.layer,
            cause=found.cause,
            rows=found.rows,
            samples=found.samples,
            _action=found.sentence,
            _source=chunk,
        )


class UpdateProbe(Probe):
    """Its figures: the squares of the last update and of the outputs, the rate, and some norms."""

    def __init__(self, job: JobContext, rank: RankContext) -> None:
        super().__init__(job, rank)
        self._sampled: list[str] = []
        self._rates: dict[int, float] = {}

    def reset(self) -> None:
        self._sample: Tensor | None = None

    def after_optimizer_step(self, optimizer: Optimizer) -> None:
        rates = [g["lr"] for g in optimizer.param_groups if isinstance(g.get("lr"), float)]
        self._rates[id(optimizer)] = max(rates, default=0)

    def figures(self) -> Tensor:
        weights, device = self.rank.model.weights(), self.rank.device
        if not self._sampled:
            names = [n for n, w in weights.items() if w.requires_grad and w.is_floating_point()]
            # Biases start at zero, and so does every other matrix of LoRA: hence an odd stride.
            names = [name for name in names if weights[name].dim() > 1] or names
            self._sampled = names[:: -(-len(names) // _SAMPLED_WEIGHTS) | 1] or [*weights][:1]
        parts = [flat_view(local(weights[name]))[:_SAMPLE] for name in self._sampled]
        before, self._sample = (
            self._sample,
            torch.cat(parts).to(device, torch.float64, non_blocking=True),
        )
        update = torch.dist(self._sample, self._sample if before is None else before).square()
        outputs = self.rank.recorder.output_square()
        rate, self._rates = max(self._rates.values(), default=math.nan), {}
        figures = torch.full((3,), rate, dtype=torch.float64, device=device)
        figures[0] = update
        figures[1] = outputs if outputs is not None else update * math.nan
        lengths = [*map(len, parts), *[0] * (_SAMPLED_WEIGHTS - len(parts))]
        return torch.cat([figures, torch.stack(torch._foreach_norm(self._sample.split(lengths)))])


class DivergenceAnalysis(Analysis):
    def reset(self) -> None:
        self._past: deque[_Point] = deque(maxlen=_USUAL_STEPS + _RECENT_STEPS)
        self._norms = np.zeros(_REMEMBERED_STEPS)
        self._count, self._skips, self._told = 0, 0, (0, 0.0)  # a step, and a peak
        self._episode: _Episode | None = None

    def metrics(self) -> dict[str, float]:
        return {"diverging": self._episode is not None}

    def update(self, report: StepReport) -> Iterable[Finding]:
        self.runs += 1
        step, point = report.step, _point_of(report)
        is_shared = 2 * len(point.strays) > len(step.norms) > 1
        is_overflow = point.scale and step.discarded
        self._skips = self._skips + 1 if is_overflow else 0
        if self._episode is not None:
            yield from self._follow(self._episode, point)
        elif is_overflow:
            if self._skips >= _MOST_SKIPS and (point.scale <= 1 or self._count):
                yield self._begin("non-finite", step, point)
        elif math.isinf(point.norm) and len(step.norms) > 1:
            yield self._begin("non-finite", step, point)
        elif math.isfinite(point.norm) and self._is_spike(point, is_shared=is_shared):
            yield self._begin("spike", step, point)
        elif growth := self._runaway(point):
            yield self._begin_runaway(point, *growth)
        self._remember(point)
        if is_shared or (self._episode is not None and not self._episode.calm):
            yield MostRanksHit()

    def _usual(self) -> _Point:
        points = [p for p in islice(self._past, max(len(self._past) - 3, 1)) if p.norm < math.inf]

        def usual(name: str) -> float:
            values = [value for p in points if 0 < (value := getattr(p, name)) < math.inf]
            return statistics.median(values) if values else 0

        norm, error, outputs, update = map(usual, ("norm", "error", "outputs", "update"))
        return _Point(0, norm, error, outputs, update, usual("rate"), usual("scale"))

    def _is_spike(self, point: _Point, *, is_shared: bool) -> bool:
        """A periodic penalty, or a jump that lasts, is told of once."""
        step, peak = self._told
        if point.number - step < _REMEMBERED_STEPS and point.norm < _RAISED * peak:
            if point.norm > peak / _RAISED:
                self._told = point.number, peak
            return False
        if is_shared:  # a guard has changed the step
            return True
        if self._count <= _RECENT_STEPS:
            return False
        # Without the first steps, whose norms are often large, and the last, which may be rising.
        end, length = (
            self._count - _RECENT_STEPS + 1,
            min(self._count // 2, _REMEMBERED_STEPS - _RECENT_STEPS),
        )
        largest = self._norms.take(np.arange(max(end - length, 0), end), mode="wrap").max()
        return bool(point.norm > _RAISED * largest) and point.norm > _SPIKE * self._usual().norm > 0

    def _runaway(self, point: _Point) -> tuple[_Point, float] | None:
        """If most weights have grown since a sudden large update: its step, and by how much."""
        if self._count <= _RECENT_STEPS:
            return None
        recent = [*islice(self._past, len(self._past) - _RECENT_STEPS, None), point]
        pairs = zip(point.sizes, recent[0].sizes, strict=True)
        growth = statistics.median_low([now / then for now, then in pairs if then > 0] or [1.0])
        if not growth > _GROWN:
            return None
        large = _LARGE_UPDATE * self._usual().update
        return next(((each, growth) for each in recent if each.update > large > 0), None)

    def _begin_runaway(self, point: _Point, first: _Point, growth: float) -> _Onset:
        before = [each for each in self._past if each.number < first.number]
        seen = f"all ranks: weights {times(growth)} their size"
        seen += "" if first is point else f" by step {point.number:,}"
        seen += _moves(before[-_RECENT_STEPS:], first)
        return self._open(Incident.of_job(first.number, "spike", seen), first, point)

    def _begin(self, kind: Kind, step: Step, point: _Point) -> _Onset:
        usual, first, past = self._usual(), point, list(self._past)
        if self._skips:
            first = past[-min(self._skips - 1, len(past))]
            seen = (
                f"gradient not finite at any loss scale{{layer}}. {self._skips} steps on end are "
                f"lost, and the scale has fallen from {first.scale:g} to {point.scale:g}"
            )
        else:
            while past and usual.norm and past[-1].norm > _RAISED * usual.norm:
                first = past.pop()
            # A guard also limits a gradient that is small, if it is large for its error.
            ratio = point.norm / usual.norm if usual.norm else 0
            size = f"{times(ratio)} its usual size" if ratio >= _MOVED else "out of line"
            seen = f"gradient {size if kind == 'spike' else 'not finite'}"
            seen += "" if first is point else f" by step {point.number:,}"
            seen += "{layer}" + _moves(past[-_RECENT_STEPS:], first)
        names, spots = self.job.parameters, (step._spots or {}).values()
        layer = layer_of(names[member] for spot in spots for member in spot.members)
        is_all = len(spots) == len(step.norms) or point.least > _RAISED * usual.norm > 0
        who = "all ranks" if is_all or math.isinf(point.least) else "most ranks"
        incident = Incident.of_job(first.number, kind, f"{who}: {seen}", layer=layer)
        return self._open(incident, first, point)

    def _open(self, incident: Incident, first: _Point, point: _Point) -> _Onset:
        """Start an episode. It goes by the `first` bad step's update, which later ones follow."""
        usual, of_weights = self._usual(), ""
        self._episode = _Episode(usual.norm, was_finite=incident.kind == "spike")
        self._note_peak(point)
        if not math.isfinite(first.update):
            of_weights = "The weights were not finite before that step."
        elif first.update > _LARGE_UPDATE * usual.update > 0:
            size = times(first.update / usual.update)
            of_weights = f"The update before it was {size} its usual size."
        strays = (c for each in self._past if each.number == first.number - 1 for c in each.strays)
        ranks = [self.job.members_of(chunk)[0][0] for chunk in strays]
        before, share = [usual, *self._past][-1], usual.norm / (point.norm or math.inf)
        is_in_loss = (
            point.norm > _RAISED * before.norm
            and point.error * math.sqrt(share) > usual.error
            and 1 / _MOVED < point.outputs / (before.outputs or 1) < _MOVED
        )
        watched = "" if self.job.config.protects else list_rows(ranks, "rank")
        step = None if self._skips else point.number
        return _Onset(incident, step, of_weights, watched, share, is_in_loss)

    def _follow(self, episode: _Episode, point: _Point) -> Iterator[Amendment]:
        self._note_peak(point)
        is_finite = math.isfinite(point.norm)
        episode.finite = episode.finite + 1 if is_finite else 0
        is_calm = is_finite and point.norm <= _RAISED * episode.usual and not self._runaway(point)
        episode.calm = episode.calm + 1 if is_calm else 0
        if episode.was_finite and not is_finite and not point.scale:
            episode.was_finite = False
            yield Amendment("spike", f"From step {point.number:,}, it is not finite.")
        if episode.calm >= _RECENT_STEPS or episode.finite >= _USUAL_STEPS:
            self._episode = None

    def _note_peak(self, point: _Point) -> None:
        step, peak = self._told
        if math.isfinite(point.norm):
            is_remembered = point.number - step < _REMEMBERED_STEPS
            self._told = point.number, max(point.norm, peak) if is_remembered else point.norm

    def _remember(self, point: _Point) -> None:
        self._past.append(point)
        if math.isfinite(point.norm):
            # A rare class that one chunk often has will come to most of them some day.
            self._norms[self._count % _REMEMBERED_STEPS] = max(point.norm, point.high)
            self._count += 1


class FindOrigin(ReplayingFollowUp):
    """Looks for where a divergence began: in the weights, or by replays."""

    _replayed = 0

    def run(self, leads: Sequence[_Onset]) -> Iterable[Finding]:
        for onset in leads:
            found, is_spike = Explanation(), onset.incident.kind == "spike"
            is_now = onset.step in (None, self.rank.progress.steps)
            try:
                found = (
                    self._look(onset) if is_now and not (is_spike and onset.of_weights) else found
                )
            except CheckError as error:
                yield self.note_failure(str(error))
            chunk = None if found.rank is None else found.rank // self.job.layout.pooled
            yield onset.explained(found, chunk)

    def _look(self, onset: _Onset) -> Explanation:
        self._replayed += 1
        is_spike, gather = onset.incident.kind == "spike", self.tools.coordinator.gather
        if not is_spike and (name := next(filter(None, gather(self._first_bad_weight)), "")):
            sentence = f"{name} was not finite before that step."
            return Explanation("weights", layer=name.rpartition(".")[0], sentence=sentence)
        may_replay = self.tools.replays and self.rank.model.is_ready()
        if (
            not may_replay
            or self._replayed > _MOST_REPLAYED
            or (is_spike and not onset.usual_share)
        ):
            return Explanation()
        if is_spike:
            return self.replays.explain_spike(onset.usual_share, is_in_loss=onset.is_in_loss)
        return self.replays.explain_non_finite()

    def _first_bad_weight(self) -> str:
        weights = {
            n: local(w) for n, w in self.rank.model.weights().items() if w.is_floating_point()
        }
        ends = ((n, w.aminmax()) for n, w in weights.items() if w.numel() and w.itemsize > 1)
        return next((name for name, both in ends if not all(map(math.isfinite, both))), "")


def _point_of(report: StepReport) -> _Point:
    step, (updates, outputs, rates) = report.step, report.figures.T[:3]
    assert step._findings is not None
    norms = np.nan_to_num(step._findings.own_norms(step.norms).numpy(), nan=np.inf, posinf=np.inf)
    norms[list(step.non_finite)] = np.inf
    moving = np.sort(norms[norms > 0])
    norm = float(moving[(len(moving) - 1) // 2]) if len(moving) else 0
    error = median(np.array(step._errors)) if step._errors else math.nan
    update, scale = math.sqrt(updates.sum()), step._findings.loss_scale
    sound = np.sort(np.delete(norms, [*step.limited, *np.flatnonzero(np.isinf(norms))]))
    high = float(sound[-1 - len(sound) // 8]) if len(sound) else 0
    figures = norm, error, median(outputs), update, float(rates[0]), scale
    sizes = np.linalg.norm(report.figures[:, 3:], axis=0).tolist()
    return _Point(
        report.number, *figures, float(norms.min()), high, tuple(sizes), tuple(step._spots or ())
    )


def _moves(before: Sequence[_Point], first: _Point) -> str:
    found = []
    for what, name in [("the learning rate", "rate"), ("the loss scale", "scale")]:
        least = min((value for p in before if (value := getattr(p, name)) > 0), default=math.inf)
        if (now := getattr(first, name)) >= _MOVED * least:
            found.append(f"{what} rose {times(now / least)}")
    return f", after {' and '.join(found)}" if found else ""


DIVERGENCE = Detector(
    "divergence",
    "spikes and NaN on most ranks",
    UpdateProbe,
    DivergenceAnalysis,
    FindOrigin,
    width=3 + _SAMPLED_WEIGHTS,
    why_off=attrgetter("why_no_norms"),
)
