"""A flat dict of finite numbers, for any logger."""

import math
import statistics
from collections.abc import Mapping
from typing import get_args

from ..health import Health
from ..incident import Kind
from ..step import Step


def metrics_of(
    step: Step | None, health: Health, counts: Mapping[str, int], figures: Mapping[str, float]
) -> dict[str, float]:
    """`counts` has the incidents so far by kind, and `figures` are the detectors' own."""
    step = step or Step()
    found: dict[str, float] = {
        "limited": len({*step.limited, *step.outliers}),
        "non_finite": len(step.non_finite),
        "suspects": len(health.suspects),
        "excluded": len(step.excluded),
        **figures,
    }
    found |= {f"incidents_{kind.replace('-', '_')}": counts[kind] for kind in get_args(Kind)}
    for name, values in {"norm": step.norms, "gain": step.gains}.items():
        if finite := list(filter(math.isfinite, values.tolist())):
            found |= {f"{name}_median": statistics.median(finite), f"{name}_max": max(finite)}
    return {f"dist_medoid/{key}": float(value) for key, value in found.items()}
