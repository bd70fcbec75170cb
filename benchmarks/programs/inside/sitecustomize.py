"""Python runs this in every process of a job. It acts in the ranks alone."""

import json
import os
import sys
from pathlib import Path

_orders = json.loads(os.environ.get("BENCHMARK_ORDERS", "{}"))
if _orders and _orders["script"] == next((a for a in sys.orig_argv[1:] if a[:1] != "-"), None):
    from benchmarks.programs.inside import faults, planting, probe, shims

    sys.path.append(os.getcwd())  # noqa: PTH109  # as `python -m` will, later
    if _orders["time_out"]:
        planting.shorten_time_outs(_orders["time_out"])
    for _name in _orders["shims"]:
        getattr(shims, _name)()
    _probe = probe.Probe(_orders["folder"], counts_changes=_orders["run"] == "guard")
    if _orders["run"] in ("faults", "plain-faults"):
        _is_plain = _orders["run"] == "plain-faults"
        faults.inject(_probe, _orders["loader"], _orders["updates"], is_plain=_is_plain)
    if _orders["fault"]:
        planting.plant(planting.Fault(**_orders["fault"]), Path(_orders["truth"]))
