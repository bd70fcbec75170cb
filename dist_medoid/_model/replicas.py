"""Finding the ranks whose weights differ, and by how much, and making them the same again.

Each function that is given a wire or a model is a collective.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._exchanges.coordinator import CheckError, Coordinator
from .._exchanges.wire import Wire, gather_objects
from .._kernels.arithmetic import in_memory_order
from .._kernels.checksum import bytes_of, checksum
from .info import ModelInfo, Place
from .tensors import local

Votes = dict[str, tuple[int, list[int]]]  # for each weight that differs anywhere: see `vote`
Key = tuple[str, str]  # a weight's name, and the kind of optimizer that steps it

_BLOCK = 1 << 20  # values, so that a report takes next to none of the device's memory
_WEIGHTS_KEYS = {"params", "param_names"}


@dataclass(frozen=True)
class Difference:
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
        more = f", and in {self.more_parameters} more parameter(s)" if self.more_parameters else ""
        return (
            f"its weights differ from {whose.format(*self.other or ())} in {self.values:,} "
            f"value(s) of {self.parameter}, by up to {self.gap:.3g} where the largest value is "
            f"{self.magnitude:.3g}{more}"
        )


def vote(sums: Sequence[object]) -> tuple[int, list[int]]:
    """The first rank with the commonest sum, and the ranks with any other."""
    ((commonest, _),) = Counter(sums).most_common(1)
    return sums.index(commonest), [rank for rank, own in enumerate(sums) if own != commonest]


def vote_on_weights(model_info: ModelInfo) -> Votes:
    """A collective among the replicas."""
    wire, weights, own = model_info.replicas, model_info.weights(), list[int]()
    if wire.size == 1:
        return {}

    def digest() -> int:
        sums = [checksum([bytes_of(weight)], wire.device) for weight in weights.values()]
        own.extend(torch.cat(sums).tolist())
        return hash(tuple(own))

    if len(set(Coordinator(wire).gather(digest))) == 1:
        return {}
    by_weight = zip(*gather_objects(wire.group, own, wire.device), strict=True)
    votes = {name: vote(sums) for name, sums in zip(weights, by_weight, strict=True)}
    return {name: (source, odd) for name, (source, odd) in votes.items() if odd}


@torch.no_grad()
def compare(
    model_info: ModelInfo, wire: Wire, repair_with: Sequence[Optimizer] | None
) -> list[Difference]:
    """A collective. Given optimizers, it repairs them and the weights."""
    found: list[Difference | str]
    try:
        votes = vote_on_weights(model_info)
        found = [*_describe(model_info, votes, repair_with)] if votes else []
    except CheckError as error:  # on these replicas, of which the other ranks must hear
        found = [str(error)]
    for other in (wire, *model_info.partners):
        found = [one for some in gather_objects(other.group, found, other.device) for one in some]
    if failures := [failure for failure in found if isinstance(failure, str)]:
        raise CheckError(failures[0])
    return sorted((d for d in found if isinstance(d, Difference)), key=lambda d: d.place)


def _describe(
    model_info: ModelInfo, votes: Votes, repair_with: Sequence[Optimizer] | None
) -> list[Difference]:
    """This rank's difference, if it has one."""
    wire, weights = model_info.replicas, model_info.weights()
    places = gather_objects(wire.group, model_info.place, wire.device)
    by_rank = defaultdict(list)
    for name, (_, odd) in votes.items():
        for rank in odd:
            by_rank[rank].append(name)
    undecided = {name for name, (_, odd) in votes.items() if 2 * len(odd) >= wire.size}
    sound = [rank for rank in range(wire.size) if rank not in by_rank]
    repairs = repair_with is not None and not undecided and bool(sound)

    found, own = [], by_rank.get(wire.rank, [])
    for name in sorted({names[0] for names in by_rank.values()}):
        source, is_first = votes[name][0], own[:1] == [name]
        figures = _measure(wire, source, weights, name, wanted=is_first)
        if is_first:
            other = places[source] if name in undecided else None
            found.append(
                Difference(places[wire.rank], other, name, len(own) - 1, *figures, repairs)
            )
    if repairs:
        for name in votes:
            copy_values(wire, sound[0], weights[name])
        copy_optimizer_state(wire, sound[0], repair_with or (), weights)
    return found


