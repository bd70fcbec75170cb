"""Weights & Biases, on a thread of its own: tracking must never stop or stall training."""

import logging
import queue
import shlex
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from operator import methodcaller
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..._incident import Incident
from ..console import one_line
from ..errors import UserError
from ..incidents.contents import FolderContents
from ..incidents.summary import as_table
from ..user_code import short_name
from .folder import Row
from .settings import Settings
from .wandb_sweeps import trial_id

if TYPE_CHECKING:
    import wandb

log = logging.getLogger(__name__)
_LONGEST_TITLE = 64  # of an alert
_SECONDS_TO_DIE = 1  # for W&B's service, after a signal
_MOST_STARTS = 3
Action = Callable[["wandb.Run"], object]


class Tracker:
    """One W&B run. Does nothing if `settings.wandb` is off."""

    def __init__(
        self,
        settings: Settings,
        run_id: str,
        job_type: str = "train",
        was_signalled: Callable[[], bool] = bool,
    ) -> None:
        self._actions: queue.SimpleQueue[Action | None] = queue.SimpleQueue()
        self._start = partial(_start, settings, run_id, job_type)
        self._was_signalled = was_signalled
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._alerts: set[str] = set()
        if settings.wandb != "off":
            self._thread.start()

    def _enqueue(self, action: Action) -> None:
        if self._thread.is_alive():
            self._actions.put(action)

    def log(self, rows: Sequence[Row]) -> None:
        self._enqueue(lambda run: [run.log(_flatten(row)) for row in rows])

    def log_table(self, name: str, header: list[str], rows: list[list[object]]) -> None:
        def send(run: "wandb.Run") -> None:
            import wandb

            run.log({name: wandb.Table(columns=list(header), data=list(rows))})

        self._enqueue(send)

    def log_images(self, captions: Mapping[Path, str]) -> None:
        def send(run: "wandb.Run") -> None:
            import wandb

            run.log({f"plots/{p.stem}": wandb.Image(p, caption=c) for p, c in captions.items()})

        if captions:
            self._enqueue(send)

    def log_incidents(self, folder: Path) -> None:
        """Log a table of all the folder's incidents, from earlier starts too."""
        if self._thread.is_alive():
            with suppress(UserError):
                header, rows = as_table(FolderContents.read(folder))
                if rows:
                    self.log_table("incidents", header, rows)

    def alert(self, incidents: Sequence[Incident]) -> None:
        """Send an alert for each faulty device that has not had one."""
        for incident in incidents:
            title = f"Faulty device: rank {incident.rank} on {incident.host}"[:_LONGEST_TITLE]
            is_faulty_device = incident.kind == "audit" and incident.cause == "device"
            if is_faulty_device and title not in self._alerts:
                self._alerts.add(title)
                self._enqueue(methodcaller("alert", title, str(incident), level="ERROR"))

    def summarize(self, summary: Row) -> None:
        self._enqueue(lambda run: run.summary.update(summary))
        if summary.get("status") == "diverged":
            text = f"Its weights or gradients were no longer finite at step {summary['steps']:,}."
            self._enqueue(methodcaller("alert", "The run has diverged", text, level="ERROR"))

    def close(self, exit_code: int = 0, *, patience: float = 120) -> None:
        """Finish the run. A code above 128 is a signal's, and marks it as preempted, not failed."""
        if exit_code > 128:
            self._enqueue(lambda run: run.mark_preempting())
        self._enqueue(lambda run: run.finish(exit_code))
        self._actions.put(None)
        if self._thread.is_alive():
            self._thread.join(patience)
        if self._thread.is_alive():
            log.warning("gave up waiting for W&B; metrics.jsonl is complete")

    def _serve(self) -> None:
        """Run the queued actions. W&B's service is started again if it ends, as on a signal."""
        unconfirmed: list[Action] = []
        for attempt in range(_MOST_STARTS):
            run = None
            try:
                self._send(run := self._start(), unconfirmed)
                return
            except Exception as error:
                failure = error
            if isinstance(failure, ConnectionError) or self._was_signalled():
                with suppress(Exception):
                    import wandb

                    wandb.teardown()
            elif run is not None or attempt:  # a first start may die before our handler has run
                break
        log.warning("W&B tracking has stopped, and the work goes on: %s", failure)

    def _send(self, run: "wandb.Run", unconfirmed: list[Action]) -> None:
        """Repeat the actions that the last service may have lost, and then run the queue's."""
        for action in unconfirmed:
            action(run)
        is_settled = bool(unconfirmed)
        for action in iter(self._actions.get, None):
            if not self._was_signalled():
                unconfirmed.clear()
            elif not is_settled:  # while it ends, it takes what it will never write
                is_settled = True
                unconfirmed.clear()
                time.sleep(_SECONDS_TO_DIE)
            unconfirmed.append(action)
            action(run)


def _start(settings: Settings, run_id: str, job_type: str) -> "wandb.Run":
    import wandb

    is_online = settings.wandb == "online" and wandb.login(prompt=False, verify=False)
    if not is_online:
        why = "W&B has no key or is set to offline, so it" if settings.wandb == "online" else "W&B"
        command = sync_command(settings.folder)
        log.warning("%s records offline. To send the run, log in and: %s", why, command)
    labels = {
        "method": settings.wandb_method or short_name(settings.rule),
        "condition": settings.wandb_condition or settings.condition,
    }
    own_name = None if trial_id() else settings.folder.absolute().name  # a sweep names its trials
    run = wandb.init(
        id=trial_id() or run_id,
        resume="allow",  # offline too, or the synced run would restart its steps
        mode="online" if is_online else "offline",
        dir=settings.folder,
        project=settings.wandb_project,
        entity=settings.wandb_entity,
        group=settings.wandb_group,
        name=(name := settings.wandb_name or own_name) and one_line(name),
        job_type=job_type,
        config=settings.model_dump(mode="json") | labels,
        allow_val_change=True,
        reinit="create_new",
        # A git remote's URL, or the console, may hold a credential.
        settings=wandb.Settings(console="off", disable_git=True, quiet=True),
    )
    # Our own axis. W&B's runs ahead once steps are taken again after a kill, and it then drops
    # every `step=` that is behind.
    run.define_metric("step")
    run.define_metric("*", step_metric="step")
    return run


def sync_command(folder: Path, *inner: str) -> str:
    """Return the command that uploads the offline runs in `folder`, or in its `inner` globs."""
    root = shlex.quote(str(folder))
    return " ".join(["wandb sync", *(f"{root}/{p}wandb/offline-run-*" for p in inner or [""])])


def _flatten(row: Row) -> dict[str, Any]:
    """Turn each list into one key a chunk, since W&B plots scalars."""
    flat = {key: value for key, value in row.items() if isinstance(value, int | float)}
    for key in ("scores", "norms", "factors"):
        flat |= {f"{key}/{chunk}": value for chunk, value in enumerate(row.get(key, ()))}
    for key in ("rejected", "suspects", "excluded"):
        chunks = range(len(row.get("norms", ())))
        flat |= {f"{key}/{chunk}": int(chunk in row[key]) for chunk in chunks}
    return {key: int(value) if isinstance(value, bool) else value for key, value in flat.items()}
