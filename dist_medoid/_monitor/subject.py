"""What a front door tells the watch of its model."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile

from torch import Tensor

from .._exchanges.wire import Wire

Place = tuple[int, str]  # a rank in the whole job, and its host


@dataclass(frozen=True)
class Subject:
    names: Sequence[str]  # of the parameters that are reduced, by their index
    weights: Callable[[], Mapping[str, Tensor]]  # all that replicas share, frozen or not
    replicas: Wire  # joins the ranks that hold the same values as this one
    place: Place
    shard: int = 0  # which those ranks have in common
    partners: Sequence[Wire] = ()  # join the ranks that hold other parts of the same gradients


def layer_of(parameters: Iterable[str]) -> str:
    """The innermost module that holds them all. The model itself has the empty name."""
    levels = zip(*(name.split(".")[:-1] for name in parameters), strict=False)
    return ".".join(level[0] for level in takewhile(lambda names: len(set(names)) == 1, levels))
