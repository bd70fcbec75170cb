"""A run's checkpoints: atomic, versioned, and read without running code."""

import io
import logging
import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch

from ..errors import DamagedFileError
from ..files import FORMAT, check_format, reading, write_atomically, writing
from .stored import saved_steps

log = logging.getLogger(__name__)
_KEYS = ("format", "model", "optimizer", "handle", "step", "seconds", "counts")


def save(run: Path, state: dict[str, Any], keep: int, vouched_step: int = 0) -> None:
    """Write a checkpoint. The newest `keep` stay, as does the newest that passed an audit."""
    # In memory first: torch.save reports a full disk as an obscure stream error.
    content = io.BytesIO()
    torch.save({"format": FORMAT} | state, content)
    folder = run / "checkpoints"
    write_atomically(folder / f"step-{state['step']:08d}.pt", content.getbuffer())
    saved = saved_steps(run)
    vouched = next((path for step, path in saved.items() if step <= vouched_step), None)
    with writing(folder):
        for stale in [*list(saved.values())[keep:], *folder.glob(".*.partial")]:
            if stale != vouched:
                stale.unlink()


def set_aside_after(run: Path, vouched_step: int) -> None:
    """Rename later checkpoints, which a faulty device may have shaped, so that none is loaded."""
    for step, path in saved_steps(run).items():
        if step > vouched_step:
            with writing(path):
                path.replace(path.with_suffix(".unvouched"))


def load_newest(run: Path) -> dict[str, Any] | None:
    """Load the newest checkpoint that is whole. Damaged ones are set aside, with a warning."""
    for path in saved_steps(run).values():
        try:
            return _read(path)
        except DamagedFileError as damage:
            log.warning("%s is damaged (%s); falling back to an earlier state", path, damage)
            with writing(path):
                path.replace(path.with_suffix(".damaged"))
    return None


def _read(path: Path) -> dict[str, Any]:
    with reading(path):  # a failure here is not damage: a later try may read it
        content = io.BytesIO(path.read_bytes())
    try:
        if zipfile.ZipFile(content).testzip() is not None:  # torch.load skips the checksums
            raise ValueError("a checksum is wrong")
        content.seek(0)
        state = dict(torch.load(content, map_location="cpu", weights_only=True))
    except pickle.UnpicklingError:
        raise DamagedFileError("it holds more than tensors and plain values") from None
    except Exception as error:
        raise DamagedFileError(error) from None
    check_format(state.get("format", FORMAT), path)
    if missing := [key for key in _KEYS if key not in state]:
        raise DamagedFileError(f"it has no {missing[0]}")
    return state
