"""Running all the doctor's checks, and printing their table. Every rank calls `examine`."""

import logging
import platform
import statistics
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

import torch
import torch.distributed as dist

from ..._compat import why_no_fsdp_rule
from ..._kernels.distances import describe_kernel
from ..._monitor.sinks.log import log as incident_log
from ..._version import VERSION
from ..errors import CheckFailedError, UserError
from ..experiments.tables import plain_table
from ..files import write_atomically
from ..trainer.faults import Fault, parse_fault
from ..trainer.placement import RankPlacement, count_devices
from ..trainer.ranks import Ranks, choose_device
from . import devices
from .probe import BusyWork
from .rules import check
from .set_ups import STOCK, SetUp, set_ups
from .settings import REPORT, DoctorSettings
from .timing import StepTimer, is_quick


def parse_faults(settings: DoctorSettings, ranks: int) -> list[Fault]:
    try:
        faults = [parse_fault(spec, ranks) for spec in settings.fault]
    except ValueError as error:
        raise UserError(str(error)) from None
    for kind in (f.kind for f in faults if f.kind.startswith(("device", "sample-"))):
        raise UserError(f"the {kind} fault is the trainer's; here, try scale:chunk=1,factor=1.01")
    return faults


def examine(settings: DoctorSettings) -> None:
    """Print the table on rank 0. Raises `CheckFailedError` on every rank if a check failed."""
    ranks, device, problem = Ranks.from_environment(), torch.device("cpu"), None
    faults = parse_faults(settings, ranks.size)
    try:
        device = choose_device(settings.device, may_share=True)
    except UserError as error:
        problem = str(error)
    group = ranks.joined(device, settings.timeout, 60, problem, even_alone=True, may_share=True)
    with _without_incident_log(), group:
        text, failures = _run_checks(ranks, device, faults)

        def show() -> None:
            print(text, flush=True)
            if settings.out is not None:
                write_atomically(settings.out / REPORT, f"{text}\n".encode())

        ranks.on_first(show)
    if failures:
        raise CheckFailedError


@contextmanager
def _without_incident_log() -> Iterator[None]:
    """Keep the faults that we inject out of the log, where they would read as real ones."""
    level = incident_log.level
    incident_log.setLevel(logging.WARNING)
    try:
        yield
    finally:
        incident_log.setLevel(level)


def _run_checks(ranks: Ranks, device: torch.device, faults: list[Fault]) -> tuple[str, list[str]]:
    placements = ranks.gather(RankPlacement.of(device))
    hosts = [placement.host for placement in placements]
    kernels = Counter(ranks.gather(describe_kernel(device)))
    readings = ranks.gather(devices.measure_device(device, ranks.size, faults))
    same_batch = devices.judge(readings, hosts)
    failures = list(same_batch.failures)

    are_quick = any(ranks.gather(is_quick(device)))  # one sick GPU must not lighten the test
    timer = StepTimer(ranks, device, is_quick=are_quick)
    load = BusyWork(device, is_late=0 < ranks.rank == ranks.size - 1, is_quick=are_quick)
    ratios: dict[SetUp, float] = {}
    for set_up in set_ups(ranks.size):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "fewer than 3 chunks|one process has nothing")
            if failure := check(set_up, ranks, device, load):
                failures.append(failure)
            else:
                ratios[set_up] = timer.ratio(set_up)

    notes = list(same_batch.notes)
    if (count := count_devices(placements)) < ranks.size:
        notes.append(
            f"{ranks.size} ranks share {count} GPU(s). So the times are not those of a GPU for "
            "each rank, and a fault of a shared GPU may strike all of its ranks alike."
        )
    if ranks.size > 1 and (reason := why_no_fsdp_rule()):
        notes.append(f"FSDP2 was not tried, since {reason}.")
    backends = dict(pair.split(":") for pair in dist.get_backend_config().split(","))
    if (backend := backends[device.type]) == "nccl":
        backend = f"NCCL {'.'.join(map(str, torch.cuda.nccl.version()))}"
    worst = max(reading.error for reading in readings)
    stock = statistics.median(timer.stock_seconds or [float("nan")])
    lines = [
        f"dist-medoid {VERSION}, torch {torch.__version__}, "
        f"Python {platform.python_version()}, {backend}",
        f"devices:    {_counted(Counter(r.model for r in readings))} on {len(set(hosts))} host(s)",
        f"kernel:     {_counted(kernels)}",
        f"same batch: {'FAILED' if same_batch.failures else f'ok, within {worst:.0e} of float64'}",
        *(f"note:       {note}" for note in notes),
        "",
        "Each figure passed against float64. It is the step's time against stock DDP's, which was",
        f"{stock * 1e3:.1f} ms for {timer.parameters / 1e6:.1f}M parameters, batch {timer.batch}.",
        _table(ranks.size, ratios),
        "",
        *([f"FAILED: {failure}" for failure in failures] or [_recommend(ranks.size, ratios)]),
    ]
    return "\n".join(lines), failures


def _table(ranks: int, ratios: dict[SetUp, float]) -> str:
    cells = {
        set_up: f"{ratios[set_up]:.2f}x" if set_up in ratios else "FAILED"
        for set_up in set_ups(ranks)
    }
    names, exchanges = (list(dict.fromkeys(column)) for column in zip(*cells, strict=True))
    rows = [
        [rule.partition(":")[0], *(cells.get(SetUp(rule, e), "-") for e in exchanges)]
        for rule in names
    ]
    return plain_table(["Rule", *exchanges], rows)


def _recommend(ranks: int, ratios: dict[SetUp, float]) -> str:
    if ranks == 1:
        return "All passed. With one device, use dist_medoid.chunked(model, chunks=4)."
    advice = f'All passed. Recommended: rule="guard" ({ratios[SetUp("guard", STOCK)]:.2f}x).'
    if ranks < 3:
        return f"{advice} The medoid needs 3 chunks: see dist_medoid.chunked."
    exact = (SetUp("medoid", name) for name in ("allgather", "sharded"))
    ratio, best = min((ratios[set_up], set_up.exchange) for set_up in exact if set_up in ratios)
    return f'{advice} For the medoid at this size: exchange="{best}" ({ratio:.2f}x).'


def _counted(counts: Counter[str]) -> str:
    return ", ".join(f"{count} x {name}" for name, count in counts.items())
