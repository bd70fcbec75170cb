"""What a sink is, and the two that need no file of their own."""

import os
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from torch.utils.hooks import RemovableHandle

from ..._exchanges.coordinator import reason_for
from ..._incident import STALL_SUFFIX, VERDICT_FILE, Incident
from ..._notices import warn
from ..findings import Publication


class Sink:
    """Receives incidents. None of its methods may raise."""

    def add(self, publication: Publication) -> None:
        """Take a new incident."""

    def amend(self, old: Incident, publication: Publication) -> None:
        """Replace an earlier incident."""

    def set_pending(self, publication: Publication | None) -> None:
        """See `Pending`."""


class UserHooks(Sink):
    """Calls the functions of `Handle.register_incident_hook`."""

    def __init__(self, rank: int) -> None:
        self._rank, self._hooks = rank, OrderedDict[int, Callable[[Incident], object]]()

    def register(self, hook: Callable[[Incident], object]) -> RemovableHandle:
        handle = RemovableHandle(self._hooks)
        self._hooks[handle.id] = hook
        return handle

    def add(self, publication: Publication) -> None:
        for hook in list(self._hooks.values()):
            try:
                hook(publication.incident)
            except Exception as error:  # raised on one rank, it would leave the others waiting
                warn(f"an incident hook has failed ({reason_for(error, self._rank)}).")


class StallFile(Sink):
    """Keeps a stall where `dist-medoid status` looks for it, for as long as it lasts."""

    def add(self, publication: Publication) -> None:
        if (incident := publication.incident).kind == "stalled" and VERDICT_FILE in os.environ:
            path = Path(os.environ[VERDICT_FILE]).with_suffix(STALL_SUFFIX)
            with suppress(OSError):
                path.unlink() if incident._has_passed else path.write_text(f"{incident}\n")

    def amend(self, old: Incident, publication: Publication) -> None:
        self.add(publication)
