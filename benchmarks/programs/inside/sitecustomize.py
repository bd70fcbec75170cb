"""Python runs this in every process of a job. It acts in the program's script and its ranks."""

import json
import os
import sys
from pathlib import Path

_orders = json.loads(os.environ.get("BENCHMARK_ORDERS", "{}"))
_script = next((word for word in sys.orig_argv[1:] if word[:1] != "-"), "")
_is_rank = "--multiprocessing-fork" in sys.orig_argv or (
    "LOCAL_RANK" in os.environ and _script.endswith(".py")
)
if _orders and (_script == _orders["script"] or (_is_rank and _orders["starts_its_ranks"])):
    from benchmarks.programs.inside import faults, planting, probe, shims
    from benchmarks.programs.truth import Fault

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
        planting.plant(Fault(**_orders["fault"]), Path(_orders["truth"]))
