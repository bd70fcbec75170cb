"""A flat dict of finite numbers, for any logger."""

import math
import statistics
from collections.abc import Mapping
from typing import get_args

from ..._incident import Kind
from ..pipeline import Pipeline
from ..step import Step


def metrics_of(
    step: Step | None, pipeline: Pipeline, counts: Mapping[str, int], figures: Mapping[str, float]
) -> dict[str, float]:
    """`counts` has the incidents so far by kind, and `figures` are the detectors' own."""
    step = step or Step()
    found: dict[str, float] = {
        "limited": len({*step.limited, *step.outliers}),
        "non_finite": len(step.non_finite),
        "suspects": len(pipeline.health.suspects),
        "excluded": len(step.excluded),
        **figures,
    }
    found |= {f"incidents_{kind.replace('-', '_')}": counts[kind] for kind in get_args(Kind)}
    if (tail := pipeline.tails.index()) is not None:
        names = "tail_index", "tail_index_low", "tail_index_high"
        found.update(zip(names, (tail.estimate, *tail.interval), strict=True))
    for name, values in {"norm": step.norms, "gain": step.gains}.items():
        if finite := list(filter(math.isfinite, values.tolist())):
            found |= {f"{name}_median": statistics.median(finite), f"{name}_max": max(finite)}
    return {f"dist_medoid/{key}": float(value) for key, value in found.items()}
