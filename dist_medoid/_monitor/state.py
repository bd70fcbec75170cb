"""A handle's state as it is stored, and reading that of earlier releases.

torch.distributed.checkpoint stores each key of a dict by itself, and fails to load a checkpoint
that lacks one. So the keys are fixed for good. Anything new goes into `history`, a list of named
values, which it stores whole.
"""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

_FORMAT = 3  # 1 had only `steps` and some of `health`; in 2, `history` held a guard's norms alone


@dataclass(frozen=True)
class State:
    steps: int
    chunks: int  # not len(health), which a distributed checkpoint cuts to the loader's length
    health: list[dict[str, Any]]
    agreement: list[float]
    overflows: list[Any]
    history: dict[str, Any]  # the reducer's and the watch's, in numbers and lists
    centre: list[Tensor]

    def to_dict(self) -> dict[str, Any]:
        stored = {
            "format": _FORMAT,
            "steps": self.steps,
            "health": self.health,
            "overflows": self.overflows,
            "history": [
                ["chunks", self.chunks],
                ["agreement", self.agreement],
                *map(list, self.history.items()),
            ],
        }
        return stored | {"centre": self.centre} if self.centre else stored

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "State":
        if stored.get("format") not in range(1, _FORMAT + 1):
            raise ValueError(f"can't read a handle's state of format {stored.get('format')!r}")
        if stored["format"] < 3:
            history = {"chunks": len(stored["health"]), "norms": stored.get("history", [])}
        else:
            history = dict(stored["history"])
        return cls(
            steps=stored["steps"],
            chunks=history.pop("chunks"),
            health=stored["health"],
            agreement=history.pop("agreement", [0.0] * len(stored["health"])),
            overflows=stored.get("overflows", []),
            history=history,
            centre=stored.get("centre", []),
        )
