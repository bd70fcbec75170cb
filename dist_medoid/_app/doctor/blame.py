"""From the ranks' readings of one batch, to what may be said of a device or of the set-up."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from .devices import Reading

_FLOAT32_ERROR = 1e-4  # float32 is some 100 times nearer to float64
_ROUNDING_ERROR = 5e-3  # TF32 gives about 5e-4


@dataclass(frozen=True)
class Judgement:
    failures: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def judge(readings: Sequence[Reading], hosts: Sequence[str]) -> Judgement:
    by_model: dict[str, dict[int, Reading]] = defaultdict(dict)
    for rank, reading in enumerate(readings):
        by_model[reading.model][rank] = reading
    judgement = Judgement()
    for model, alike in by_model.items():
        suspects = dict(_suspects(alike))
        judgement.failures.extend(
            f"rank {rank} on {hosts[rank]}, {model}: on the same batch as all the others, its "
            f"gradient {fault}. Suspect the device, not the data."
            for rank, fault in suspects.items()
        )
        off = [r for r in alike if r not in suspects and alike[r].error > _FLOAT32_ERROR]
        if not off:
            continue
        worst, places = max(alike[rank].error for rank in off), sorted({hosts[r] for r in off})
        where = places[0] if len(places) == 1 else f"{len(places)} hosts"
        fact = f"{len(off)} x {model} on {where}: float32 {_is_off_by(worst)}."
        if worst < _ROUNDING_ERROR:
            judgement.notes.append(f"{fact} This set-up rounds more coarsely, as TF32 does.")
        elif len(off) > 1:
            judgement.failures.append(f"{fact} They agree, so suspect the software, not a device.")
        else:
            judgement.failures.append(f"{fact} Alone, that may be the device or the software.")
    return judgement


def _suspects(alike: Mapping[int, Reading]) -> Iterator[tuple[int, str]]:
    """The devices that stand out from the others of their model, each with how."""
    courses = Counter(reading.digests for reading in alike.values())
    counts = Counter(digest for reading in alike.values() for digest in reading.digests)
    ((usual, count),) = counts.most_common(1)
    has_majority = 2 * count > counts.total()
    least_error = min(reading.error for reading in alike.values())
    usual_error = min(reading.error for reading in alike.values() if usual in reading.digests)
    for rank, reading in alike.items():
        if courses[reading.digests] > 1:  # two broken devices would not agree bit for bit
            continue
        odd = sum(digest != usual for digest in reading.digests)
        if reading.error > max(_FLOAT32_ERROR, 2 * least_error):
            yield rank, _is_off_by(reading.error)
        elif odd and has_majority and not reading.error <= _FLOAT32_ERROR < usual_error:
            yield rank, f"differs from the usual bits in {odd} of {len(reading.digests)} repeats"


def _is_off_by(error: float) -> str:
    return f"is off by {error:.1e} of the norm, against float64"
