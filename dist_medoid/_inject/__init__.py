"""What passes between `dist-medoid run` and the processes of its job. It imports no torch."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple

# Of all variables, DeepSpeed's launcher takes those that start with PYTHON to the other hosts.
_VARIABLE = "PYTHON_DIST_MEDOID_RUN"
_STARTUP = Path(__file__).with_name("startup")

Note = Literal["attached", "own", "unwatched", "stopped"]


class Injection(NamedTuple):
    options: dict[str, Any]  # `attach`'s
    notes: str | None = None  # a folder, through which the job says what it has found

    @classmethod
    def of_this_process(cls) -> "Injection":
        return cls(*json.loads(bytes.fromhex(os.environ[_VARIABLE])))

    def added_to(self, environment: Mapping[str, str]) -> dict[str, str]:
        """In hex, which no launcher's quoting can spoil."""
        paths = [str(_STARTUP), environment.get("PYTHONPATH")]
        return {
            **environment,
            "PYTHONPATH": os.pathsep.join(filter(None, paths)),
            _VARIABLE: json.dumps(self).encode().hex(),
        }

    def leave(self, note: Note, text: str) -> None:
        if self.notes is not None:
            with suppress(OSError):  # another host may have no such folder
                Path(self.notes, note).write_text(text, errors="backslashreplace")

    def read(self, note: Note) -> str | None:
        with suppress(OSError):
            return Path(self.notes or "", note).read_text()
        return None
