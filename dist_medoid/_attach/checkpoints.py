"""A handle's state for frameworks, all of which write what is not theirs from one rank alone."""

import io
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .._adapters.handle import Handle
from .._compat import tree_map_only
from .._exchanges.wire import gather_objects
from .._files import replace_file

KEY = "dist_medoid"
FILE = f"{KEY}.pt"


def whole_state(handle: Handle, *, writes: bool) -> dict[str, Any]:
    """With whole tensors, which any number of ranks can load, on a rank that `writes`.

    A collective only if the state is sharded, since scripts often save DDP from one rank alone.
    """

    def gather(tensor: Any) -> Tensor | None:
        whole: Tensor = tensor.full_tensor() if hasattr(tensor, "full_tensor") else tensor
        return whole.cpu() if writes else None

    state: dict[str, Any] = tree_map_only(Tensor, gather, handle.state_dict())
    return state


def save_file(handle: Handle, path: Path, *, writes: bool) -> None:
    state = whole_state(handle, writes=writes)
    if writes:
        torch.save(state, content := io.BytesIO())
        replace_file(path, content.getbuffer())


def load_file(handle: Handle, path: Path) -> None:
    """A collective. Does nothing if no rank has the file, as in an earlier release's checkpoint."""
    state, failure = None, ""
    if found := path.exists():
        try:
            state = torch.load(path, map_location="cpu", weights_only=True, mmap=True)
        except Exception as error:  # a damaged file raises many kinds
            failure = f"{type(error).__name__}: {error}"
    # Ranks with different states would exclude different chunks.
    wire = handle._monitor.wire
    group = dist.group.WORLD if wire.size > 1 else None
    reports = gather_objects(group, (found, failure), wire.device)
    if not any(has_file for has_file, _ in reports):
        return
    for rank, (has_file, their_failure) in enumerate(reports):
        if their_failure or not has_file:
            raise RuntimeError(
                f"rank {rank} can't read {path} ({their_failure or 'it is missing there'}). Give "
                "every host a sound copy, or delete it to resume with a fresh handle."
            )
    assert state is not None
    handle.load_state_dict(state)
