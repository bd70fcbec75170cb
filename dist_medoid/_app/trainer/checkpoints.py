"""A run's checkpoints: atomic, versioned, and read without running code."""

import io
import logging
import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch

from ..errors import UserError
from ..files import FORMAT, check_format, write_atomically, writing

log = logging.getLogger(__name__)


def save(run: Path, state: dict[str, Any], keep: int) -> None:
    # In memory first: torch.save reports a full disk as an obscure stream error.
    content = io.BytesIO()
    torch.save({"format": FORMAT} | state, content)
    folder = run / "checkpoints"
    write_atomically(folder / f"step-{state['step']:08d}.pt", content.getbuffer())
    with writing(folder):
        for stale in [*_newest_first(run)[keep:], *folder.glob(".*.partial")]:
            stale.unlink()


def load_newest(run: Path) -> dict[str, Any] | None:
    """The newest checkpoint that is whole. Damaged ones are set aside, with a warning."""
    for path in _newest_first(run):
        try:
            state = _read(path)
        except _Damaged as damage:
            log.warning("%s is damaged (%s); falling back to an earlier state", path, damage)
            with writing(path):
                path.replace(path.with_suffix(".damaged"))
        else:
            check_format(state.get("format"), path)
            return state
    return None


class _Damaged(Exception):
    pass


def _read(path: Path) -> dict[str, Any]:
    try:
        content = io.BytesIO(path.read_bytes())
    except OSError as error:  # not damage: a later try may read it
        raise UserError(f"can't read {path}: {error.strerror}") from None
    try:
        if zipfile.ZipFile(content).testzip() is not None:  # torch.load skips the checksums
            raise ValueError("a checksum is wrong")
        content.seek(0)
        return dict(torch.load(content, map_location="cpu", weights_only=True))
    except pickle.UnpicklingError:
        raise _Damaged("it holds more than tensors and plain values") from None
    except Exception as error:
        raise _Damaged(error) from None


def _newest_first(run: Path) -> list[Path]:
    return sorted(run.glob("checkpoints/step-*[0-9].pt"), reverse=True)
