"""Keeping a step's forwards, so that its batch can be saved or run again."""

import itertools
import math
import weakref
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..._compat import backward_id, no_subclass_functions
from ..._exchanges.coordinator import reason_for
from ..calls import ForwardCall
from ..hooks import uncompiled, uncompiled_module
from ..info import ModelInfo, device_of
from ..output_errors import base_of, square_of
from ..tensors import named_tensors, tensors_in
from .forward_state import ForwardState, scalars_of, state_of
from .inputs import Inputs
from .rows import Rows
from .samples import names_of

Batch = list[dict[str, Any]]  # for each forward, its `first_row` and its `inputs` by name

_MOST_BYTES = 256 << 20  # of a step's earlier forwards, under accumulation
_MOST_GRADIENT_BYTES = 4 << 20


class GradientSummary(NamedTuple):
    """What is kept of a gradient as large as a language model's logits'.

    For each vector: its norm, and its least value, which under cross-entropy is the label's.
    """

    norms: Tensor
    least: Tensor
    places: Tensor

    @classmethod
    def of(cls, gradient: Tensor) -> "GradientSummary":
        wide = torch.promote_types(gradient.dtype, torch.float32)
        norms = torch.linalg.vector_norm(gradient, dim=-1, keepdim=True, dtype=wide)
        return cls(norms, *gradient.min(-1, keepdim=True))

    def fill_in(self, output: Tensor) -> Tensor:
        rest = (self.norms.square() - self.least.float().square()).clamp(min=0) / output.shape[-1]
        gradient = torch.randn_like(output).mul_(rest.sqrt().to(output.dtype))
        return gradient.scatter_(-1, self.places, self.least.to(output.dtype))


@dataclass(eq=False)
class Forward:
    """One call of the model, or of one of its parts."""

    name: str  # of that module
    order: int
    inputs: Inputs | None = None  # None once released, or if there was a `problem`
    problem: str = ""
    changes_inputs: bool = False
    rows: Rows = field(default_factory=Rows)
    backward: int = -1  # the first that reached it
    forward_state: ForwardState | None = None
    gradients: dict[int, Tensor | GradientSummary | None] = field(default_factory=dict)  # by output
    output_square: Tensor | None = None
    names: Sequence[Any] | Tensor | None = None  # of its rows

    def all_samples(self) -> list[int | str]:
        """The names of its samples, if they are known. It may wait for the device."""
        if self.names is None and self.inputs is not None:
            self.names = names_of(self.inputs.tensors)
        names: Any = () if self.names is None else self.names
        return [name.item() if hasattr(name, "item") else name for name in names]

    def samples(self, rows: Sequence[int]) -> tuple[int | str, ...]:
        """The names of those of the step's `rows` that are in this forward."""
        first, count = self.rows.first, self.rows.count
        own = [row - first for row in rows if 0 <= row - first < count]
        names = self.all_samples() if own else []
        return tuple(names[row] for row in own) if len(names) == count else ()

    def check_rows(self) -> None:
        """Forget its rows if they are known not to be its samples, as with packed sequences."""
        if len(self.all_samples()) not in (0, self.rows.count):
            self.rows = Rows()

    @property
    def nbytes(self) -> int:
        held = tensors_in([self.inputs.tensors if self.inputs else (), self.gradients])
        return sum(tensor.numel() * tensor.element_size() for tensor in held)

    def release(self) -> None:
        """Free its tensors, since the graph's hooks hold it while the user holds the loss."""
        self.inputs, self.forward_state, self.gradients = None, None, {}


