"""Running a kept forward and its backward again, with no trace on the model or the job.

It runs on a thread of its own. None of the user's contexts reach there, and torch does not take
it for a part of the backward that is just ending.
"""

import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from .._compat import no_dispatch_modes, no_subclass_functions
from .._exchanges.coordinator import CheckError, Coordinator, EchoError, reason_for
from .._kernels.arithmetic import flat_view, in_memory_order
from .._kernels.gpu import figures_device, on_device
from .._kernels.sketch import CountSketch
from .._model.batches.inputs import pack, unpack
from .._model.batches.recorder import BatchRecorder, Forward, GradientSummary, output_square
from .._model.batches.rows import Rows
from .._model.hooks import REPLAY_THREAD
from .._model.info import ModelInfo, device_of
from .._model.output_errors import hook_output_gradients, square_of
from .._model.replicas import copy_values, vote_on_weights
from .._model.tensors import is_plain, local, tensors_in
from .dispatch import Lockstep, ReplayMode
from .layers import LayerLocator
from .sandbox import Sandbox, UnsafeReplay
from .tensor_journal import TensorJournal, is_shared_whole, shares_memory
from .threads import run_alone
from .tracer import Tracer

Gradients = Sequence[Tensor | None]
_LARGE_BYTES = 4 << 20
_NEAR = 4  # a replay's outputs are near the real ones if their squares are within this ratio


@dataclass
class ReplayResult:
    """What one replay measured."""

    sketches: dict[str, Tensor] = field(default_factory=dict)  # of each parameter's gradient
    errors: list[Tensor] = field(default_factory=list)  # squares of the gradients at the outputs
    rows: int = 0  # in the batch; 0 if they can't be told apart
    repeats: bool = True  # whether the outputs were near those of the real forward
    draws_in_backward: bool = False  # as a block does that checkpointing can't repeat

    def error(self) -> float:
        squares = (float(square.nan_to_num(math.inf, math.inf)) for square in self.errors)
        return math.sqrt(sum(squares))

    def norms(self) -> dict[str, float]:
        """Each parameter's gradient norm, in backward's order. NaN counts as infinite."""
        if not self.sketches:
            return {}
        norms = torch.stack(list(self.sketches.values())).norm(dim=1).nan_to_num(math.inf, math.inf)
        return dict(zip(self.sketches, norms.tolist(), strict=True))


