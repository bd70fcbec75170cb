"""Where a replay's first NaN began, and in which rows."""

from typing import Literal, NamedTuple

import numpy as np

from .tracer import Tracer

_NOTED = ("input", "output", "loss", "gradient")


class Origin(NamedTuple):
    began: Literal["input", "forward", "loss", "backward", ""] = ""
    layer: str | None = None
    rows: tuple[int, ...] = ()


def origin_of(tracer: Tracer) -> Origin | None:
    """Find the first NaN that reaches an output or a gradient. A model may mask others."""
    if not tracer.non_finite:
        return None
    trace = tracer.read()
    is_non_finite = np.asarray(~np.isfinite(trace.cells).all(1))
    harmful = np.flatnonzero(trace.leading_to("output", "loss", "gradient", through=is_non_finite))
    flags = {index: tracer.non_finite[index][1].cpu().numpy() for index in harmful.tolist()}
    if not (found := [index for index in flags if flags[index].any()]):
        return None
    sites = [trace.sites[index] for index in found]
    layer = next((site.layer for site in sites if site.operator not in _NOTED), None)
    began = "backward" if sites[0].in_backward else "forward"
    began = sites[0].operator if sites[0].operator in ("input", "loss") else began

    # The model's edges first: inside it, a first dimension may be anything.
    by_forward: dict[int, list[int]] = {}
    for index in sorted(found, key=lambda index: trace.sites[index].operator not in _NOTED[:3]):
        rows, site = tracer.non_finite[index][0], trace.sites[index]
        is_telling = rows.count and not site.in_backward and not flags[index].all()
        if is_telling or rows.count == 1:
            by_forward.setdefault(rows.first, (rows.first + flags[index].nonzero()[0]).tolist())
    rows_found = tuple(sorted(row for some in by_forward.values() for row in some))
    return Origin(began, layer, rows_found)  # type: ignore[arg-type]