class BatchRecorder:
    """Keeps each forward that takes part in a step's backward, so evaluation leaves nothing."""

    def __init__(self, model_info: ModelInfo, *, for_replays: bool) -> None:
        self._model_info, self._for_replays = model_info, for_replays
        self._orders = itertools.count()
        self._open: dict[int, tuple[Forward, list[Tensor], list[int]]] = {}  # by the module's id
        self._current: dict[int, dict[Forward, None]] = defaultdict(dict)  # by turn
        # The forwards that are not yet released, each with the bytes of all those before it.
        self._held: dict[int, deque[tuple[Forward, int]]] = defaultdict(deque)
        self.last: dict[int, list[Forward]] = {}
        # Gives the latest forward, for as long as its outputs or its step hold it.
        self.newest: Callable[[], Forward | None] = lambda: None
        self.names: Sequence[Any] | Tensor | None = None  # for the forwards up to the next backward
        self.at_first = scalars_of(state_of(self.modules())) if for_replays else {}

    def modules(self) -> dict[str, nn.Module]:
        return dict(self._model_info.module.named_modules())

    def callable_for(self, name: str) -> nn.Module:
        module = self._model_info.module.get_submodule(name)
        return next((e for e in self._model_info.entries if uncompiled_module(e) is module), module)

    def before_forward(self, call: ForwardCall) -> None:
        modules = self.modules() if self._for_replays else {}
        targets, given = (call.module, uncompiled_module(call.module)), list[Tensor]()
        name = next((name for name, module in modules.items() if module in targets), "")
        forward = Forward(name, next(self._orders), names=self.names)
        self.newest = weakref.ref(forward)
        try:
            forward.inputs, given = Inputs.take((call.args, call.kwargs))
            with no_subclass_functions():
                forward.rows = Rows.of([*call.args, *call.kwargs.values()])
            if self._for_replays:
                device = device_of(self._model_info.module)
                forward.forward_state = ForwardState.now(modules, device)
        except Exception as error:  # pickling runs the user's code
            reason = reason_for(error, self._model_info.place[0])
            forward.inputs, forward.problem = None, f"its inputs can't be copied ({reason})"
        self._open[id(call.module)] = forward, given, _versions(given)

    def after_forward(self, call: ForwardCall, outputs: object) -> None:
        if id(call.module) not in self._open:
            return
        forward, given, versions = self._open.pop(id(call.module))
        try:
            forward.changes_inputs = _versions(given) != versions
            with no_subclass_functions():
                self._hook_outputs(forward, call.turn, outputs)
        except Exception as error:
            forward.problem = reason_for(error, self._model_info.place[0])
            self._current[call.turn][forward] = None

    def _hook_outputs(self, forward: Forward, turn: int, outputs: object) -> None:
        tensors = tensors_in(outputs)
        live = {index: t for index, t in enumerate(tensors) if t.grad_fn is not None}
        losses = [index for index, t in live.items() if t.dim() == 0]
        if self._for_replays and live and not losses:
            forward.output_square = output_square(list(live.values()))
        for index, output in live.items():
            behind = [i for i in losses if i != index and _leads_to(output, live[i])]
            hook = partial(self._on_gradient, forward, turn, index, output.shape, behind)
            _hook_target(output).register_hook(hook)

    def close_step(self) -> None:
        self.forget()
        for turn, forwards in self._current.items():
            self.last[turn] = sorted(forwards, key=lambda forward: forward.order)
            _number_rows(self.last[turn])
        self._open.clear()
        self.abandon_step()

    def abandon_step(self) -> None:
        self._current.clear()
        self._held.clear()

    def forget(self) -> None:
        for forward in itertools.chain(*self.last.values()):
            forward.release()
        self.last = {}

    def batch(self, turn: int) -> Batch:
        return batch_of(self.last.get(turn, []))

    def samples(self, turn: int, rows: Sequence[int]) -> tuple[int | str, ...]:
        """The names of the last step's `rows`, or none unless each has one name."""
        forwards = self.last.get(turn, [])
        by_row = [{name for f in forwards for name in f.samples([row])} for row in rows]
        return tuple(name for (name,) in by_row) if all(len(own) == 1 for own in by_row) else ()

    def all_samples(self, turn: int) -> tuple[int | str, ...]:
        """The names of all the last step's samples, or none unless all of them are known."""
        names = dict.fromkeys(tuple(forward.all_samples()) for forward in self.last.get(turn, []))
        return tuple(itertools.chain(*names)) if all(names) else ()

    def output_square(self) -> Tensor | None:
        """The squared norm of the outputs of this step's first forward."""
        return next((forward.output_square for forward in self._current.get(0, ())), None)

    @uncompiled
    def _on_gradient(
        self,
        forward: Forward,
        turn: int,
        index: int,
        shape: torch.Size,
        behind: Sequence[int],
        gradient: Tensor | None,
    ) -> None:
        """Keep an output's gradient. `behind` are the model's own losses made from it."""
        if gradient is None or torch.is_grad_enabled() or not (forward.inputs or forward.problem):
            return
        if any(loss in forward.gradients for loss in behind):
            return  # a replay makes this gradient again
        earlier, forward.gradients[index] = forward.gradients.get(index), None
        try:
            if self._for_replays:
                forward.gradients[index] = _kept(gradient.reshape(shape), earlier)
        except Exception as error:  # such as running out of memory, which must not end backward
            forward.problem = reason_for(error, self._model_info.place[0])
        if forward not in self._current[turn]:
            self.names = None if self.names is forward.names else self.names
            forward.backward = backward_id()
            self._current[turn][forward], held = None, self._held[turn]
            held.append((forward, held[-1][1] + held[-1][0].nbytes if held else 0))
            while held[-1][1] - held[0][1] > _MOST_BYTES:
                held.popleft()[0].release()