def _measure(
    wire: Wire, source: int, weights: Mapping[str, Tensor], name: str, *, wanted: bool
) -> tuple[int, float, float]:
    """Against the source's: how many values differ, the largest gap, and the largest value."""
    held: list[Tensor] = []

    def allocate() -> None:
        held.append(flat := in_memory_order(local(weights[name])).reshape(-1))
        held.append(torch.empty_like(flat[:_BLOCK], device=wire.device))

    Coordinator(wire).gather(allocate)
    (flat, buffer), count, largest = held, 0, torch.zeros(2, dtype=torch.float64, device="cpu")
    wide = torch.complex128 if flat.is_complex() else torch.float64
    for block in flat.split(_BLOCK):
        wire.broadcast([sent := buffer[: len(block)].copy_(block)], source)
        if wanted:
            ours, right = block.cpu().to(wide), sent.cpu().to(wide)
            differs = (ours != right) & ~(ours.isnan() & right.isnan())
            gaps = (ours - right).abs().masked_fill(~differs, 0)
            count += int(differs.sum())
            largest = largest.maximum(torch.stack([gaps.max(), right.abs().max()]))
    return count, float(largest[0]), float(largest[1])


class _Form(NamedTuple):
    shape: torch.Size
    dtype: torch.dtype
    on_host: bool

    @classmethod
    def of(cls, value: object) -> object:
        """Any value but a tensor stands for itself."""
        if not isinstance(value, Tensor):
            return value
        return cls(value.shape, value.dtype, value.device.type == "cpu")

    def empty(self, weight: Tensor) -> Tensor:
        if self.shape == weight.shape:  # laid out and sharded alike
            return torch.empty_like(weight, dtype=self.dtype)
        device = "cpu" if self.on_host else weight.device
        return torch.empty(self.shape, dtype=self.dtype, device=device)


def copy_values(wire: Wire, source: int, tensor: Tensor) -> None:
    sent = (values := local(tensor)).to(wire.device).contiguous()
    wire.broadcast([sent.view(-1)], source)
    values.copy_(sent)


def copy_optimizer_state(
    wire: Wire, source: int, optimizers: Sequence[Optimizer], weights: Mapping[str, Tensor]
) -> None:
    """With settings such as the learning rate. State that is split over ranks is left alone."""
    names = {weight: name for name, weight in weights.items()}
    held: dict[Key, tuple[Optimizer, dict[str, Any]]] = {
        (names[weight], type(optimizer).__name__): (optimizer, group)
        for optimizer in optimizers
        for group in optimizer.param_groups
        for weight in group["params"]
        if weight in names
    }
    shared = set(held).intersection(*gather_objects(wire.group, list(held), wire.device))
    forms = {
        key: (_forms(optimizer.state.get(weights[key[0]], {})), _forms(group))
        for key, (optimizer, group) in held.items()
        if key in shared
    }
    for key, (state, settings) in Coordinator(wire).share(source, lambda: forms).items():
        (optimizer, group), weight = held[key], weights[key[0]]
        _copy_entries(wire, source, group, settings, weight)
        if state or weight in optimizer.state:
            _copy_entries(wire, source, optimizer.state[weight], state, weight)


def _forms(entries: dict[str, Any]) -> dict[str, Any]:
    return {key: _Form.of(value) for key, value in entries.items() if key not in _WEIGHTS_KEYS}


def _copy_entries(
    wire: Wire, source: int, own: dict[str, Any], theirs: dict[str, Any], weight: Tensor
) -> None:
    for key in own.keys() - theirs.keys() - _WEIGHTS_KEYS:
        del own[key]
    for key, form in theirs.items():
        if not isinstance(form, _Form):
            own[key] = form
            continue
        if _Form.of(own.get(key)) != form:
            own[key] = form.empty(weight)
        copy_values(wire, source, own[key])
