"""The shapes that a user's batches and outputs may take: pairs, dicts and Hugging Face objects."""

import copy
import inspect
from collections.abc import Callable, Mapping, MutableMapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import default_collate

from ..._compat import tree_map
from .sampling import Batch

_LABEL_KEYS = ("labels", "label")


class Keywords(dict[str, Any]):
    """Inputs that the model takes by keyword."""


def stack(samples: Sequence[Any]) -> Any:
    """Collate as torch does, except that a dict sample's lists become rows, and not columns."""

    def as_row(value: Any) -> Any:
        are_numbers = isinstance(value, list) and all(isinstance(v, int | float) for v in value)
        return torch.tensor(value) if are_numbers else value

    if isinstance(samples[0], Mapping):
        samples = [{key: as_row(value) for key, value in sample.items()} for sample in samples]
    return default_collate(list(samples))


def is_pair_or_dict(value: object) -> bool:
    return isinstance(value, Mapping) or (isinstance(value, tuple | list) and len(value) == 2)


def as_batch(collated: Any) -> Batch:
    if isinstance(collated, Mapping):
        return Keywords(collated), _labels_in(collated)
    inputs, targets = collated
    return inputs, targets


def labels_of(batch: Batch) -> Any:
    """Return a batch's labels. Those inside the input come first: the target may be a dummy."""
    inputs, targets = batch
    return targets if (inside := _labels_in(inputs)) is None else inside


def with_labels(batch: Batch, change: Callable[[Tensor], Tensor]) -> Batch:
    inputs, targets = batch
    if _labels_in(inputs) is not None:
        inputs = _updated(inputs, {k: change(inputs[k]) for k in _LABEL_KEYS if k in inputs})
    return inputs, change(targets) if isinstance(targets, Tensor) else targets


def to_device(values: Any, device: torch.device) -> Any:
    def move(leaf: Any) -> Any:
        if isinstance(leaf, Mapping):  # which torch takes for a leaf, such as a BatchEncoding
            return _updated(leaf, to_device(dict(leaf), device))
        return leaf.to(device, non_blocking=True) if isinstance(leaf, Tensor) else leaf

    return tree_map(move, values)


def arguments_for(model: nn.Module, batch: Batch) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Return the forward's arguments, without columns that it has no use for, such as raw text."""
    inputs, targets = batch
    main_input = getattr(model, "main_input_name", 0)
    is_hugging_faces = isinstance(inputs, Mapping) and main_input in inputs
    if not (isinstance(inputs, Keywords) or is_hugging_faces):
        return (inputs,), {}
    known = inspect.signature(getattr(model, "_orig_mod", model).forward).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in known.values())
    given = dict(inputs)
    if "label" in given and "label" not in known:
        given["labels"] = given.pop("label")
    if is_hugging_faces and isinstance(targets, Tensor):
        given.setdefault("labels", targets)
    return (), {k: v for k, v in given.items() if k in known or (takes_any and torch.is_tensor(v))}


def part_of(outputs: Any, name: str) -> Any:
    return outputs.get(name) if isinstance(outputs, Mapping) else getattr(outputs, name, None)


def logits_of(outputs: Any) -> Any:
    return outputs if (logits := part_of(outputs, "logits")) is None else logits


def _labels_in(inputs: Any) -> Tensor | None:
    found = (inputs.get(key) for key in _LABEL_KEYS if isinstance(inputs, Mapping))
    return next((labels for labels in found if isinstance(labels, Tensor)), None)


def _updated(values: Mapping[str, Any], changes: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return a copy with `changes`, of the same class if that is mutable."""
    result = copy.copy(values) if isinstance(values, MutableMapping) else dict(values)
    result.update(changes)
    return result