def batch_of(forwards: Sequence[Forward]) -> Batch:
    """These forwards' input tensors by name, on the CPU."""
    found = []
    for forward in forwards:
        if forward.inputs is not None:
            args, kwargs = forward.inputs.build()
            by_position = {str(position): value for position, value in enumerate(args)}
            named = named_tensors(by_position | kwargs)
            inputs = {name: t.as_subclass(Tensor).detach().cpu() for name, t in named}
            found.append({"first_row": forward.rows.first, "inputs": inputs})
    return found


def output_square(outputs: Sequence[Tensor]) -> Tensor:
    return torch.cat([square_of(output.detach()) for output in outputs]).sum()


def _kept(gradient: Tensor, earlier: Tensor | GradientSummary | None) -> Tensor | GradientSummary:
    is_large = gradient.numel() * gradient.element_size() > _MOST_GRADIENT_BYTES
    if is_large and gradient.is_floating_point() and gradient.shape[-1] > 8:
        return GradientSummary.of(gradient)
    return earlier + gradient if isinstance(earlier, Tensor) else gradient


def _number_rows(forwards: Sequence[Forward]) -> None:
    """Number a step's rows. Calls that share a backward share rows; later backwards add rows."""
    first = 0
    for _, together in itertools.groupby(forwards, lambda forward: forward.backward):
        columns = list(together)
        counts = {forward.rows.count for forward in columns}
        is_known = len(counts) == 1 and 0 not in counts and first < math.inf
        for forward in columns:
            forward.rows = forward.rows._replace(first=first) if is_known else Rows()
        first = first + max(counts) if is_known else math.inf  # type: ignore[assignment]


def _versions(tensors: Sequence[Tensor]) -> list[int]:
    return [0 if tensor.is_inference() else tensor._version for tensor in tensors]


def _hook_target(output: Tensor) -> Tensor:
    """The tensor to hook: the output's base, if a gradient there can be reshaped to fit."""
    return base if (base := base_of(output)).is_contiguous() and output.is_contiguous() else output


def _leads_to(output: Tensor, loss: Tensor) -> bool:
    target: Any = _hook_target(output).grad_fn
    seen: set[Any] = set()
    waiting: list[Any] = [loss.grad_fn]
    while waiting and target not in seen:
        node = waiting.pop()
        if node is not None and node not in seen and node._sequence_nr() >= target._sequence_nr():
            seen.add(node)
            waiting += [source for source, _ in node.next_functions]
    return target in seen
