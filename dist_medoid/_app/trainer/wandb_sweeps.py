"""A run that a W&B agent has started, as one trial of a sweep."""

import os
from pathlib import Path
from typing import Any


def trial_id() -> str | None:
    """The id that the agent has given this run."""
    return os.environ.get("WANDB_RUN_ID") if os.environ.get("WANDB_SWEEP_ID") else None


def for_a_sweep() -> dict[str, Any]:
    """Return a trial's default settings. Each has a folder of its own, even if two are alike."""
    if (trial := trial_id()) is None:
        return {}
    sweep, trial = Path(os.environ["WANDB_SWEEP_ID"]).name, Path(trial).name
    settings = {
        "wandb": "offline" if os.environ.get("WANDB_MODE") == "offline" else "online",
        "wandb_project": os.environ.get("WANDB_PROJECT"),
        "wandb_entity": os.environ.get("WANDB_ENTITY"),
        "out": Path("runs", f"sweep-{sweep}", trial),
    }
    return {key: value for key, value in settings.items() if value}
