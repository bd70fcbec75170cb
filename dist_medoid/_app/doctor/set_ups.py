"""What the doctor tries: every rule on every exchange, and a few of them in harder settings."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import torch

from ..._compat import why_no_fsdp_rule
from ..._exchanges import EXCHANGES, why_no_sketch
from ..._rules.names import resolve_rule
from . import reference

STOCK = "all-reduce"
RADIUS = 200  # above a clean gradient's distance from the last result
CENTERED = f"centered-clipping:radius={RADIUS}"
_GUARDS = ("guard", "guard-strict")
_MOST_CHUNKS, _MOST_GATHERED = 16, 64
_CLIP = 1.0  # below the norm of a mean of thousands of chunks


class SetUp(NamedTuple):
    """A rule on an exchange, which is one cell of the doctor's table."""

    rule: str
    exchange: str

    def __str__(self) -> str:
        return f"{self.rule} on {self.exchange}"

    @property
    def is_guard(self) -> bool:
        return self.rule in _GUARDS

    @property
    def fewest_chunks(self) -> int:
        """The fewest chunks among which the rule can reject a huge one."""
        return 2 if self.is_guard else 4 if "krum" in self.rule else 3

    def chunks_for(self, ranks: int, fewest: int) -> int:
        """Choose the number of chunks. Many ranks are pooled, except under a guard."""
        fitting = (count for count in range(_MOST_CHUNKS, fewest - 1, -1) if ranks % count == 0)
        return ranks if self.is_guard else next(fitting, ranks)

    def options(self, chunks: int) -> dict[str, Any]:
        """Return the keyword arguments for `attach` or `chunked`."""
        exchange = "auto" if self.exchange == STOCK else self.exchange
        return {"rule": self.rule, "exchange": exchange, "chunks": chunks, "on_suspect": "ignore"}


@dataclass(frozen=True)
class Trial:
    """A few steps of a set-up, through one adapter and in one dtype."""

    set_up: SetUp
    adapter: Literal["DDP", "chunked", "FSDP2"]
    sources: int  # the gradients of one step, over all ranks
    chunks: int
    dtype: torch.dtype = torch.float32
    clip: float | None = None
    has_scaler: bool = False

    def __str__(self) -> str:
        traits = [self.adapter, str(self.dtype).removeprefix("torch.")]
        traits += ["clipped"] if self.clip else []
        traits += ["GradScaler"] if self.has_scaler else []
        return ", ".join(traits)


# The other rules differ from these only in what they make of the same measurements.
_STRESS_TESTED = {
    SetUp("guard", STOCK),
    SetUp(CENTERED, "sharded"),
    *(SetUp("medoid", exchange) for exchange in EXCHANGES),
}


def set_ups(ranks: int) -> Iterator[SetUp]:
    yield from (SetUp(rule, STOCK) for rule in (*_GUARDS, "mean"))
    for rule in (*reference.RULES, CENTERED, "random"):
        if (resolved := resolve_rule(rule, _MOST_CHUNKS)) is not None:
            for exchange in EXCHANGES:
                too_large = exchange == "allgather" and ranks > _MOST_GATHERED
                if not too_large and not (exchange == "sketch" and why_no_sketch(resolved)):
                    yield SetUp(rule, exchange)


def trials(set_up: SetUp, ranks: int) -> list[Trial]:
    """List a set-up's trials. The plain ones are unclipped, since clipping hides a wrong scale."""
    ddp = Trial(set_up, "DDP", ranks, set_up.chunks_for(ranks, fewest=5))
    plain = [ddp] if ranks >= set_up.fewest_chunks else []
    if ranks <= _MOST_CHUNKS:
        chunks = ranks * max(-(-5 // ranks), 2)
        plain.append(Trial(set_up, "chunked", chunks, chunks))
    if set_up not in _STRESS_TESTED:
        return plain
    harder = [
        replace(plain[0], clip=_CLIP, has_scaler=True),
        replace(plain[0], dtype=torch.float16),
    ]
    if ranks > 1 and ddp not in plain:  # too few to reject a chunk, but their traffic is real
        harder.append(ddp)
    # FSDP2 takes allgather for sharded.
    if ranks > 1 and set_up.exchange != "allgather" and not why_no_fsdp_rule():
        sharded = replace(ddp, adapter="FSDP2")
        harder += [sharded, replace(sharded, dtype=torch.bfloat16, clip=_CLIP)]
    return plain + harder
