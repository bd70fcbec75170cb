"""Keeping a step's forwards, so that its batch can be saved or run again."""

import io
import itertools
import pickle
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel.distributed import _find_tensors

from ..._kernels.arithmetic import squared_norm_of_any
from ..hooks import uncompiled
from ..incidents.folder import Batch
from .sandbox import Surroundings

_MOST_BYTES = 256 << 20  # of a step's earlier forwards, under accumulation


@dataclass(eq=False)
class Forward:
    """One call of the model. Its inputs are copies, since the caller may reuse its own."""

    entry: int  # which of the model's roots was called
    order: int
    rows: int = 0
    first_row: int = 0  # in the step's batch
    problem: str = ""  # why the inputs could not be kept
    skeleton: bytes = b""  # the pickled inputs, without their tensors; empty once released
    tensors: list[Tensor] = field(default_factory=list)
    changes_inputs: bool = False
    surroundings: Surroundings | None = None
    gradients: dict[int, Tensor | None] = field(default_factory=dict)  # by the output's index
    output_square: Tensor | None = None

    def inputs(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        tensors = [t.clone() if self.changes_inputs else t for t in self.tensors]
        args, kwargs = _Unpickler(io.BytesIO(self.skeleton), tensors).load()
        return args, kwargs

    @property
    def nbytes(self) -> int:
        held = (*self.tensors, *self.gradients.values())
        return sum(t.numel() * t.element_size() for t in held if t is not None)

    def release(self) -> None:
        """The graph's hooks hold this for as long as the user holds the loss."""
        self.skeleton, self.tensors, self.gradients = b"", [], {}


class Tape:
    """A forward joins the step in whose backward it takes part, so evaluation leaves nothing."""

    def __init__(self, *, for_replays: bool) -> None:
        self._for_replays, self._orders = for_replays, itertools.count()
        self.turn = 0
        self._open: dict[int, tuple[Forward, list[Tensor], list[int]]] = {}
        self._current: dict[int, list[Forward]] = defaultdict(list)  # by turn
        self.last: dict[int, list[Forward]] = {}

    def before_forward(self, entry: int, model: nn.Module, inputs: object) -> None:
        forward, pickler = Forward(entry, next(self._orders)), _Pickler(content := io.BytesIO())
        try:
            pickler.dump(inputs)
            forward.tensors = [
                t.detach().clone().requires_grad_(t.requires_grad) for t in pickler.tensors
            ]
            forward.skeleton = content.getvalue()
            forward.rows = next((len(t) for t in pickler.tensors if t.dim()), 0)
        except Exception as error:  # pickling runs the user's code
            forward.problem = f"its inputs can't be copied ({error})"
        if self._for_replays:
            forward.surroundings = Surroundings.now(model)
        self._open[entry] = forward, pickler.tensors, _versions(pickler.tensors)

    def after_forward(self, entry: int, outputs: object) -> None:
        if entry not in self._open:
            return
        forward, given, versions = self._open.pop(entry)
        forward.changes_inputs = _versions(given) != versions
        tensors = list(_find_tensors(outputs))
        live = {index: t for index, t in enumerate(tensors) if t.grad_fn is not None}
        losses = [index for index, t in live.items() if t.dim() == 0]
        if self._for_replays and live and not losses:
            forward.output_square = output_square(list(live.values()))
        for index, output in live.items():
            behind = [i for i in losses if i != index and _leads_to(output, live[i])]
            hook = partial(self._on_gradient, forward, index, output.shape, behind)
            _outlasting(output).register_hook(hook)

    def close_step(self) -> None:
        self.forget()
        self.last, self._current, self._open = self._current, defaultdict(list), {}
        for forwards in self.last.values():
            forwards.sort(key=lambda forward: forward.order)
            rows: Counter[int] = Counter()
            for forward in forwards:
                forward.first_row = rows[forward.entry]
                rows[forward.entry] += forward.rows

    def abandon_step(self) -> None:
        self._current.clear()

    def forget(self) -> None:
        for forward in itertools.chain(*self.last.values()):
            forward.release()
        self.last = {}

    def batch(self, turn: int) -> Batch:
        """The last step's, in tensors on the CPU."""
        found = []
        for forward in self.last.get(turn, []):
            if forward.skeleton:
                args, kwargs = forward.inputs()
                by_position = {str(position): value for position, value in enumerate(args)}
                inputs = dict(_named_tensors(by_position | kwargs))
                found.append({"first_row": forward.first_row, "inputs": inputs})
        return found

    @uncompiled
    def _on_gradient(
        self,
        forward: Forward,
        index: int,
        shape: torch.Size,
        behind: Sequence[int],
        gradient: Tensor | None,
    ) -> None:
        """`behind` are the losses that the model itself has made from this output."""
        if gradient is None or torch.is_grad_enabled() or not (forward.skeleton or forward.problem):
            return
        if any(loss in forward.gradients for loss in behind):
            return  # a replay makes this gradient again, and logits can be vast
        earlier, kept = forward.gradients.get(index), None
        if self._for_replays:
            kept = gradient.reshape(shape) if earlier is None else earlier + gradient.reshape(shape)
        forward.gradients[index] = kept
        forwards = self._current[self.turn]
        if forward not in forwards:
            forwards.append(forward)
            held = itertools.accumulate(each.nbytes for each in reversed(forwards[:-1]))
            for each, total in zip(reversed(forwards[:-1]), list(held), strict=True):
                if total > _MOST_BYTES:
                    each.release()


def output_square(outputs: Sequence[Tensor]) -> Tensor:
    return torch.cat([squared_norm_of_any(output.detach()) for output in outputs]).sum()


def _versions(tensors: Sequence[Tensor]) -> list[int]:
    return [0 if tensor.is_inference() else tensor._version for tensor in tensors]


def _outlasting(output: Tensor) -> Tensor:
    """A view that the caller changes in place loses its hooks, and its base does not."""
    base = output._base
    if base is None or base.grad_fn is None or base.numel() != output.numel():
        return output
    return base if base.is_contiguous() and output.is_contiguous() else output


def _leads_to(output: Tensor, loss: Tensor) -> bool:
    target: Any = _outlasting(output).grad_fn
    seen: set[Any] = set()
    waiting: list[Any] = [loss.grad_fn]
    while waiting and target not in seen:
        node = waiting.pop()
        if node is not None and node not in seen and node._sequence_nr() >= target._sequence_nr():
            seen.add(node)
            waiting += [source for source, _ in node.next_functions]
    return target in seen


def _named_tensors(value: object, name: str = "") -> Iterator[tuple[str, Tensor]]:
    if isinstance(value, Tensor):
        yield name, value.detach().as_subclass(Tensor).cpu()
    elif is_dataclass(value):
        yield from _named_tensors({f.name: getattr(value, f.name) for f in fields(value)}, name)
    elif isinstance(value, Mapping | list | tuple):
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _named_tensors(item, f"{name}.{key}" if name else str(key))


class _Pickler(pickle.Pickler):
    """Finds the tensors in any object, and copies all else."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.tensors: list[Tensor] = []
        self._places: dict[int, int] = {}

    def persistent_id(self, value: object) -> int | None:
        if isinstance(value, nn.Module):
            raise TypeError(f"one is a module, {type(value).__name__}")
        if not isinstance(value, Tensor):
            return None
        if id(value) not in self._places:
            self._places[id(value)] = len(self.tensors)
            self.tensors.append(value)
        return self._places[id(value)]


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, tensors: Sequence[Tensor]) -> None:
        super().__init__(file)
        self._tensors = tensors

    def persistent_load(self, place: int) -> Tensor:
        return self._tensors[place]
