"""Python runs this in every process of a job. It acts in the ranks alone."""

import json
import os
import sys

_orders = json.loads(os.environ.get("BENCHMARK_ORDERS", "{}"))
if _orders and _orders["script"] == next((a for a in sys.orig_argv[1:] if a[:1] != "-"), None):
    from benchmarks.programs.inside import faults, probe, shims

    sys.path.append(os.getcwd())  # noqa: PTH109  # as `python -m` will, later
    for _name in _orders["shims"]:
        getattr(shims, _name)()
    _probe = probe.Probe(_orders["folder"], counts_changes=_orders["run"] == "guard")
    if _orders["run"] == "faults":
        faults.inject(_probe, _orders["loader"], _orders["updates"])
