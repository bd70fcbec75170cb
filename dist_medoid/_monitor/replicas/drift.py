"""Finding the rank whose weights have left the others'."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._exchanges.objects import objects_everywhere
from ..._exchanges.wire import Download, Wire
from ..._kernels.checksum import bytes_of, checksum
from ..subject import Place, Subject
from .repair import copy_optimizer_state, copy_values, local

_EVERY, _PARTS = 5, 20  # so all the weights are seen in 100 steps


class DriftWarning(UserWarning):
    """The ranks no longer hold the same weights, or have stepped without reducing gradients."""


class DriftError(RuntimeError):
    """Raised in place of a `DriftWarning`, under `on_drift="raise"`."""


@dataclass(frozen=True)
class Drift:
    """How one rank differs: from the majority, or if there is none, from the `other` place."""

    place: Place
    other: Place | None
    parameter: str  # the first that differs
    more_parameters: int
    values: int  # how many differ in that one
    gap: float  # the largest difference
    magnitude: float  # of the largest right value
    repaired: bool

    def __str__(self) -> str:
        whose = "the other ranks'" if self.other is None else "those of rank {} on {}"
        more = f", and in {self.more_parameters} more parameter(s)" * bool(self.more_parameters)
        return (
            f"its weights differ from {whose.format(*self.other or ())} in {self.values:,} "
            f"value(s) of {self.parameter}, by up to {self.gap:.3g} where the largest value is "
            f"{self.magnitude:.3g}{more}"
        )


class Replicas:
    """Building it is a collective, and so is each method."""

    def __init__(self, subject: Subject, wire: Wire) -> None:
        self._subject, self._wire = subject, wire
        self._sets = defaultdict(list)
        for rank, shard in enumerate(objects_everywhere(wire, subject.shard)):
            self._sets[shard].append(rank)
        self._download: Download | None = None

    def glance(self, step: int) -> set[int]:
        """Start on a part of the weights now and then. Gives the ranks that differed last step."""
        download, self._download = self._download, None
        if step % _EVERY == 0:
            weights = self._subject.weights().values()
            total = checksum(_part(weights, step // _EVERY % _PARTS), self._wire.device)
            for partner in self._subject.partners:
                total = partner.sum_everywhere(total)
            self._download = Download(self._wire.gather_everywhere(total))
        if download is None:
            return set()
        sums = download()[0].flatten().tolist()
        return {
            ranks[index]
            for ranks in self._sets.values()
            for index in _vote([sums[rank] for rank in ranks])[1]
        }

    @torch.no_grad()
    def compare(self, repair_with: Sequence[torch.optim.Optimizer] | None = None) -> list[Drift]:
        """All the weights, on all ranks. Given optimizers, it repairs them and the weights."""
        weights, wire = self._subject.weights(), self._subject.replicas
        sums = torch.cat([checksum([bytes_of(w)], wire.device) for w in weights.values()])
        by_weight = wire.gather_everywhere(sums).T.tolist()
        votes = {name: _vote(row) for name, row in zip(weights, by_weight, strict=True)}
        votes = {name: vote for name, vote in votes.items() if vote[1]}
        found = self._describe(weights, votes, repair_with) if votes else []
        for other in (self._wire, *self._subject.partners):
            found = [d for some in objects_everywhere(other, found) for d in some]
        return sorted(found, key=lambda drift: drift.place)

    def _describe(
        self,
        weights: Mapping[str, Tensor],
        votes: Mapping[str, tuple[int, list[int]]],
        repair_with: Sequence[torch.optim.Optimizer] | None,
    ) -> list[Drift]:
        """This rank's drift, if it has one. `votes` has the weights that differ anywhere."""
        wire = self._subject.replicas
        places = objects_everywhere(wire, self._subject.place)
        by_rank = defaultdict(list)
        for name, (_, odd) in votes.items():
            for rank in odd:
                by_rank[rank].append(name)
        undecided = {name for name, (_, odd) in votes.items() if 2 * len(odd) >= wire.size}
        sound = [rank for rank in range(wire.size) if rank not in by_rank]
        repairs = repair_with is not None and not undecided and bool(sound)

        found, own = [], by_rank.get(wire.rank, [])
        for name in sorted({names[0] for names in by_rank.values()}):
            source, ours = votes[name][0], local(weights[name])
            copy_values(wire, source, right := ours.clone())
            if own[:1] == [name]:
                other = places[source] if name in undecided else None
                figures = _difference(ours, right)
                found.append(Drift(places[wire.rank], other, name, len(own) - 1, *figures, repairs))
        if repairs:
            for name in votes:
                copy_values(wire, sound[0], weights[name])
            copy_optimizer_state(wire, sound[0], repair_with or (), weights)
        return found


def _vote(sums: Sequence[int]) -> tuple[int, list[int]]:
    """The first rank with the commonest sum, and the ranks with any other."""
    ((commonest, _),) = Counter(sums).most_common(1)
    return sums.index(commonest), [rank for rank, own in enumerate(sums) if own != commonest]


def _part(weights: Iterable[Tensor], part: int) -> Iterator[Tensor]:
    sized = [(weight, getattr(weight, "_local_tensor", weight).nbytes) for weight in weights]
    total = sum(size for _, size in sized)
    start, stop = total * part // _PARTS, total * (part + 1) // _PARTS
    for weight, size in sized:
        if start < size and stop > 0:
            yield bytes_of(weight)[max(start, 0) : stop]
        start, stop = start - size, stop - size


def _difference(ours: Tensor, right: Tensor) -> tuple[int, float, float]:
    differs = (ours != right) & ~(ours.isnan() & right.isnan())
    wide = torch.promote_types(ours.dtype, torch.float64)
    gaps = (ours[differs].to(wide) - right[differs].to(wide)).abs()
    return len(gaps), float(gaps.max()) if len(gaps) else 0.0, float(right.abs().max())