class Replayer:
    """Runs recorded batches again. Its thread ends with it, or with the model."""

    def __init__(
        self, model_info: ModelInfo, recorder: BatchRecorder, coordinator: Coordinator
    ) -> None:
        self._model_info, self._recorder, self._coordinator = model_info, recorder, coordinator
        self._thread = ThreadPoolExecutor(1, REPLAY_THREAD)
        weakref.finalize(model_info.module, self._thread.shutdown, wait=False)
        self.has_met_other_weights = False

    @property
    def device(self) -> torch.device:
        return device_of(self._model_info.module)

    def own(self, turn: int, *, checks_rows: bool = True) -> list[Forward]:
        forwards = self._recorder.last.get(turn, [])
        if problems := [forward.problem for forward in forwards if forward.problem]:
            raise CheckError(problems[0])
        if not (forwards := [forward for forward in forwards if forward.inputs]):
            raise CheckError("no gradient came back through what its forward returns")
        for forward in forwards if checks_rows else ():
            forward.check_rows()
        return forwards

    @contextmanager
    def borrowing(self, source: int, turn: int, *, seeded: bool) -> Iterator[list[Forward]]:
        """Give all ranks the `source` rank's batch, and the same weights. A collective.

        If `seeded`, it is the last forward alone, with a made-up gradient in place of the loss's.
        """
        packed = self._coordinator.share(source, lambda: self._lend(turn, seeded=seeded))
        with ExitStack() as stack:
            forwards: list[Forward] = []
            stack.callback(forwards.clear)

            def borrow() -> bool:
                differed = self._borrow_weights(stack)
                forwards.extend(self._borrow(packed, turn))
                return differed

            self.has_met_other_weights = any(self._coordinator.gather(borrow))
            yield forwards

    def run(
        self,
        forwards: Sequence[Forward] | int,
        tracer: Tracer | None = None,
        *,
        rows: range | None = None,
        measures: bool = True,
        before: Callable[[], None] = lambda: None,
    ) -> ReplayResult:
        """Replay a batch, or for a number that turn's own. A collective, for a `Coordinator`.

        Outside `rows`, the loss's gradient is masked.
        """
        lockstep, device = Lockstep(self._coordinator.wire), self.device
        with lockstep.around_replay():
            batch = self.own(forwards) if isinstance(forwards, int) else forwards
            tracer = tracer or Tracer(device, traces=False)
            sketch = self._sketch if measures else None
            run = _Run(self._model_info, self._recorder, lockstep, tracer, rows, sketch, before)
            stream = torch.get_device_module(device).current_stream(device)
            failure = run_alone(self._thread, partial(run.attempt, batch, device, stream))
            if failure is not None:
                raise failure[0](failure[1])
        return run.result

    @cached_property
    def _sketch(self) -> CountSketch:
        return CountSketch(figures_device(self.device))

    def _lend(self, turn: int, *, seeded: bool) -> bytes:
        forwards = self.own(turn, checks_rows=not seeded)
        if seeded:
            last = {forward.name: forward for forward in forwards}.values()
            forwards = [replace(each, gradients=dict.fromkeys(each.gradients)) for each in last]
        at_first = self._recorder.at_first
        lent = [
            replace(each, forward_state=each.forward_state and each.forward_state.to_lend(at_first))
            for each in forwards
        ]
        return pack(lent, self._shared(), _last_objects(forwards))

    def _borrow(self, packed: bytes, turn: int) -> list[Forward]:
        ours = [forward for forward in self._recorder.last.get(turn, []) if forward.inputs]
        states = {f.name: f.forward_state.state for f in ours if f.forward_state}
        forwards: list[Forward] = unpack(packed, self._shared(), _last_objects(ours), self.device)
        for forward in forwards:
            assert forward.forward_state is not None
            own = states.get(forward.name, {})
            forward.forward_state = forward.forward_state.borrowed(own, self._recorder.at_first)
        return forwards

    def _shared(self) -> list[object]:
        return [*self._model_info.module.modules(), *self._model_info.module.parameters()]

    def _borrow_weights(self, undo: ExitStack) -> bool:
        """Make the weights equal, since they may differ by design for now, as under SAM."""
        wire, weights = self._model_info.replicas, self._model_info.weights()
        if not (votes := vote_on_weights(self._model_info)):
            return False

        def park() -> None:
            for values in (local(weights[n]) for n, (_, odd) in votes.items() if wire.rank in odd):
                undo.callback(values.copy_, values.to("cpu", copy=True))

        Coordinator(wire).gather(park)
        for name, (source, _) in votes.items():
            copy_values(wire, source, weights[name])
        return True


