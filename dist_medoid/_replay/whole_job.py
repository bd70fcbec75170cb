"""Where a spike or a NaN began that struck most ranks. Each rank replays its own batch."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from .._model.batches.rows import heavy_rows
from .._model.tensors import local
from .._monitor.incident import Cause
from .._text import list_rows, name_of_layer
from .non_finite import Origin, origin_of
from .tracer import Tracer

if TYPE_CHECKING:
    from .._monitor.job import WatchedJob

_SOUND = 3  # times the usual norm, at most
_PARTS, _MOST_RANKS_NAMED = 4, 4


@dataclass(frozen=True)
class Beginning:
    cause: Cause = "unknown"
    sentence: str = ""
    layer: str | None = None
    rows: tuple[int, ...] = ()  # only if they are the same on all the ranks that have any
    samples: tuple[int | str, ...] = ()
    source: int | None = None  # the chunk whose batch is worth keeping


def begin_of_non_finite(job: "WatchedJob", *, replays: bool) -> Beginning:
    """A collective, before the optimizer has stepped on that gradient."""

    def first_bad_weight() -> str:
        weights = {
            n: local(w) for n, w in job.model_info.weights().items() if w.is_floating_point()
        }
        ends = ((n, w.aminmax()) for n, w in weights.items() if w.numel() and w.itemsize > 1)
        return next((name for name, both in ends if not all(map(math.isfinite, both))), "")

    if name := next(filter(None, job.coordinator.gather(first_bad_weight)), ""):
        sentence = f"{name} was not finite before that step."
        return Beginning("weights", sentence, name.rpartition(".")[0])
    if not replays:
        return Beginning()

    def origin() -> Origin | None:
        tracer = Tracer(job.replayer.device, finds_nan=True)
        count = job.replayer.run(0, tracer, measures=False).rows
        found = origin_of(tracer)
        return found and found._replace(rows=found.rows * (2 * len(found.rows) <= count))

    origins = {rank: own for rank, own in enumerate(job.coordinator.gather(origin)) if own}
    if not origins:
        return Beginning()
    (((began, layer), _),) = Counter(own[:2] for own in origins.values()).most_common(1)
    rows = [origins[rank].rows if rank in origins else () for rank in range(job.wire.size)]
    if began == "input" or 2 * sum(map(bool, rows)) > len(origins):
        return _in_the_data(job, rows, layer, first=min(origins))
    if began == "loss":
        return Beginning("loss", "The model's outputs were finite.", layer, source=0)
    return Beginning(
        "unknown", f"It began in the {began} of {name_of_layer(layer or '')}.", layer, source=0
    )


def begin_of_spike(job: "WatchedJob", usual_share: float, *, is_in_loss: bool) -> Beginning:
    """A collective. The usual norm is `usual_share` of this step's."""
    coordinator = job.coordinator

    def size(rows: range | None) -> tuple[float, int]:
        outcome = job.replayer.run(0, rows=rows)
        return math.hypot(*outcome.norms().values()), outcome.rows

    def replay(rows: range | None, *, is_done: bool = False) -> tuple[float, bool]:
        """Ranks that are done go on replaying until all are, since a model may have collectives."""
        everyones = coordinator.gather(lambda: (size(rows)[0], is_done))
        return everyones[job.wire.rank][0], all(done for _, done in everyones)

    whole, count = coordinator.gather(lambda: size(None))[job.wire.rank]
    found = heavy_rows(
        lambda parts: [replay(rows)[0] for rows in parts],
        count,
        _PARTS,
        _SOUND * usual_share * whole,
    )
    while not replay(None, is_done=True)[1]:
        pass
    rows = coordinator.gather(lambda: found)
    if 2 * sum(map(bool, rows)) > len(rows):
        return _in_the_data(job, rows, None, first=next(r for r, own in enumerate(rows) if own))
    if is_in_loss and not any(rows):
        sentence = "The model's outputs were of their usual size, and the loss's gradient was not."
        return Beginning("loss", sentence, source=0)
    return Beginning(source=0)


def _in_the_data(
    job: "WatchedJob", rows: Sequence[tuple[int, ...]], layer: str | None, first: int
) -> Beginning:
    names = job.coordinator.gather(lambda: job.recorder.samples(0, rows[job.wire.rank]))
    samples = tuple(name for some in names for name in some)
    source, kinds = first // job.layout.pooled, set(filter(None, rows))
    if len(kinds) < 2:
        return Beginning("data", "", layer, max(kinds, default=()), samples, source)
    each = [f"{list_rows(own)} of rank {job.places[r][0]}" for r, own in enumerate(rows) if own]
    more = f", and of {len(each) - _MOST_RANKS_NAMED} more" * (len(each) > _MOST_RANKS_NAMED)
    sentence = f"It began in {'; '.join(each[:_MOST_RANKS_NAMED])}{more}."
    return Beginning("data", sentence, layer, (), samples, source)
