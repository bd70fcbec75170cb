"""The incidents that a step's own figures show."""

from collections.abc import Iterator, Sequence

from ..health import ChunkHealth
from ..incidents.incident import Incident, Kind
from ..outcome import Step
from ..subject import layer_of

_PLAINLY_LARGER, _NEXT_TO_NOTHING = 2, 0.01


def incidents_of(
    number: int, step: Step, chunks: Sequence[ChunkHealth], names: Sequence[str], *, acts: bool
) -> Iterator[Incident]:
    """One for each limited or non-finite chunk. A rule that `acts` is not just watching."""
    if step.discarded and step._findings is not None and step._findings.loss_scale:
        return  # a GradScaler finds its scale by overflowing
    for index, spot in sorted((step._spots or {}).items()):
        kind: Kind = "non-finite" if index in step.non_finite else "limited"
        if kind == "non-finite":
            seen = "gradient not finite"
        elif spot.usual and spot.norm > _PLAINLY_LARGER * spot.usual:
            ratio = float(f"{spot.norm / spot.usual:.2g}")
            seen = f"gradient {ratio:,g}x too large"
        else:
            seen = "gradient too large" if step._factors else "gradient far from the others'"
        yield Incident(
            *(number, kind, chunks[index].ranks[0], chunks[index].hosts[0]),
            layer=layer_of(names[member] for member in spot.members),
            chunk=index,
            _seen=seen + "{layer}",
            _action=_action(step, index) if acts else "Only watched.",
        )


def _action(step: Step, index: int) -> str:
    if step.discarded:
        return "No chunk could be used."
    if step.weights[index] * len(step.weights) < _NEXT_TO_NOTHING:
        return "Left out."
    return f"Scaled by {step._factors[index]:.2g}." if step._factors else ""