@dataclass
class _Run:
    """One replay of a batch."""

    model_info: ModelInfo
    recorder: BatchRecorder
    lockstep: Lockstep
    tracer: Tracer
    rows: range | None
    sketch: CountSketch | None
    before: Callable[[], None]  # each forward
    result: ReplayResult = field(default_factory=ReplayResult)

    def attempt(
        self, batch: Sequence[Forward], device: torch.device, stream: Any
    ) -> tuple[type[CheckError], str] | None:
        """Replay on the replay's thread, and return the failure if there is one."""
        try:
            with (
                on_device(device),
                torch.get_device_module(device).stream(stream),
                # The device's own autograd thread is the one that waits for us.
                torch.autograd.set_multithreading_enabled(False),
            ):
                rows = [self._repeat(forward, device) for forward in batch]
        except UnsafeReplay as refusal:
            return CheckError, str(refusal)
        except BaseException as error:  # even sys.exit, in a forward that meets a NaN
            kind = EchoError if isinstance(error, EchoError) else CheckError
            return kind, reason_for(error, self.model_info.place[0])
        if all(each.count for each in rows):
            self.result.rows = max(each.first + each.count for each in rows)
        return None

    def _repeat(self, forward: Forward, device: torch.device) -> Rows:
        """Replay one forward and its backward. Return its rows, if the outputs have them too."""
        model_info, tracer, modules = self.model_info, self.tracer, self.recorder.modules()
        forward_state, inputs, leaves = forward.forward_state, forward.inputs, model_info.leaves()
        assert forward_state is not None
        assert inputs is not None
        with ExitStack() as stack:
            journal = TensorJournal(model_info.scratch())
            stack.callback(journal.restore)
            sandbox = Sandbox(journal.save_binding)  # first, since it may refuse to reseed
            stack.enter_context(forward_state.entered(device))
            stack.enter_context(sandbox)
            entry = self.recorder.callable_for(forward.name)
            sandbox.save(model_info.module, entry, inputs.objects, *leaves.values())
            sandbox.save(*forward_state.holders())
            forward_state.bind(modules)
            reshaped = forward_state.reshaped(modules)
            layers = LayerLocator(modules, leaves)
            stack.enter_context(model_info.without_reduction())
            known = self._take_gradients(leaves, journal, stack)
            args, kwargs = model_info.move(inputs.build(to_change=forward.changes_inputs))
            tracer.locate, tracer.rows = layers.locate, forward.rows
            shards = (local(w) for w in model_info.weights().values() if not is_plain(w))
            tracer.own(filter(is_plain, shards))
            for tensor in tensors_in((args, kwargs)):
                tracer.note("input", tensor)

            self.before()
            dispatch = ReplayMode(journal, sandbox, self.lockstep, tracer, reshaped)
            with forward_state.autocasting(device), dispatch, sandbox.watching():
                outputs = entry(*args, **kwargs)
            masked: list[bool] = []
            hook_output_gradients(outputs, partial(self._mask, forward.rows, masked))
            tensors = tensors_in(outputs)
            if self.sketch is not None:
                self.result.repeats &= _is_near(forward.output_square, tensors)
            ends = [tensors[index] for index in forward.gradients]
            del outputs, tensors  # logits that only the model's own loss needs
            forward_state.seed(device)
            with no_subclass_functions():
                gradients = list(map(_gradient_for, ends, forward.gradients.values()))
            for end, gradient in zip(ends, gradients, strict=True):
                tracer.note("output", end)
                tracer.note("loss", gradient)
            _isolate_graph(ends, known, journal.old_nodes, stack)
            generators = forward_state.generators_now(device), sandbox.generators_now()
            with dispatch, sandbox.watching():
                torch.autograd.backward(ends, gradients)
            after = forward_state.generators_now(device), sandbox.generators_now()
            self.result.draws_in_backward |= generators != after
        is_across = forward.rows.count in layers.sequence_lengths
        return forward.rows if masked and not is_across else Rows()

    def _take_gradients(self, leaves: Any, journal: TensorJournal, stack: ExitStack) -> set[object]:
        nodes: set[object] = set()
        for name, leaf in leaves.items():
            if leaf.requires_grad:
                if (real := leaf.grad) is not None and is_shared_whole(real):
                    journal.save_values(real)  # it may be a buffer that backward fills again
                # DDP would take a gradient that it finds there for a sign of use.
                stack.callback(setattr, leaf, "grad", leaf.grad)
                leaf.grad, node = None, get_gradient_edge(leaf).node
                if hooks := leaf._post_accumulate_grad_hooks:  # which may reduce, or step
                    stack.callback(hooks.update, dict(hooks))
                    hooks.clear()
                nodes.add(node)
                stack.enter_context(node.register_prehook(partial(self._take_and_drop, name, real)))
        return nodes

    def _take_and_drop(self, name: str, real: Tensor | None, gradients: Gradients) -> tuple[None]:
        """Measure a parameter's gradient and drop it, so that `.grad` is never written."""
        if (gradient := gradients[0]) is not None:
            if real is not None and shares_memory(real, gradient):
                raise UnsafeReplay("its backward reuses the memory of .grad, as a CUDA graph does")
            self.tracer.note("gradient", gradient, name.rpartition(".")[0])
            if self.sketch is not None and is_plain(gradient):
                with no_dispatch_modes():
                    flat = flat_view(in_memory_order(gradient).contiguous())
                    cells = self.sketch(flat.to(figures_device(flat.device)), name)
                    sketches = self.result.sketches
                    sketches[name] = cells.view(-1, 32).sum(0) + sketches.get(name, 0)
        return (None,)

    def _mask(
        self, rows: Rows, masked: list[bool], indices: Sequence[int], gradients: Gradients
    ) -> tuple[Tensor | None, ...]:
        changed = list(gradients)
        for index in indices:
            if (gradient := gradients[index]) is None:
                continue
            if rows.run_through(gradient):
                masked.append(True)
                changed[index] = gradient = _keep_rows(self.rows, rows, gradient)
            if self.sketch is not None:
                with no_dispatch_modes():
                    self.result.errors.append(square_of(gradient))
        return tuple(changed)


