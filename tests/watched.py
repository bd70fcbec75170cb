"""A job under the plain prefix. Its ranks are forked, so they import nothing anew."""

import os
import pickle
import sys
from contextlib import redirect_stderr
from dataclasses import dataclass
from datetime import timedelta
from io import StringIO

import torch.distributed as dist
import torch.multiprocessing as mp

from dist_medoid._app.incidents.contents import FolderContents
from dist_medoid._app.launch.attaching import Attaching
from dist_medoid._app.launch.run import Watch

from pool import reserved_port, start_children_as_usual
from ranks import started


@dataclass
class Outcome:
    results: dict  # by rank
    live: list  # what was said while the job ran
    last: list  # and at its end
    contents: FolderContents

    @property
    def found(self):
        return [(entry.step, entry.kind, entry.rank) for entry in self.contents.entries]


def watched(folder, job, ranks=2, *, timeout=120, before=None, **flags):
    """Run `job()` in a group of ranks that `mp.spawn` starts, and `before()` ahead of the group."""
    watch = Watch(Attaching.parse({"incidents": folder / "incidents"} | flags))
    with redirect_stderr(said := StringIO()), reserved_port() as port:
        watch.begin()
        arguments = watch.injection, ranks, (folder, job, before, ranks, port, timeout)
        with started(_launch, 1, *arguments) as (launcher,):
            launcher.join()
        watch.end(launcher.exitcode)
    lines = [line.removeprefix("dist-medoid: ") for line in said.getvalue().splitlines()]
    first = next(i for i, line in enumerate(lines) if line.startswith(("the job ", "can't")))
    results = {int(path.stem): pickle.loads(path.read_bytes()) for path in folder.glob("*.result")}
    return Outcome(results, lines[:first], lines[first:], FolderContents.read(folder / "incidents"))


def _launch(injection, ranks, arguments):
    start_children_as_usual()
    for name in ("RANK", "WORLD_SIZE"):
        del os.environ[name]
    injection.install()
    try:
        mp.start_processes(_rank, arguments, ranks, start_method="fork")
    except (mp.ProcessRaisedException, mp.ProcessExitedException):
        sys.excepthook(*sys.exc_info())
        sys.exit(1)


def _rank(rank, folder, job, before, ranks, port, timeout):
    if before is not None:
        before(rank)
    dist.init_process_group(
        "gloo", f"tcp://127.0.0.1:{port}", timedelta(seconds=timeout), ranks, rank
    )
    (folder / f"{rank}.result").write_bytes(pickle.dumps(job()))
