"""A spike or a NaN on most ranks at once. It is one incident, however long it lasts.

Behind normalization and cross-entropy, the gradient keeps its size while the weights blow up. So
their growth counts as a spike too.
"""

import math
import statistics
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from ..._exchanges.coordinator import CheckError
from ..._kernels.arithmetic import flat_view
from ..._kernels.windows import median
from ..._model.info import layer_of
from ..._model.tensors import local
from ..._replay.whole_job import Beginning, begin_of_non_finite, begin_of_spike
from ..._text import list_rows, times
from ..incident import Incident, Kind
from ..job import WatchedJob
from ..step import Step
from .audits import check_can_replay, why_no_replays
from .base import Detector, Report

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
    incident: Incident
    usual: float
    calm: int = 0  # steps on end
    finite: int = 0


class Divergence(Detector):
    name, looks_for = "divergence", "spikes and NaN on most ranks"
    # The squares of the last update and of the outputs, the learning rate, and the weights' norms.
    width = 3 + _SAMPLED_WEIGHTS

    def __init__(self, job: WatchedJob) -> None:
        super().__init__(job)
        self._sample: Tensor | None = None
        self._sampled: list[str] = []
        self._rates: dict[int, float] = {}
        self._replays = _MOST_REPLAYED * (not why_no_replays(job))
        self.load(None)

    def why_off(self) -> str:
        return "" if self.job.config.measures else "the rule 'mean' measures nothing"

    def metrics(self) -> dict[str, float]:
        return {"diverging": self._episode is not None}

    def load(self, saved: object) -> None:
        self._past: deque[_Point] = deque(maxlen=_USUAL_STEPS + _RECENT_STEPS)
        self._norms = np.zeros(_REMEMBERED_STEPS)
        self._count, self._skips, self._told = 0, 0, (0, 0.0)  # a step, and a peak
        self._episode: _Episode | None = None
        self._new: tuple[Incident, _Point, _Point] | None = None  # with the usual
        self._sample = None

    def after_optimizer_step(self, optimizer: Optimizer) -> None:
        rates = [g["lr"] for g in optimizer.param_groups if isinstance(g.get("lr"), float)]
        self._rates[id(optimizer)] = max(rates, default=0)

    def figures(self) -> Tensor:
        weights, device = self.job.model_info.weights(), self.job.wire.device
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
        outputs = self.job.recorder.output_square()
        rate, self._rates = max(self._rates.values(), default=math.nan), {}
        figures = torch.full((3,), rate, dtype=torch.float64, device=device)
        figures[0] = update
        figures[1] = outputs if outputs is not None else update * math.nan
        lengths = [*map(len, parts), *[0] * (_SAMPLED_WEIGHTS - len(parts))]
        return torch.cat([figures, torch.stack(torch._foreach_norm(self._sample.split(lengths)))])

    def observe(self, report: Report) -> Iterable[Incident]:
        self.runs += 1
        point, strays = _point_of(report), [*(report.step._spots or {})]
        is_shared = 2 * len(strays) > len(report.step.norms) > 1
        is_overflow = point.scale and report.step.discarded
        self._skips = self._skips + 1 if is_overflow else 0
        if self._episode is not None:
            self._follow(self._episode, point)
        elif is_overflow:
            if self._skips >= _MOST_SKIPS and (point.scale <= 1 or self._count):
                self._begin("non-finite", report.step, point)
        elif math.isinf(point.norm) and len(report.step.norms) > 1:
            self._begin("non-finite", report.step, point)
        elif math.isfinite(point.norm) and self._is_spike(point, is_shared=is_shared):
            self._begin("spike", report.step, point)
        elif growth := self._runaway(point):
            self._begin_runaway(point, *growth)
        self._remember(point)
        if is_shared or (self._episode is not None and not self._episode.calm):
            self.job.found = [
                i for i in self.job.found if i.chunk is None or i.step != point.number
            ]
        return ()

    def investigate(self) -> Iterable[Incident]:
        if self._new is None:
            return ()
        (incident, point, usual), self._new = self._new, None
        beginning, sentence = Beginning(), ""
        if not math.isfinite(point.update):
            sentence = "The weights were not finite before that step."
        elif point.update > _LARGE_UPDATE * usual.update > 0:
            sentence = (
                f"The update before it was {times(point.update / usual.update)} its usual size."
            )
        are_weights_its = point.number == self.job.steps or self._skips
        if are_weights_its and (incident.kind == "non-finite" or not sentence):
            beginning = self._look(incident, point, usual)
        if sentence and beginning.cause != "weights":
            beginning = Beginning(
                "weights", f"{beginning.sentence} {sentence}".strip(), beginning.layer
            )
        if beginning.cause == "weights" and (strays := self._let_through(incident.step - 1)):
            sentence = f"It follows the gradient of {strays} a step before, which was only watched."
            beginning = Beginning(sentence=sentence)
        incident = replace(
            incident,
            layer=incident.layer if beginning.layer is None else beginning.layer,
            cause=beginning.cause,
            rows=beginning.rows,
            samples=beginning.samples,
            _action=beginning.sentence,
            _source=beginning.source,
        )
        if self._episode is not None:
            self._episode.incident = incident
        return [incident]

    def _let_through(self, number: int) -> str:
        """The ranks whose gradients were out of line in that step, if no rule acts."""
        chunks = [chunk for point in self._past if point.number == number for chunk in point.strays]
        ranks = [self.job.health.chunks[chunk].ranks[0] for chunk in chunks]
        return "" if self.job.config.protects else list_rows(ranks, "rank")

    def _look(self, incident: Incident, point: _Point, usual: _Point) -> Beginning:
        job, replays = self.job, self._replays > 0 and self.job.model_info.is_ready()
        self._replays -= 1
        try:
            if replays:
                check_can_replay(job)
            if incident.kind == "non-finite":
                return begin_of_non_finite(job, replays=replays)
            if not (replays and usual.norm):  # there is no usual just after a resume
                return Beginning()
            before = [usual, *self._past][-2]
            is_sudden = point.norm > _RAISED * before.norm
            is_in_error = point.error > usual.error * math.sqrt(point.norm / usual.norm)
            are_outputs_usual = 1 / _MOVED < point.outputs / (before.outputs or 1) < _MOVED
            in_loss = is_sudden and is_in_error and are_outputs_usual
            return begin_of_spike(job, usual.norm / point.norm, is_in_loss=in_loss)
        except CheckError as error:
            job.notice_of_replays(str(error))
            return Beginning()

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

    def _begin_runaway(self, point: _Point, first: _Point, growth: float) -> None:
        usual, before = self._usual(), [each for each in self._past if each.number < first.number]
        seen = f"all ranks: weights {times(growth)} their size"
        seen += f" by step {point.number:,}" * (first is not point)
        seen += _moves(before[-_RECENT_STEPS:], first)
        self._open(Incident(first.number, "spike", None, None, _seen=seen), first, point, usual)

    def _begin(self, kind: Kind, step: Step, point: _Point) -> None:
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
            seen += f" by step {point.number:,}" * (first is not point)
            seen += "{layer}" + _moves(past[-_RECENT_STEPS:], first)
        names, spots = self.job.model_info.names, (step._spots or {}).values()
        layer = layer_of(names[member] for spot in spots for member in spot.members)
        is_all = len(spots) == len(step.norms) or point.least > _RAISED * usual.norm > 0
        who = "all ranks" if is_all or math.isinf(point.least) else "most ranks"
        incident = Incident(first.number, kind, None, None, layer, _seen=f"{who}: {seen}")
        self._open(incident, first, point, usual)

    def _open(self, incident: Incident, first: _Point, point: _Point, usual: _Point) -> None:
        # The first bad step's update, since later ones follow from its gradient.
        self._new = incident, replace(point, update=first.update), usual
        self._episode = _Episode(incident, usual.norm)
        self._note_peak(point)

    def _follow(self, episode: _Episode, point: _Point) -> None:
        self._note_peak(point)
        is_finite, incident = math.isfinite(point.norm), episode.incident
        episode.finite = episode.finite + 1 if is_finite else 0
        is_calm = is_finite and point.norm <= _RAISED * episode.usual and not self._runaway(point)
        episode.calm = episode.calm + 1 if is_calm else 0
        if (
            not is_finite
            and not point.scale
            and incident.kind == "spike"
            and "not finite" not in incident._action
        ):
            news = f"From step {point.number:,}, it is not finite."
            episode.incident = replace(incident, _action=f"{incident._action} {news}".strip())
            self.job.amend(incident, episode.incident)
        if episode.calm >= _RECENT_STEPS or episode.finite >= _USUAL_STEPS:
            self._episode = None

    def _note_peak(self, point: _Point) -> None:
        step, peak = self._told
        if math.isfinite(point.norm):
            self._told = (
                point.number,
                max(point.norm, peak * (point.number - step < _REMEMBERED_STEPS)),
            )

    def _remember(self, point: _Point) -> None:
        self._past.append(point)
        if math.isfinite(point.norm):
            # A rare class that one chunk often has will come to most of them some day.
            self._norms[self._count % _REMEMBERED_STEPS] = max(point.norm, point.high)
            self._count += 1


def _point_of(report: Report) -> _Point:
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
    return f", after {' and '.join(found)}" * bool(found)
