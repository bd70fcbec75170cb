"""Checking indices before a replay's kernel gets them. On CUDA, a bad one would end the job."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

_ALONG_A_DIMENSION = re.compile(r"index_(select|add|copy|fill|reduce)|gather|scatter")


def has_bad_index(operator: str, arguments: Mapping[str, Any]) -> bool:
    """Whether an ATen operator would read or write out of bounds. It waits for the device."""
    return any(
        index.numel() and bool(((index < low) | (index >= high)).any())
        for index, low, high in _indices(operator.removeprefix("aten."), arguments)
    )


def _indices(name: str, given: Mapping[str, Any]) -> Iterator[tuple[Tensor, int, int]]:
    """Each tensor of indices, with the range that they must lie in."""
    if name.rstrip("_") in ("index", "index_put", "_index_put_impl"):
        dimension = 0
        for index in given["indices"]:
            is_mask = index is not None and index.dtype in (torch.bool, torch.uint8)
            if index is not None and not is_mask:
                size = given["self"].shape[dimension]
                yield index, -size, size
            dimension += index.dim() if is_mask else 1
    elif name in ("embedding", "_embedding_bag", "_embedding_bag_forward_only"):
        yield given["indices"], 0, len(given["weight"])
    elif name in ("take", "put", "put_"):
        yield given["index"], -given["self"].numel(), given["self"].numel()
    elif name in ("nll_loss_forward", "nll_loss2d_forward"):
        targets, scores = given["target"], given["self"]
        classes = scores.shape[min(scores.dim() - 1, 1)]
        yield targets.where(targets != given["ignore_index"], 0), 0, classes
    elif _ALONG_A_DIMENSION.match(name) and "index" in given and given["self"].dim():
        size = given["self"].shape[given["dim"]]
        yield given["index"], -size if name.startswith("index_fill") else 0, size
