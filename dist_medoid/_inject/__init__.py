"""What passes between `dist-medoid run` and the processes of its job. It imports no torch."""

import json
import os
import runpy
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple

# Of all variables, DeepSpeed's launcher takes those that start with PYTHON to the other hosts.
_VARIABLE = "PYTHON_DIST_MEDOID_RUN"
_STARTUP = Path(__file__).with_name("startup")

Note = Literal[
    "attached", "own", "unwatched", "stopped",  # from the job
    "options", "signal", "exit", "others", "judged",  # from the command
]  # fmt: skip


class Injection(NamedTuple):
    """What a job is to do. Each of its processes keeps a record, if there is a `folder`."""

    options: dict[str, Any]  # `attach`'s
    folder: str | None = None  # for the records of this start, and for notes
    mode: Literal["attach", "measure", "time"] = "attach"  # the last only notes how far it is

    @classmethod
    def of_this_process(cls) -> "Injection":
        return cls(*json.loads(bytes.fromhex(os.environ[_VARIABLE])))

    def added_to(self, environment: Mapping[str, str]) -> dict[str, str]:
        """The environment for a job. It is in hex, which no launcher's quoting can spoil."""
        paths = [str(_STARTUP), environment.get("PYTHONPATH")]
        return {
            **environment,
            "PYTHONPATH": os.pathsep.join(filter(None, paths)),
            _VARIABLE: json.dumps(self).encode().hex(),
        }

    def install(self) -> None:
        """Make this process, which has begun already, a part of such a job."""
        os.environ[_VARIABLE] = self.added_to({})[_VARIABLE]
        runpy.run_path(str(_STARTUP / "sitecustomize.py"), run_name="installed")
        for name in ("init_process_group", "destroy_process_group"):  # which it has copied by now
            if (dist := sys.modules.get("torch.distributed")) is not None:
                setattr(dist, name, getattr(dist.distributed_c10d, name))

    def leave(self, note: Note, text: str) -> None:
        if self.folder is not None:
            with suppress(OSError):  # another host may have no such folder
                Path(self.folder, note).write_text(text, errors="backslashreplace")

    def read(self, note: Note) -> str | None:
        with suppress(OSError):
            return self.folder and Path(self.folder, note).read_text(errors="replace")
        return None
