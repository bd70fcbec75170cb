"""Finding the models that a job trains, from inside a process that knows nothing of us."""

from ..._inject import Injection
from .attaching import AttachingFinder
from .recording import RecordingFinder


def model_finders() -> list[object]:
    """What `_inject/startup/sitecustomize.py` tells of each wrapper, optimizer and loader."""
    injection = Injection.of_this_process()
    attaching = [AttachingFinder(injection)] if injection.mode == "attach" else []
    return [*attaching, RecordingFinder(injection)]
