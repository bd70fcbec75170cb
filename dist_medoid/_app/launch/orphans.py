"""Ending a rank when its launcher dies. torchrun gives each its own session, so it would stay."""

import os
import threading
import time

LAUNCHER_PID = "DIST_MEDOID_LAUNCHER_PID"


def exit_with_launcher() -> None:
    if "TORCHELASTIC_RUN_ID" in os.environ:
        exit_with(int(os.environ.get(LAUNCHER_PID) or os.getppid()))


def exit_with(launcher: int) -> None:
    """Exit this process as soon as `launcher` is no longer its parent."""

    def watch() -> None:
        while os.getppid() == launcher:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
