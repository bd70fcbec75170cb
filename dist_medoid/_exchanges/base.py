"""What every exchange does, and how gradients map to chunks."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from .._kernels.arithmetic import blend
from .._rules import Rule
from .wire import Wire


@dataclass(frozen=True)
class Layout:
    """Maps ranks to chunks. Each of `ranks` computes `turns` gradients a step.

    Rank r's gradient of turn t is *source* t * ranks + r. A chunk is the mean of `pooled`
    neighbouring sources.
    """

    ranks: int
    chunks: int

    @property
    def turns(self) -> int:
        return max(self.chunks // self.ranks, 1)

    @property
    def pooled(self) -> int:
        return max(self.ranks // self.chunks, 1)

    @property
    def sources(self) -> int:
        return self.ranks * self.turns

    def by_chunk(self, by_rank: Tensor) -> Tensor:
        """Average a number for each rank and turn, shape (ranks, turns), over each chunk."""
        by_source = by_rank.T.flatten()
        return by_source if self.pooled == 1 else by_source.view(-1, self.pooled).mean(1)

    def own_chunks(self, by_chunk: Tensor, rank: int) -> Tensor:
        """The entries of the chunks that `rank` works on, one a turn."""
        return by_chunk[rank // self.pooled :: self.ranks]

    def source_of(self, chunk: int) -> tuple[int, int]:
        """The turn and the rank of the chunk's first source."""
        return divmod(chunk * self.pooled, self.ranks)

    def sole_source(self, weights: Sequence[float]) -> tuple[int, int] | None:
        """The turn and the rank of the one gradient that `weights` use; None for a blend."""
        used = [chunk for chunk, weight in enumerate(weights) if weight]
        is_whole = len(used) == self.pooled == 1 and weights[used[0]] == 1
        return self.source_of(used[0]) if is_whole else None

    def ranks_of(self, chunk: int) -> range:
        _, first = self.source_of(chunk)
        return range(first, first + self.pooled)

    def pool_(self, sources: Tensor) -> Tensor:
        """Average each chunk's sources in place, and return one row a chunk."""
        if self.pooled > 1:
            for neighbours in sources.split(self.pooled):
                blend(neighbours, [1 / self.pooled] * self.pooled, neighbours[0])
        return sources[:: self.pooled]


class Exchange(ABC):
    """Moves a step's gradients: `begin`, `submit` each bucket and turn, `collect`, `deliver`.

    A bucket has shape (turns, n), one row a turn, and its first row receives the result.
    """

    def __init__(self, wire: Wire, layout: Layout) -> None:
        self.wire, self.layout = wire, layout

    @abstractmethod
    def begin(self, seed: int) -> None:
        """Start a step. `seed` is the same on all ranks."""

    @abstractmethod
    def submit(self, index: int, bucket: Tensor, turn: int) -> None:
        """Start sending and measuring `bucket[turn]`, without waiting for other ranks."""

    @abstractmethod
    def collect(self) -> Tensor:
        """The whole model's `squared_distances` between chunks. Meaningful on the root only."""

    @abstractmethod
    def deliver(self, buckets: Sequence[Tensor], rule: Rule, weights: Sequence[float]) -> None:
        """Write the result to the first row of each bucket, on every rank."""