def _keep_rows(kept: range | None, rows: Rows, gradient: Tensor) -> Tensor:
    if kept is None:
        return gradient
    numbers = rows.first + torch.arange(rows.count, device=gradient.device)
    others = ((numbers < kept.start) | (numbers >= kept.stop))[:, None]
    by_row = gradient.reshape(rows.count, -1)
    # Logits are too large to copy. A small one may be shared with another branch.
    is_large = by_row.is_contiguous() and by_row.nbytes > _LARGE_BYTES
    return (by_row.masked_fill_ if is_large else by_row.masked_fill)(others, 0).view(gradient.shape)


def _last_objects(forwards: Sequence[Forward]) -> list[object]:
    inputs = forwards[-1].inputs if forwards else None
    return inputs.objects if inputs else []


def _isolate_graph(
    ends: Sequence[Tensor], known: set[object], old: set[object], stack: ExitStack
) -> None:
    """Keep backward from freeing a graph of the job's, or giving another model a gradient."""
    waiting: list[Any] = [end.grad_fn for end in ends]
    while waiting:
        if (node := waiting.pop()) is None or node in known:
            continue
        known.add(node)
        if hasattr(node, "variable"):
            stack.enter_context(node.register_prehook(lambda _gradients: (None,)))
        elif node in old:
            raise UnsafeReplay("its forward uses a tensor that an earlier forward made")
        waiting += [source for source, _ in node.next_functions]


@torch.no_grad()
def _gradient_for(output: Tensor, kept: Tensor | GradientSummary | None) -> Tensor:
    """The gradient to start from. A made-up one has a mean loss's size, which suits float16."""
    if isinstance(kept, GradientSummary):
        return kept.fill_in(output)
    if kept is not None:
        return kept.clone()  # backward may write to it
    if output.numel() == 1:
        return torch.ones_like(output)
    noise = torch.randn_like(output, dtype=output.dtype if output.itemsize > 1 else torch.half)
    return noise.mul_(1 / math.sqrt(max(output.numel(), 1))).to(output.dtype)


def _is_near(real_square: Tensor | None, outputs: Sequence[Tensor]) -> bool:
    """Whether the outputs repeat. If not, the kept gradient may hold a passing fault."""
    if real_square is None:
        return True
    now = output_square([output for output in outputs if output.grad_fn is not None])
    low, high = sorted(float(square.nan_to_num(math.inf)) for square in (real_square, now))
    return high <= _NEAR * low
