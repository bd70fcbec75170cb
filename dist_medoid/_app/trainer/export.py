"""A run's weights alone, with what it takes to feed the model."""

import logging
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor

from ..errors import UserError, brief
from ..files import write_atomically, write_json
from ..user_code import short_name
from . import checkpoints
from .folder import Row, RunFolder
from .settings import Settings
from .task import describe_data, read_data

log = logging.getLogger(__name__)
WEIGHTS, METADATA = "model.safetensors", "metadata.json"


def export(run: Path, out: Path | None) -> str:
    folder, out = RunFolder(run), out or run / "export"
    if (record := folder.record()) is None:
        raise UserError(
            folder.obstacle()
            or f"{run} holds no run; of a comparison, name one, as in {run}/CONDITION/METHOD/seed-0"
        )
    if (state := checkpoints.load_newest(run)) is None:
        raise UserError(f"{run} has no checkpoint yet")
    settings = Settings.parse(record["settings"], str(run))
    if (status := (folder.summary() or {}).get("status")) != "finished":
        log.warning("warning: this run has %s", status or "not finished")
    content = safetensors.torch.save(_tensors(state["model"]), metadata={"format": "pt"})
    write_atomically(out / WEIGHTS, content)
    about = {"model": short_name(settings.model), "step": state["step"]}
    write_json(out / METADATA, about | (record.get("data") or _describe_again(settings, record)))
    return (
        f"wrote the weights of step {state['step']:,} to {out / WEIGHTS}, and {METADATA} beside it"
    )


def _tensors(weights: dict[str, Any]) -> dict[str, Tensor]:
    """Copy the weights. Tied ones are kept under each name, so that a strict load finds all."""
    if others := [name for name, values in weights.items() if not isinstance(values, Tensor)]:
        log.warning("warning: %s is left out, since it is not a tensor", ", ".join(others))
    return {
        name.replace("_orig_mod.", ""): values.contiguous().clone()
        for name, values in weights.items()
        if isinstance(values, Tensor)
    }


def _describe_again(settings: Settings, record: Row) -> Row:
    """Describe the data by reading it again, since earlier releases did not record that."""
    try:
        data = read_data(settings.data, settings.data_mirror, settings.image_size, settings.collate)
        if data.sha256 != record["data_sha256"]:
            raise UserError(f"{settings.data} has changed")
    except UserError as error:
        log.warning("warning: the class names and normalization are left out: %s", brief(error))
        return {}
    return describe_data(settings, data)
